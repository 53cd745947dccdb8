//! Grants in the format that viewers hold. These bytes must verify in every later release: add
//! to them, and never change one. They were made by other code, from docs/formats.md.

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
