//! Fuzzes what `cat` and `uri-signing` parse only behind a valid signature, by signing the input.
//!
//! The input is a request target, a newline, and a payload. The payload is signed as a token's CBOR
//! claims, as its JSON claims, as its `cdniuc`, and as a regular expression in its `catu`.

#![no_main]

#[path = "../../crates/signed-urls/tests/common/mod.rs"]
mod common;

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use libfuzzer_sys::fuzz_target;
use serde_json::json;
use signed_urls_engine::{Policy, Status};

use self::common::*;

const SECRET: &str = "00112233445566778899aabbccddeeff";

static POLICIES: LazyLock<[Policy; 2]> = LazyLock::new(|| {
    ["cat", "uri-signing"].map(|name| {
        policy_for(&format!("{name}, viewer: sub, session: {{ secret: grants, parents: 1 }}"))
    })
});

fn mac(message: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), message)
}

/// Encodes a CBOR byte string (major type 2) or text string (3) in its shortest form.
fn string(major: u8, content: &[u8]) -> Vec<u8> {
    let head = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, len @ ..24] => vec![major << 5 | len],
        [0, len] => vec![major << 5 | 24, len],
        [high, low] => vec![major << 5 | 25, high, low],
    };
    [&head, content].concat()
}

fn cat_cookie(claims: &[u8]) -> String {
    let (protected, payload) = (string(2, b"\xa1\x01\x05"), string(2, claims));
    let tag = mac(&[&b"\x84\x64MAC0"[..], &protected, b"\x40", &payload].concat());
    let message = [&b"\x84"[..], &protected, b"\xa0", &payload, &string(2, tag.as_ref())].concat();
    format!("CAT={}", BASE64.encode(message))
}

fn uri_signing_cookie(claims: &[u8]) -> String {
    let signed = format!("{}.{}", BASE64.encode(r#"{"alg":"HS256"}"#), BASE64.encode(claims));
    format!("URISigningPackage={signed}.{}", BASE64.encode(mac(signed.as_bytes())))
}

fn check(policy: &Policy, target: &[u8], cookie: &str) {
    let request = request(target, Some(cookie)).with_header("X-Device", "tv-1");
    let verdict = policy.judge(&request, NOW);
    // The second verdict finds any regular expression in the cache.
    assert_eq!(status(policy, &request, NOW), verdict.status());
    if verdict.status() == Status::Valid {
        assert!(verdict.expires().is_some_and(|expires| expires > NOW));
    }
    if let Some(header) = verdict.set_cookie() {
        assert!(
            verdict.status() == Status::Valid && header.iter().all(|b| matches!(b, b' '..=b'~'))
        );
    }
}

fuzz_target!(|input: &[u8]| {
    let mut halves = input.splitn(2, |&b| b == b'\n');
    let (target, payload) = (halves.next().unwrap(), halves.next().unwrap_or_default());
    let [cat, uri_signing] = &*POLICIES;
    check(cat, target, &cat_cookie(payload));
    check(uri_signing, target, &uri_signing_cookie(payload));

    let Ok(text) = str::from_utf8(payload) else { return };
    let claims = json!({ "exp": EXPIRES, "cdniuc": text }).to_string();
    check(uri_signing, target, &uri_signing_cookie(claims.as_bytes()));
    if let Some(pattern) = payload.strip_prefix(b"regex:") {
        // These claims are {exp: EXPIRES, catu: {path: {regex: [pattern]}}}.
        let catu = b"\x19\x01\x38\xa1\x03\xa1\x04\x81";
        let claims =
            [&b"\xa2\x04\x1b"[..], &EXPIRES.to_be_bytes(), catu, &string(3, pattern)].concat();
        check(cat, target, &cat_cookie(&claims));
    }
});
