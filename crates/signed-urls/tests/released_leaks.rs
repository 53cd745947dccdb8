//! Ids, lists and grants that operators and viewers hold. These bytes must mean the same in every
//! later release: add to them, and never change one. They were made with Python and openssl.

mod common;

use signed_urls::{Policy, Status};

use self::common::*;

const POLICY: &str = r#"
default:
  algorithm: jwt
  publicKey: "-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEANe4RN+GxTsDCb2GR04DuauwyA1bslTtH53l3h1QPTDY=\n-----END PUBLIC KEY-----\n"
  viewer: sub
  session: { secret: session-secret }
exceptions:
  - { path: /other/, algorithm: cloudflare, secret: link-secret }
  - { path: /ali/, algorithm: alibaba, type: a, ttl: 0, secret: link-secret, viewer: uid }
"#;

/// Each target, with its link's id: the first 12 bytes of a SHA-256. That is over `digest ` and the
/// first 16 bytes of the digest or, for a public key, over `signed ` and the signed bytes.
const LINKS: [(&str, &str); 3] = [
    (
        "/other/a/main.m3u8?mac=X5BJT2yn1yYP1eSzjojKVOSqtUzm8%2FfVUPr7NSpUr2Y%3D&expiry=1800003600",
        "3ab871b01befbec3eb887395",
    ),
    (
        "/ali/a.mp4?auth_key=1800003600-0-ann-787a914d897494ddbbb8c727132b66b7",
        "a4e2679508807bbe0b7c6cb8",
    ),
    (
        "/jwt/a/main.m3u8?token=eyJhbGciOiJFZERTQSJ9.eyJleHAiOjE4MDAwMDM2MDAsInBhdGgiOiIvand0LyoiLCJzdWIiOiJiw7YgbGVlIn0.xKvNCYT7JnWJU0WD39N7zcTQvR5MjpFUekXEVXy7XR2BRa_gZXO0Fu4P_3yNXyeH7e9Cpwgic7OmRdiwZ8lTBw",
        "c159165e44087a6eb4430d6e",
    ),
];

/// What the last link earns at `NOW`.
const GRANT: &str = "ex-sec-session=eyJrZXlOYW1lIjoiIiwiZXhwaXJlcyI6MTgwMDAwMzYwMCwic2VydmljZSI6ImNkbi5leGFtcGxlLmNvbSIsInVybCI6ImFIUjBjSE02THk5alpHNHVaWGhoYlhCc1pTNWpiMjB2YW5kMEwyRXYiLCJpc3N1ZWQiOjE4MDAwMDAwMDAsInJ1bGUiOiJlMTNmY2I4ZjY0OTQiLCJsaW5rIjoiYzE1OTE2NWU0NDA4N2E2ZWI0NDMwZDZlIiwibGlua0V4cGlyZXMiOjE4MDAwMDM2MDAsInZpZXdlciI6ImIlQzMlQjYlMjBsZWUifQ==.u3l1K6d0pY9C6GhpDSxUiU3B6Ih9eU_O7PxuGkmfYps=";

#[test]
fn links_keep_their_ids() {
    let policy = policy(POLICY);
    for (target, id) in LINKS {
        assert_eq!(policy.judge(&request(target, None), NOW).link().unwrap().to_string(), id);
    }
}

#[test]
fn a_grant_keeps_its_link_and_viewer() {
    let (policy, link) = (policy(POLICY), request(LINKS[2].0, None));
    assert!(policy.judge(&link, NOW).set_cookie().unwrap().starts_with(GRANT.as_bytes()));

    let segment = request("/jwt/a/1.ts", Some(GRANT));
    let verdict = policy.judge(&segment, NOW);
    assert_eq!(verdict.status(), Status::Valid);
    assert!(verdict.viewer().unwrap().eq("b\u{F6} lee".bytes()));
    // A day after the link's end, when the last of its sessions ends.
    assert_eq!(
        verdict.revocation().unwrap().to_string(),
        "link c159165e44087a6eb4430d6e 1800090000"
    );
}

#[test]
fn lists_keep_their_meaning() {
    let path = format!("{}/released-{}.txt", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let revoked = |list: &str| {
        std::fs::write(&path, list).unwrap();
        let text = format!("{POLICY}revocations: {path:?}");
        let policy = Policy::parse(text.as_bytes(), "policy.yaml").unwrap();
        std::fs::remove_file(&path).unwrap();
        assert!(policy.warnings().is_empty(), "{list}");
        let [a, b, c] = LINKS.map(|(target, _)| request(target, None));
        [a, b, c, request("/jwt/a/1.ts", Some(GRANT))]
            .map(|request| status(&policy, &request, NOW) == Status::Revoked)
    };
    for (list, wanted) in [
        (
            "\u{FEFF}# leaked\r\n\r\nlink 3ab871b01befbec3eb887395 # why\r\n",
            [true, false, false, false],
        ),
        (
            "link c159165e44087a6eb4430d6e 1800000000\nlink a4e2679508807bbe0b7c6cb8 1799999999",
            [false, false, true, true],
        ),
        ("viewer ann", [false, true, false, false]),
        ("viewer b%C3%B6%20lee 1800000000\nviewer Ann\n", [false, false, true, true]),
    ] {
        assert_eq!(revoked(list), wanted, "{list}");
    }
}
