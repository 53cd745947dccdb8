//! Tests that the expiry is checked last: for every algorithm and every kind of grant, the status
//! `expired` means that the request has no other error.

#![allow(
    clippy::indexing_slicing,
    clippy::string_slice,
    clippy::unwrap_used,
    reason = "a test may panic"
)]

mod common;

use std::path::PathBuf;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use signed_urls_engine::tools::UrlRequest;
use signed_urls_engine::{Policy, Request, Signed, Signing, Status};

use self::common::*;

/// A time after the expiry of every link and grant in this file.
const LATER: u64 = EXPIRES + 200_000;
const PLAYLIST: &str = "/v/a/main.m3u8";
const CARRIERS: [&str; 3] = ["cookie", "path", "playlist"];

/// A target and its cookies.
type Token = (String, String);

fn policy_text(protection: &str, carrier: &str) -> String {
    let secret = if protection.starts_with("edgecdnx") { "" } else { ", secret: grants" };
    let session = format!("session: {{ carrier: {carrier}{secret} }}");
    format!("default: {{ {}, {session}, methods: [GET] }}", with_key(protection))
}

/// Loads the policy `text` with a revocation list that contains `lines`. `name` goes into the
/// list's file name, and must differ between tests.
fn policy_with_revocations(text: &str, name: &str, lines: &str) -> Policy {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR"))
        .join(format!("revoked-{name}-{}.txt", std::process::id()));
    std::fs::write(&path, lines).unwrap();
    let policy = policy(&format!("{text}\nrevocations: {path:?}"));
    std::fs::remove_file(path).unwrap();
    policy
}

/// Signs a link for the playlist's directory that is bound to one client, as far as the format
/// supports each.
fn widest_link(policy: &Policy, protection: &str, expires: u64) -> Signed {
    let plain = || Signing::until(expires).with_private_key(KEY_PAIR[0].as_bytes()).unwrap();
    let bound = || plain().with_client_ip(CLIENT.parse().unwrap());
    let signings = [bound().with_prefix("/v/a/"), plain().with_prefix("/v/a/"), bound(), plain()];
    let url = format!("{BASE}{PLAYLIST}");
    let link = signings.iter().find_map(|signing| policy.sign(&url, signing, NOW).ok());
    link.unwrap_or_else(|| unreachable!("{protection} signs nothing"))
}

fn token_of(link: &Signed) -> Token {
    (link.url()[BASE.len()..].into(), link.cookie().unwrap_or_default().into())
}

/// Returns the target and cookie of a segment request that carries the grant issued for `link`.
fn grant_from(policy: &Policy, link: &Signed) -> Token {
    let request = request_for(link);
    let verdict = policy.judge(&request, NOW);
    let text = |bytes| str::from_utf8(bytes).unwrap();
    if let Some(location) = verdict.redirect() {
        (text(location).replace("main.m3u8", "1.ts"), String::new())
    } else if let Some(header) = verdict.set_cookie() {
        ("/v/a/1.ts".into(), text(header).split(';').next().unwrap().into())
    } else {
        let playlist = policy.rewrite_playlist(&verdict, b"#EXTM3U\n#EXTINF:4,\n1.ts\n");
        let body = playlist.ok().unwrap().bytes;
        (format!("/v/a/{}", text(&body).lines().last().unwrap()), String::new())
    }
}

fn request_with((target, cookie): &Token) -> UrlRequest {
    request(target.as_str(), Some(cookie))
}

