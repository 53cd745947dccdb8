//! Tests that a client cannot evade a revocation by encoding a link differently: all variants that
//! verify have the same id and viewer. The seed is fixed, so a failure is reproducible.

#![allow(clippy::indexing_slicing, clippy::unwrap_used, reason = "a test may panic")]

mod common;

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use signed_urls_engine::{Policy, Signed, Signing, Status};

use self::common::*;

const TARGET: &str = "/v/a%20b/1.ts?user=ann%20lee&z=1";

/// A link's id and viewer.
type Identity = (String, Option<Vec<u8>>);

/// Returns the link's request target and its cookies, separated by a tab.
fn as_sent(link: &Signed) -> String {
    format!("{}\t{}", link.url().strip_prefix(BASE).unwrap(), link.cookie().unwrap_or_default())
}

/// Returns the id and viewer of a link in the format of [`as_sent`], or None if it is not valid.
fn identity(policy: &Policy, sent: &str) -> Option<Identity> {
    let (target, cookie) = sent.split_once('\t')?;
    let request = request(target, Some(cookie));
    let verdict = policy.judge(&request, NOW);
    (verdict.status() == Status::Valid)
        .then(|| (verdict.link().unwrap().to_string(), verdict.viewer().map(Iterator::collect)))
}

/// Returns a policy that takes the viewer from the parameter `user`, or a policy without a viewer
/// if the format cannot sign that parameter.
fn policy_with_viewer(protection: &str) -> Policy {
    let text = format!("default: {{ {}, viewer: user }}", with_key(protection));
    Policy::parse(text.as_bytes(), "policy.yaml").unwrap_or_else(|_| policy_for(protection))
}

fn signing() -> Signing {
    Signing::until(EXPIRES).with_private_key(KEY_PAIR[0].as_bytes()).unwrap()
}

/// The number of kinds of edit that [`apply_edit`] can make.
const EDIT_KINDS: usize = 11;

/// Makes one edit at the byte `offset`, of a kind that some format may accept as the same token.
fn apply_edit(sent: &str, kind: usize, offset: usize) -> String {
    let (before, rest) = sent.split_at(offset);
    let (byte, after) = (rest.as_bytes()[0], rest.split_at(1).1);
    let swapped =
        |from: &str, to: &str| from.find(byte as char).map_or(byte, |offset| to.as_bytes()[offset]);
    let replace_with = |byte: u8| format!("{before}{}{after}", byte as char);
    let escaped =
        rest.strip_prefix('%').and_then(|text| u8::from_str_radix(text.get(..2)?, 16).ok());
    match (kind, escaped) {
        (0, _) => format!("{before}%{byte:02X}{after}"),
        (1, _) => format!("{before}%{byte:02x}{after}"),
        (2, Some(b' ')) => format!("{before}+{}", rest.split_at(3).1),
        (2, Some(plain @ ..0x7F)) => format!("{before}{}{}", plain as char, rest.split_at(3).1),
        (3, _) if byte.is_ascii_alphabetic() => replace_with(byte ^ 0x20),
        // Switch between the base64 alphabets.
        (4, _) => replace_with(swapped("-_+/~", "+/-_/")),
        // Change the unused bits of the last base64 digit.
        (5, _) if byte.is_ascii_alphanumeric() => replace_with(byte + 1),
        (6, _) => format!("{before}{}", rest.strip_prefix("%3D").unwrap_or(after)),
        (7, _) => format!("{before}={rest}"),
        (8, _) => format!("{before}0{rest}"),
        (9, _) => format!("{before}{}{rest}", byte as char),
        (10, _) => format!("{before}&x=1{rest}"),
        _ => sent.into(),
    }
}

