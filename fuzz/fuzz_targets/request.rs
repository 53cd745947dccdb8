//! Fuzzes request verification for every algorithm, with sessions and a fallback.
//!
//! Random bytes would never pass a signature check, so the input is a list of edits to a valid
//! request: a link, the grant that is issued for it, or a link for a prefix.

#![no_main]

#[path = "../../crates/signed-urls/tests/common/mod.rs"]
mod common;

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use signed_urls_engine::tools::remove_token_and_judge;
use signed_urls_engine::{Policy, Request, Signing, Status};

use self::common::*;

/// Each policy with its valid requests. A request is a target and a cookie, separated by a newline.
static SEEDS: LazyLock<Vec<(Policy, Vec<Vec<u8>>)>> = LazyLock::new(|| {
    let both_carriers = |protection| ["cookie", "path"].map(|carrier| seed(protection, carrier));
    protections().flat_map(both_carriers).collect()
});

fn seed(protection: &str, carrier: &str) -> (Policy, Vec<Vec<u8>>) {
    let secret = if protection.starts_with("edgecdnx") { "" } else { ", secret: grants" };
    let policy = policy(&format!(
        "default: {{ algorithm: deny }}\nexceptions:
  - {{ path: /v/a/private, algorithm: deny }}
  - {{ pathFilter: ['o*/?/*', '*.o'], extensions: [css, o], algorithm: allow }}
  - {{ path: /v, {}, session: {{ carrier: {carrier}{secret} }}, fallback: {{ {} }} }}",
        with_key(protection),
        with_key("alibaba, signField: other"),
    ));
    let link = sign(&policy, protection, "/v/a/main.m3u8?q=1&response-content-type=a%2Fb");
    let for_prefix =
        Signing::until(EXPIRES).with_prefix("/v/a/").with_private_key(KEY_PAIR[0].as_bytes());
    let for_prefix = policy.sign(format!("{BASE}/v/a/main.m3u8"), &for_prefix.unwrap(), NOW);

    let mut requests = Vec::new();
    for request in [Some(link), for_prefix.ok()].iter().flatten().map(request_for) {
        let verdict = policy.judge(&request, NOW);
        requests.push([request.target(), request.cookies()].join(&b'\n'));
        requests.extend(verdict.redirect().map(<[u8]>::to_vec));
        requests.extend(verdict.set_cookie().map(|cookie| [b"/v/a/1.ts\n", cookie].concat()));
    }
    (policy, requests)
}

/// Returns the path that nginx would serve, computed independently of the code under test.
fn served_path(target: &[u8]) -> Vec<u8> {
    let (mut rest, mut path) = (target.split(|&b| b == b'?').next().unwrap(), Vec::new());
    while let [first, after @ ..] = rest {
        let hex =
            after.get(..2).and_then(|hex| u8::from_str_radix(str::from_utf8(hex).ok()?, 16).ok());
        let escaped = hex.filter(|_| *first == b'%');
        path.push(escaped.unwrap_or(*first));
        rest = &after[escaped.map_or(0, |_| 2)..];
    }
    path.dedup_by(|a, b| [*a, *b] == *b"//");
    path
}

/// An offset, the number of bytes to remove there, and the bytes to insert instead.
type Edit<'a> = (u16, u8, &'a [u8]);

fuzz_target!(|input: (u8, u8, Vec<Edit>)| {
    let (policy, requests) = &SEEDS[usize::from(input.0) % SEEDS.len()];
    let mut text = requests[usize::from(input.1) % requests.len()].clone();
    for (offset, removed, added) in input.2 {
        let offset = usize::from(offset) % (text.len() + 1);
        text.splice(offset..text.len().min(offset + usize::from(removed)), added.iter().copied());
    }
    let mut halves = text.splitn(2, |&b| b == b'\n');
    let request =
        request(halves.next().unwrap(), None).with_cookie(halves.next().unwrap_or_default());
    let verdict = policy.judge(&request, NOW);

    for header in verdict.set_cookie().into_iter().chain(verdict.redirect()) {
        assert!(
            verdict.status() == Status::Valid && header.iter().all(|b| matches!(b, b' '..=b'~'))
        );
    }
    assert!(verdict.redirect().is_none_or(|location| location.starts_with(b"/su-grant-")));
    for (_, value) in verdict.response_headers() {
        assert!(verdict.status() == Status::Valid && value == b"a/b");
    }
    assert!(verdict.refusal_redirect().is_none(), "no link here signs a badurl");
    if let Some(removal) = remove_token_and_judge(policy, &request, NOW) {
        // `verdict.uri()` also omits a second token, so the paths are compared only if there cannot
        // be one. A token needs a long segment or a `=`.
        let is_short = |segment: &[u8]| segment.len() < 22;
        let has_equals_sign = removal.served.iter().any(|b| b"=%".contains(b));
        if removal.path.split(|&b| b == b'/').all(is_short) && !has_equals_sign {
            assert_eq!(removal.served, served_path(verdict.uri(&request)));
        }
        assert_eq!(removal.verdict.status(), verdict.status());
    }
    let path = served_path(verdict.uri(&request));
    if verdict.status().passes() {
        assert!(!path.split(|&b| b == b'/').any(|segment| matches!(segment, b"." | b"..")));
        assert!(!path.starts_with(b"/v/a/private"));
    }
    if policy.judge(&request, NOW + 1_000_000).status() == Status::Expired {
        assert!(matches!(verdict.status(), Status::Valid | Status::Expired));
    }
    if verdict.status() == Status::Valid {
        // The special cases are three known weaknesses of the vendors' formats, which
        // docs/security.md lists.
        let in_scope = match verdict.algorithm() {
            Some("cloudflare-images") => path.starts_with(b"/v"),
            Some("alibaba") if path.starts_with(b"/v/v/a/") => true,
            Some("cdn77") if path == b"/v/a" => true,
            _ => path.starts_with(b"/v/a/"),
        };
        assert!(in_scope, "{}", text.escape_ascii());
        assert!(verdict.expires().is_some_and(|expires| expires <= NOW + 21_600));
    }
});
