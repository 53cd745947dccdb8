//! Grants in the format that viewers hold. These bytes must verify in every later release: add
//! to them, and never change one. They were made by other code, from docs/streaming.md.

mod common;

use signed_urls::Status;

use self::common::*;

const POLICY: &str = r#"
default: { algorithm: cloudflare, secret: link-secret, session: { secret: session-secret } }
exceptions:
  - path: /v/
    pathFilter: "*/hd/*"
    extensions: [ts, m3u8]
    algorithm: bunny
    secret: link-secret
    session: { keys: [{ name: s1, secret: session-secret }], cookie: { name: pass } }
  - { path: /tv/, algorithm: cloudflare, secret: link-secret, session: { secret: session-secret, carrier: path } }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: link-secret }] }
"#;

/// Each target, with its cookie.
const GRANTS: &[(&str, &str)] = &[
    (
        "/other/a/1.ts",
        "ex-sec-session=eyJrZXlOYW1lIjoiIiwiZXhwaXJlcyI6MTgwMDAwMzYwMCwic2VydmljZSI6ImNkbi5leGFtcGxlLmNvbSIsInVybCI6ImFIUjBjSE02THk5alpHNHVaWGhoYlhCc1pTNWpiMjB2YjNSb1pYSXZZUzg9IiwiaXNzdWVkIjoxODAwMDAwMDAwLCJydWxlIjoiZTEzZmNiOGY2NDk0In0=.TVWF4WDILp18zfI4rFQvQi2lw65F87P4tExMUKFpI4s=",
    ),
    (
        "/v/a/hd/1.ts",
        "pass=eyJrZXlOYW1lIjoiczEiLCJleHBpcmVzIjoxODAwMDAzNjAwLCJzZXJ2aWNlIjoiY2RuLmV4YW1wbGUuY29tIiwidXJsIjoiYUhSMGNITTZMeTlqWkc0dVpYaGhiWEJzWlM1amIyMHZkaTloTHc9PSIsImlwIjoiMTkyLjAuMi4wLzI0IiwiaXNzdWVkIjoxODAwMDAwMDAwLCJydWxlIjoiMmUwNzRhN2I2ODRjIiwiY291bnRyaWVzIjoiR0IiLCJibG9ja2VkQ291bnRyaWVzIjoiVVMiLCJyYXRlIjo1MDB9.QMuFLmi8I34kbhIKDkMtEki5nDlOVM2NmNYp1a-xTIo=",
    ),
    (
        "/su-grant-eyJrZXlOYW1lIjoiIiwiZXhwaXJlcyI6MTgwMDAwMzYwMCwic2VydmljZSI6ImNkbi5leGFtcGxlLmNvbSIsInVybCI6ImFIUjBjSE02THk5alpHNHVaWGhoYlhCc1pTNWpiMjB2ZEhZdllTOD0iLCJpc3N1ZWQiOjE4MDAwMDAwMDAsInJ1bGUiOiI1ZTc4NDYzMzZiZjAifQ.KqF8-jLoriH113Ie9gQoOw4D9jeNGSjQ-Qym4l5IvtA/tv/a/1.ts",
        "",
    ),
    (
        "/edge/a/1.ts",
        "ex-sec-session=eyJrZXlOYW1lIjoiazEiLCJleHBpcmVzIjoxODAwMDAzNjAwLCJzZXJ2aWNlIjoiY2RuLmV4YW1wbGUuY29tIiwidXJsIjoiYUhSMGNITTZMeTlqWkc0dVpYaGhiWEJzWlM1amIyMHZaV1JuWlM5aEx3PT0ifQ==.UAVbp3y3esLJwxjdL1NRPg4ebKkwnS4QApbGVtb9rug=",
    ),
];

#[test]
fn grants_that_are_out_still_verify() {
    let policy = policy(POLICY);
    for &(target, cookie) in GRANTS {
        let request = request(target, Some(cookie)).with_country("GB");
        let verdict = policy.judge(&request, NOW);
        assert_eq!(
            (verdict.status(), verdict.expires()),
            (Status::Valid, Some(EXPIRES)),
            "{target}"
        );
    }
}
