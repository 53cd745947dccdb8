//! Grants, link ids and lists of revocations, as viewers and operators hold them. These bytes must
//! mean the same in every later release: add to them, and never change one. They were made by other
//! code, from docs/formats.md and docs/leaks.md.

mod common;

use signed_urls_engine::{Policy, Status};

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
  - { path: /p/, algorithm: cloudflare, secret: link-secret, session: { secret: session-secret, carrier: playlist } }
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

/// The link that began the session of these grants. It ends six hours before them.
const LINK: &str =
    "/p/a/main.m3u8?mac=O8MNJcF1Lps4aO9FPj7m3hk7eTProL9ggkBDb2uaHLI%3D&expiry=1799982000";
const PLAIN: &str = "AQAAa0ngEFfb9Vh93qtEnVmb_wAAAbO6kQvv19UAAKZUTw";
const WITH_QUERY: &str = "AQAAa0ngEFfb9Vh93qtEnVmb_wAAAdlPp3KvGtoQ080VfQ";
/// For `$RepresentationID$/$Number$.m4s`, with the ids `lo`, `hi` and `top`.
const TEMPLATE: &str =
    "AQAAa0ngEFfb9Vh93qtEnVmb_wABAAgAAoTX__GLfyaJJzWYVJCqcXYjs-rGNSfMlgEACQAB9bTPqIp2-VGxWX47";
/// A variant's, with a network, both lists of countries, a rate and a viewer.
const LIMITED_PLAYLIST: &str = "AQEAa0ngEFfb9Vh93qtEnVmb_wEABRjAAAIAAgAFR0IsRlIDAAJVUwQABAAAAfQFAAh2aWV3ZXIgNwAAAX6ELyTAO19FgRLOpQ";
const LIMITED: &str = "AQAAa0ngEFfb9Vh93qtEnVmb_wEABRjAAAIAAgAFR0IsRlIDAAJVUwQABAAAAfQFAAh2aWV3ZXIgNwAAAbeXsF3y7jq9DDDMuw";

#[test]
fn previously_issued_grants_still_verify() {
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

#[test]
fn grants_in_playlists_still_verify() {
    let policy = policy(POLICY);
    for (start, grant, is_playlist, rate) in [
        ("/p/a/1.ts?", PLAIN, false, None),
        ("/p/a/get?id=7&b=x%20y&", WITH_QUERY, false, None),
        ("/p/a/hi/7.m4s?", TEMPLATE, false, None),
        ("/p/a/top/0012.m4s?", TEMPLATE, false, None),
        ("/p/a/low.m3u8?", LIMITED_PLAYLIST, true, Some(500_000)),
        ("/p/a/1.ts?", LIMITED, false, Some(500_000)),
    ] {
        let request = request(format!("{start}su-grant={grant}"), None).with_country("GB");
        let verdict = policy.judge(&request, NOW);
        assert_eq!(
            (verdict.status(), verdict.expires(), verdict.is_playlist(), verdict.rate_limit()),
            (Status::Valid, Some(EXPIRES), is_playlist, rate),
            "{start}"
        );
    }
}

/// A live playlist must keep its URLs through an upgrade, and a link its id.
#[test]
fn playlists_still_get_the_same_grants() {
    let policy = policy(POLICY);
    let mpd =
        "<MPD><Period><AdaptationSet><SegmentTemplate media='$RepresentationID$/$Number$.m4s'/>
        <Representation id='lo'/><Representation id='hi'/><Representation id='top'/>
        </AdaptationSet></Period></MPD>";
    for (target, body, grant) in [
        (LINK, "#EXTM3U\n1.ts", PLAIN),
        (LINK, "#EXTM3U\nget?id=7&b=x%20y", WITH_QUERY),
        (LINK, mpd, TEMPLATE),
        (&format!("/p/a/low.m3u8?su-grant={LIMITED_PLAYLIST}"), "#EXTM3U\n1.ts", LIMITED),
    ] {
        let request = request(target, None).with_country("GB");
        let verdict = policy.judge(&request, EXPIRES - 21_600);
        let bytes = policy.rewrite_playlist(&verdict, body.as_bytes()).unwrap().bytes;
        let text = String::from_utf8(bytes).unwrap();
        assert_eq!(text.split_once("su-grant=").unwrap().1.split('\'').next(), Some(grant));
    }
}

const POLICY_WITH_VIEWERS: &str = r#"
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
const LINK_IDS: [(&str, &str); 3] = [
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
const GRANT_WITH_VIEWER: &str = "ex-sec-session=eyJrZXlOYW1lIjoiIiwiZXhwaXJlcyI6MTgwMDAwMzYwMCwic2VydmljZSI6ImNkbi5leGFtcGxlLmNvbSIsInVybCI6ImFIUjBjSE02THk5alpHNHVaWGhoYlhCc1pTNWpiMjB2YW5kMEwyRXYiLCJpc3N1ZWQiOjE4MDAwMDAwMDAsInJ1bGUiOiJlMTNmY2I4ZjY0OTQiLCJsaW5rIjoiYzE1OTE2NWU0NDA4N2E2ZWI0NDMwZDZlIiwibGlua0V4cGlyZXMiOjE4MDAwMDM2MDAsInZpZXdlciI6ImIlQzMlQjYlMjBsZWUifQ==.u3l1K6d0pY9C6GhpDSxUiU3B6Ih9eU_O7PxuGkmfYps=";

#[test]
fn links_keep_their_ids() {
    let policy = policy(POLICY_WITH_VIEWERS);
    for (target, id) in LINK_IDS {
        assert_eq!(policy.judge(&request(target, None), NOW).link().unwrap().to_string(), id);
    }
}

#[test]
fn a_grant_keeps_its_link_and_viewer() {
    let (policy, link) = (policy(POLICY_WITH_VIEWERS), request(LINK_IDS[2].0, None));
    assert!(
        policy.judge(&link, NOW).set_cookie().unwrap().starts_with(GRANT_WITH_VIEWER.as_bytes())
    );

    let segment = request("/jwt/a/1.ts", Some(GRANT_WITH_VIEWER));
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
fn revocation_lists_keep_their_meaning() {
    let path = format!("{}/released-{}.txt", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let revoked = |list: &str| {
        std::fs::write(&path, list).unwrap();
        let text = format!("{POLICY_WITH_VIEWERS}revocations: {path:?}");
        let policy = Policy::parse(text.as_bytes(), "policy.yaml").unwrap();
        std::fs::remove_file(&path).unwrap();
        assert!(policy.warnings().is_empty(), "{list}");
        let [a, b, c] = LINK_IDS.map(|(target, _)| request(target, None));
        [a, b, c, request("/jwt/a/1.ts", Some(GRANT_WITH_VIEWER))]
            .map(|request| status(&policy, &request, NOW) == Status::Revoked)
    };
    for (list, expected) in [
        (
            "\u{FEFF}# leaked\r\n\r\nlink 3ab871b01befbec3eb887395 # why\r\n",
            [true, false, false, false],
        ),
        (
            "link c159165e44087a6eb4430d6e 1800000000\nlink a4e2679508807bbe0b7c6cb8 1799999999",
            [false, false, true, true],
        ),
        ("viewer ann", [false, true, false, false]),
        (
            "# Created by signed-urls. nginx adds this list to the one in force until its next reload.\n\
            # id: 00112233445566778899aabbccddeeff\nviewer ann\n",
            [false, true, false, false],
        ),
        ("viewer b%C3%B6%20lee 1800000000\nviewer Ann\n", [false, false, true, true]),
    ] {
        assert_eq!(revoked(list), expected, "{list}");
    }
}