#[test]
fn no_single_edit_that_verifies_changes_the_id_or_the_viewer() {
    let mut with_viewer = 0;
    for protection in protections() {
        let policy = policy_with_viewer(protection);
        let sent = as_sent(&sign(&policy, protection, TARGET));
        let original = identity(&policy, &sent).unwrap();
        with_viewer += usize::from(original.1.as_deref() == Some(b"ann lee"));
        let edits =
            (0..sent.len()).flat_map(|offset| (0..EDIT_KINDS).map(move |kind| (kind, offset)));
        let mut variants: BTreeSet<_> =
            edits.map(|(kind, offset)| apply_edit(&sent, kind, offset)).collect();
        variants.retain(|other| {
            let found = identity(&policy, other).filter(|_| *other != sent);
            found.inspect(|found| assert_eq!(*found, original, "{protection}: {other}")).is_some()
        });
        assert!(!variants.is_empty(), "{protection} accepts no other encoding");
    }
    assert!(with_viewer >= 15, "only {with_viewer} have a viewer");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn no_sequence_of_edits_that_verifies_changes_the_id_or_the_viewer(
        protection in select(protections().collect::<Vec<_>>()),
        target in r"(/[a-z]{1,4}(%20|%C3%A9)?){2}\?(a=1&)?user=[a-z]{1,3}(%20|%2B|%2F|%25)?[a-z0-9]",
        edits in prop::collection::vec((0..EDIT_KINDS, any::<Index>()), 60),
    ) {
        let policy = policy_with_viewer(protection);
        let mut sent = as_sent(&sign(&policy, protection, &target));
        // The revocation list treats a plus sign in a viewer as a space.
        let normalize = |(id, viewer): Identity| (id, viewer.map(|text| text.escape_ascii().to_string().replace('+', " ")));
        let original = normalize(identity(&policy, &sent).unwrap());
        for (kind, offset) in edits {
            let other = apply_edit(&sent, kind, offset.index(sent.len()));
            if let Some(found) = identity(&policy, &other) {
                prop_assert_eq!(&normalize(found), &original, "{}", other);
                sent = other;
            }
        }
    }
}

#[test]
fn different_links_have_different_ids() {
    for protection in protections() {
        let policy = policy_for(protection);
        let link = |path: &str, expires| {
            let mut signing = signing();
            signing.set_expires(expires);
            if protection.contains("bindClientIp") {
                signing = signing.with_client_ip(CLIENT.parse().unwrap());
            }
            let link = policy.sign(format!("{BASE}{path}"), &signing, NOW).unwrap();
            identity(&policy, &as_sent(&link)).unwrap()
        };
        let links = (0..5).flat_map(|n| {
            [EXPIRES, EXPIRES - 60].map(|expires| link(&format!("/v/{n}/a"), expires))
        });
        assert_eq!(links.collect::<BTreeSet<_>>().len(), 10, "{protection}");
    }
}

#[test]
fn every_file_under_one_prefix_has_one_id() {
    let mut with_prefix_support = BTreeSet::new();
    for protection in protections() {
        let policy = policy_for(protection);
        let url = format!("{BASE}/v/a/1.ts");
        let link = policy.sign(&url, &signing().with_prefix("/v/a/"), NOW);
        let Ok(link) = link.or_else(|_| policy.sign(&url, &signing(), NOW)) else { continue };
        let sent = as_sent(&link);
        if let Some(found) = identity(&policy, &sent.replace("1.ts", "2.ts")) {
            assert_eq!(Some(found), identity(&policy, &sent), "{protection}");
            with_prefix_support.extend(protection.split(',').next());
        }
    }
    let expected = [
        "akamai",
        "azure",
        "bunny",
        "cat",
        "cdn77",
        "cloudfront",
        "google-cdn",
        "jwt",
        "protectserve",
        "uri-signing",
    ];
    assert_eq!(Vec::from_iter(with_prefix_support), expected);
}

#[test]
fn a_token_has_one_id_in_the_query_a_cookie_or_the_path() {
    type Move = fn(&str, &str) -> String;
    let as_cookie: Move = |path, query| format!("{path}\t{query}");
    let moves: [(&str, Move); 6] = [
        ("akamai", as_cookie),
        ("jwt, from: [query, cookie]", as_cookie),
        ("bunny", |path, query| format!("/bcdn_{query}{path}\t")),
        ("google-cdn", |path, query| {
            // Google's cookie is signed with colons as separators, so the token can only move
            // within the query.
            format!("{path}?a=1&{query}&b=2\t")
        }),
        ("cloudfront", |path, query| {
            format!("{path}\tCloudFront-{}", query.replace('&', "; CloudFront-"))
        }),
        ("alibaba, type: c", |path, query| {
            format!("/{}{path}\t", query.replace("KEY1=", "").replace("&KEY2=", "/"))
        }),
    ];
    for (protection, move_token) in moves {
        let (policy, url) = (policy_for(protection), format!("{BASE}/v/a/1.ts"));
        let signer = policy_for(&protection.replace("type: c", "type: c2"));
        let link = signer.sign(&url, &signing().with_prefix("/v/a/"), NOW);
        let sent = as_sent(&link.or_else(|_| signer.sign(&url, &signing(), NOW)).unwrap());
        let (path, query) = sent.trim_end().split_once('?').unwrap();
        let moved = identity(&policy, &move_token(path, query));
        assert_eq!(moved, Some(identity(&policy, &sent).unwrap()), "{protection}");
    }
}