/// Returns the line that `signed-urls revoke URL` writes.
fn revocation_line(policy: &Policy, token: &Token, now: u64) -> String {
    policy.judge(&request_with(token), now).revocation().unwrap().to_string()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn an_old_token_is_reported_as_expired_only_if_it_has_no_other_error(
        protection in select(protections().collect::<Vec<_>>()),
        carrier in select(&CARRIERS[..]),
        is_grant: bool,
        errors in prop::array::uniform5(prop::bool::weighted(0.25)),
    ) {
        let [other_path, other_host, other_client, other_method, is_revoked] = errors;
        let text = policy_text(protection, carrier);
        let policy = policy_with_revocations(&text, "property", "");
        let link = widest_link(&policy, protection, EXPIRES);
        let token = if is_grant { grant_from(&policy, &link) } else { token_of(&link) };
        // The revocation is created from the token after it has expired, and must still identify
        // the link.
        let lines = if is_revoked { revocation_line(&policy, &token, LATER) } else { String::new() };
        let policy = policy_with_revocations(&text, "property", &lines);

        let (mut target, cookie) = token;
        if other_path {
            let offset = target.split('?').next().unwrap().rfind("/a/").unwrap();
            target.replace_range(offset..offset + 3, "/b/");
        }
        let request = UrlRequest::raw(if other_host { "https://other.example" } else { BASE }, target)
            .with_cookie(cookie)
            .with_client_ip(if other_client { "198.51.100.1" } else { CLIENT }.parse().ok())
            .with_method(if other_method { "PUT" } else { "GET" });
        let (fresh, old) = (policy.judge(&request, NOW), policy.judge(&request, LATER));

        prop_assert!(errors.contains(&true) || fresh.status() == Status::Valid);
        prop_assert!(fresh.status() != Status::Valid || !other_path && !other_method && !is_revoked);
        let expected = if fresh.status() == Status::Valid { Status::Expired } else { fresh.status() };
        prop_assert_eq!(old.status(), expected, "{}", request.target().escape_ascii());
        prop_assert_eq!(old.link().map(|id| id.to_string()), fresh.link().map(|id| id.to_string()));
        prop_assert!(old.set_cookie().is_none() && old.redirect().is_none() && !old.is_playlist());
        prop_assert!(old.cache_control().is_none());
    }
}

#[test]
fn an_expired_link_does_not_block_a_valid_grant_even_if_it_is_revoked() {
    for protection in protections() {
        let text = policy_text(protection, "cookie");
        let policy = policy_with_revocations(&text, "beside", "");
        let old = token_of(&widest_link(&policy, protection, NOW - 600));
        let grant = grant_from(&policy, &widest_link(&policy, protection, EXPIRES)).1;
        let both = request_with(&(old.0.clone(), format!("{}; {grant}", old.1)));
        assert_eq!(status(&policy, &both, NOW), Status::Valid, "{protection}");

        let policy = policy_with_revocations(&text, "beside", &revocation_line(&policy, &old, NOW));
        assert_eq!(status(&policy, &request_with(&old), NOW), Status::Revoked, "{protection}");
        assert_eq!(status(&policy, &both, NOW), Status::Valid, "{protection}");
    }
}

#[test]
fn an_expired_cookie_does_not_block_a_valid_cookie() {
    // `custom` reads only the first cookie of a given name, as nginx does.
    for protection in protections().filter(|protection| !protection.starts_with("custom")) {
        let policy = policy_for(protection);
        let [old, new] =
            [NOW - 600, EXPIRES].map(|expires| widest_link(&policy, protection, expires));
        if let (Some(old), Some(new)) = (old.cookie(), new.cookie()) {
            let request = request(PLAYLIST, Some(&format!("{old}; {new}")));
            let verdict = policy.judge(&request, NOW);
            assert_eq!((verdict.status(), verdict.expires()), (Status::Valid, Some(EXPIRES)));
        }
    }
}

#[test]
fn a_revoked_grant_does_not_block_a_valid_grant() {
    let text = policy_text("cloudflare", "cookie");
    let policy = policy_with_revocations(&text, "grants", "");
    let [revoked, valid] = [EXPIRES, EXPIRES + 1]
        .map(|expires| grant_from(&policy, &widest_link(&policy, "cloudflare", expires)));
    let policy = policy_with_revocations(&text, "grants", &revocation_line(&policy, &revoked, NOW));
    let status_with = |cookies: [&str; 2]| {
        status(&policy, &request_with(&(valid.0.clone(), cookies.join("; "))), NOW)
    };
    assert_eq!(status_with([&revoked.1, &valid.1]), Status::Valid);
    assert_eq!(status_with([&revoked.1, &revoked.1]), Status::Revoked);
}

#[test]
fn a_revocation_counts_only_if_it_covers_the_links_last_second() {
    let text = format!("default: {{ {}, leeway: 30 }}", with_key("cloudflare"));
    let request = request_for(&sign(&policy(&text), "cloudflare", PLAYLIST));
    let id = policy(&text).judge(&request, NOW).link().unwrap().to_string();
    let revoked_until = |until| {
        status(
            &policy_with_revocations(&text, "until", &format!("link {id} {until}")),
            &request,
            LATER,
        )
    };
    assert_eq!([EXPIRES + 29, EXPIRES + 30].map(revoked_until), [Status::Expired, Status::Revoked]);
}
