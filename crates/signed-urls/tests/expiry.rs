//! Tests the exact second at which links and sessions expire.

mod common;

use signed_urls_engine::Status::{Expired, Valid};

use self::common::*;

#[test]
fn a_token_expires_in_the_second_that_its_vendor_specifies() {
    for protection in protections() {
        let is_expiry_exclusive =
            ["cat", "cloudflare-waf", "cloudfront", "google-cdn", "jwt", "uri-signing"]
                .iter()
                .any(|name| protection.starts_with(name));
        for leeway in [0, 30] {
            let policy =
                policy(&format!("default: {{ {}, leeway: {leeway} }}", with_key(protection)));
            let request = request_for(&sign(&policy, protection, "/a/b"));
            let last_valid = EXPIRES + leeway - u64::from(is_expiry_exclusive);
            let statuses = [last_valid, last_valid + 1].map(|now| status(&policy, &request, now));
            assert_eq!(statuses, [Valid, Expired], "{protection}, leeway {leeway}");
        }
    }
}

#[test]
fn a_session_is_renewed_and_expires_at_the_exact_second() {
    let session = "session: { secret: other, ttl: 100, renewWithin: 20, maxLifetime: 150 }";
    let policy = policy(&format!("default: {{ {}, {session} }}", with_key("cloudflare")));
    let status_and_cookie = |request, now| {
        let verdict = policy.judge(&request, now);
        let header = verdict.set_cookie().map(String::from_utf8_lossy);
        (verdict.status(), header.and_then(|header| header.split(';').next().map(String::from)))
    };
    let segment = |cookie: &Option<String>, now| {
        status_and_cookie(request("/a/1.ts", cookie.as_deref()), now)
    };

    let (_, first) = status_and_cookie(request_for(&sign(&policy, "", "/a/main.m3u8")), NOW);
    assert_eq!(segment(&first, NOW + 80), (Valid, None));
    assert_eq!(segment(&first, NOW + 100).0, Valid);
    assert_eq!(segment(&first, NOW + 101), (Expired, None));
    let (_, renewed) = segment(&first, NOW + 81);
    assert_eq!(segment(&renewed, NOW + 150), (Valid, None));
    assert_eq!(segment(&renewed, NOW + 151), (Expired, None));
}