/// Returns the order of P-256 minus `s`. Replacing `s` with this value gives another valid ECDSA
/// signature.
fn negated(s: &[u8]) -> Vec<u8> {
    let order: [u128; 2] =
        [0xFFFF_FFFF_0000_0000_FFFF_FFFF_FFFF_FFFF, 0xBCE6_FAAD_A717_9E84_F3B9_CAC2_FC63_2551];
    let padded = [&[0; 32], s].concat();
    let half = |expires: usize| u128::from_be_bytes(*padded[..expires].last_chunk().unwrap());
    let (low, borrows) = order[1].overflowing_sub(half(padded.len()));
    let high = order[0] - half(padded.len() - 16) - u128::from(borrows);
    [high.to_be_bytes(), low.to_be_bytes()].concat()
}

#[test]
fn a_malleated_ecdsa_signature_is_the_same_link() {
    let policy = policy(&format!("default: {{ algorithm: jwt, publicKey: {:?} }}", KEY_PAIR[1]));
    let sent = as_sent(&sign(&policy, "jwt", "/v/1.ts"));
    let (signed, signature) = sent.trim_end().rsplit_once('.').unwrap();
    let signature = URL_SAFE_NO_PAD.decode(signature).unwrap();
    let other = URL_SAFE_NO_PAD.encode([&signature[..32], &negated(&signature[32..])].concat());
    let found = identity(&policy, &format!("{signed}.{other}\t"));
    assert_eq!(found, Some(identity(&policy, &sent).unwrap()));

    // CloudFront's signature is DER-encoded.
    let policy = policy_for("cloudfront");
    let sent = as_sent(&sign(&policy, "cloudfront", "/v/1.ts"));
    let text = sent.split('&').find_map(|pair| pair.strip_prefix("Signature=")).unwrap();
    let der = STANDARD.decode(text.replace('-', "+").replace('_', "=").replace('~', "/")).unwrap();
    let (r, s) = der[2..].split_at(2 + usize::from(der[3]));
    let mut s = [&[0], &negated(&s[2..])[..]].concat();
    while s[0] == 0 && s[1] < 0x80 {
        s.remove(0);
    }
    let der = [&[0x30, (r.len() + 2 + s.len()) as u8], r, &[2, s.len() as u8], &s].concat();
    let other = STANDARD.encode(der).replace('+', "-").replace('=', "_").replace('/', "~");
    assert_eq!(
        identity(&policy, &sent.replace(text, &other)),
        Some(identity(&policy, &sent).unwrap())
    );
}

/// A token that signs the query may arrive in a cookie, next to cookies that the client forged.
#[test]
fn a_decoy_token_does_not_hide_the_viewer() {
    let hmac = "0".repeat(64);
    for (protection, decoy) in [
        (
            "akamai, signQuery: true, from: cookie",
            format!("__token__=exp={EXPIRES}~acl=/*~hmac={hmac}"),
        ),
        ("cloudfront", "CloudFront-Policy=e30_".into()),
        ("google-cdn", "Cloud-CDN-Cookie=x".into()),
    ] {
        let policy = policy_with_viewer(protection);
        let mut sent = as_sent(&sign(&policy, protection, TARGET));
        if let ("cloudfront", Some((target, token))) = (protection, sent.split_once("&Expires")) {
            let cookies = token.trim_end().replace('&', "; CloudFront-");
            sent = format!("{target}\tCloudFront-Expires{cookies}");
        }
        for sent in [format!("{sent}; {decoy}"), sent] {
            let viewer = identity(&policy, &sent).unwrap().1;
            assert_eq!(viewer.as_deref(), Some(&b"ann lee"[..]), "{protection}: {sent}");
        }
    }
}
