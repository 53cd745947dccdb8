//! Property tests that apply to every algorithm and any URL. The seed is fixed, so a failure is
//! reproducible.

#![allow(clippy::indexing_slicing, clippy::string_slice, reason = "a test may panic")]

mod common;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::json;
use signed_urls_engine::{Request, Signing, Status};

use self::common::*;

fn protection() -> impl Strategy<Value = &'static str> {
    select(protections().collect::<Vec<_>>())
}

/// Generates a path of two or three segments, with any bytes that a file name can have,
/// percent-encoded so that `sign` leaves them unchanged.
fn path() -> impl Strategy<Value = String> {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    let byte =
        prop_oneof![3 => b'a'..=b'z', 1 => (1..=255_u8).prop_filter("", |b| !b"/=,".contains(b))];
    let segment = prop::collection::vec(byte, 0..12)
        .prop_map(|name| format!("/n{}", percent_encode(&name, RESERVED)));
    prop::collection::vec(segment, 2..4).prop_map(|segments| segments.concat())
}

/// A regular expression for an application's own query parameters.
const QUERY: &str = r"(\?q[a-z]{0,3}(=([a-z+.-]|%20|%2F){0,5})?(&&?r[a-z]{0,3}=?){0,2})?";

/// Generates a rule's `path`, `pathFilter` and `extensions`, from an alphabet so small that rules
/// often overlap.
fn selector() -> impl Strategy<Value = [String; 3]> {
    ("/([ab]{1,2}/?){0,2}", r"/?[ab*?]{1,3}(/[a*])?|\*|\*", r"x|y|\*|\*")
        .prop_map(<[String; 3]>::from)
}

fn matches_glob(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|offset| matches_glob(rest, &text[offset..])),
        [first, rest @ ..] => {
            text.first().is_some_and(|b| b == first || *first == b'?')
                && matches_glob(rest, &text[1..])
        }
    }
}

/// Returns true if the selector matches the path `served`. This follows the manual literally,
/// without the engine's index.
fn selects([path, filter, extension]: &[String; 3], served: &str) -> bool {
    let Some(rest) = served.strip_prefix(path) else { return false };
    let bare = rest.strip_prefix('/').unwrap_or(rest);
    let actual = served.rsplit('/').next().and_then(|name| name.rsplit_once('.'));
    [bare.to_owned(), format!("/{bare}")]
        .iter()
        .any(|rest| matches_glob(filter.as_bytes(), rest.as_bytes()))
        && (extension == "*"
            || actual.is_some_and(|(_, actual)| actual.eq_ignore_ascii_case(extension)))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_signed_link_verifies_and_removing_its_token_restores_the_url(
        protection in protection(), path in path(), query in QUERY,
    ) {
        // A JWT's path claim must be UTF-8, and a trailing `*` would make it a prefix.
        let fits_a_claim = percent_decode_str(&path).decode_utf8().is_ok_and(|path| !path.ends_with('*'));
        prop_assume!(fits_a_claim || !protection.starts_with("jwt"));
        // Azure's signed string has one field on each line.
        prop_assume!(!path.contains("%0A") || !protection.starts_with("azure"));
        let (policy, target) = (policy_for(protection), path + &query);
        let request = request_for(&sign(&policy, protection, &target));
        let verdict = policy.judge(&request, NOW);
        prop_assert_eq!((verdict.status(), verdict.expires(), verdict.key()), (Status::Valid, Some(EXPIRES), Some("k1")));
        prop_assert_eq!(String::from_utf8_lossy(verdict.uri(&request)), target);
    }

    #[test]
    fn no_change_to_a_signed_byte_verifies(
        protection in protection(), path in "(/[a-z]{1,6}){2}", offset: Index, byte in 0x21..0x7F_u8, edit in 0..3,
    ) {
        let policy = policy_for(protection);
        let link = sign(&policy, protection, &path);
        let sent = format!("{}\t{}", &link.url()[BASE.len()..], link.cookie().unwrap_or_default());
        let (mut changed, offset) = (sent.clone().into_bytes(), offset.index(sent.len()));
        prop_assume!(changed[offset] != b'\t');
        match edit {
            0 => changed[offset] = byte,
            1 => changed.insert(offset, byte),
            _ => drop(changed.remove(offset)),
        }
        let changed = String::from_utf8(changed).unwrap();
        let (target, cookie) = changed.split_once('\t').unwrap();
        let request = request(target, Some(cookie));
        let verdict = policy.judge(&request, NOW);

        // An edited link may verify only if it is another encoding of the same token, for the same
        // content.
        let normalize = |text: &str| {
            let decoded = percent_decode_str(text).decode_utf8_lossy().replace('+', "-").replace('/', "_");
            let mut kept = decoded.replace(['=', '&', ';', ' ', '_'], "");
            kept.make_ascii_lowercase();
            kept
        };
        let in_granted_directory = protection.contains("PATH") && offset >= sent.rfind('/').unwrap();
        if verdict.status().passes() && !in_granted_directory {
            prop_assert_eq!(verdict.expires(), Some(EXPIRES));
            prop_assert!(normalize(&changed) == normalize(&sent), "{sent} became {changed}");
            let served = String::from_utf8_lossy(verdict.uri(&request)).replace("//", "/");
            prop_assert_eq!(served.trim_end_matches(['?', '&']), path);
        }
    }

    #[test]
    fn a_filename_and_a_claim_stay_text_in_a_header_and_a_grant(text in r#"([\x00-\x7F]|%[0-9A-F]{2}|["\\;&=,]|\PC){1,10}"#) {
        let policy = policy_for("jwt, exposeClaims: [a], session: { secret: other }");
        let signing = with_claims(Signing::until(EXPIRES), [("signed_urls.filename", json!(text)), ("a", json!(text))]);
        let link = request_for(&policy.sign(format!("{BASE}/v/main.m3u8"), &signing, NOW).unwrap());
        let verdict = policy.judge(&link, NOW);

        let header = str::from_utf8(verdict.response_headers().next().unwrap().1).unwrap();
        prop_assert!(header.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{header}");
        let (plain, rest) = header.strip_prefix("attachment; filename=\"").unwrap().split_once('"').unwrap();
        let exact = rest.strip_prefix("; filename*=UTF-8''").map(|name| percent_decode_str(name).decode_utf8_lossy());
        prop_assert_eq!(exact.as_deref().unwrap_or(plain), &text);

        let segment = request("/v/1.ts", str::from_utf8(verdict.set_cookie().unwrap()).unwrap().split(';').next());
        let exposed = Vec::from_iter(policy.judge(&segment, NOW).exposed_claims(&segment));
        prop_assert_eq!(exposed.len(), 1);
        prop_assert!(!exposed[0].1.iter().any(u8::is_ascii_control));
        prop_assert!(percent_encoding::percent_decode(exposed[0].1).eq(text.bytes()));
    }

    #[test]
    fn no_session_outlasts_the_revocation_of_its_link(
        carrier in "cookie|path|playlist", options in "(, ttl: [1-9][0-9]{0,5})?(, maxLifetime: [1-9][0-9]{0,5})?", end in NOW..NOW + 2_000_000,
    ) {
        let policy = policy_for(&format!("jwt, maxClients: 1, session: {{ secret: other, carrier: {carrier}{options} }}"));
        let signing = with_claims(Signing::until(EXPIRES), [("signed_urls.sessionEnd", json!(end))]);
        let link = request_for(&policy.sign(format!("{BASE}/v/main.m3u8"), &signing, NOW).unwrap());
        let verdict = policy.judge(&link, NOW);
        let segment = match (verdict.redirect(), verdict.set_cookie()) {
            (Some(location), _) => request(location, None),
            (_, Some(cookie)) => request("/v/1.ts", str::from_utf8(cookie).unwrap().split(';').next()),
            _ => request(&policy.rewrite_playlist(&verdict, b"#EXTM3U\n/v/1.ts").unwrap().bytes[8..], None),
        };
        let until = verdict.revocation().unwrap().until.unwrap();
        prop_assert_eq!(status(&policy, &segment, NOW), Status::Valid);
        prop_assert_eq!(status(&policy, &segment, until.min(end) + 1), Status::Expired);
    }

    #[test]
    fn the_first_rule_that_matches_the_served_path_decides(
        selectors in prop::collection::vec(selector(), 0..12),
        encoded_path in r"(/{1,2}(a|b|%61|%62|%2Fa){1,2}){1,3}(\.x|\.Y|%2Ex|/)?",
        token in "|/AAAAAAAAAAAAAAAAAAAAAA==,1900000000",
    ) {
        // Each rule has its own `denyCode`, which shows which rule decided.
        let rule = |(number, [path, filter, extension]): (usize, &[String; 3])| format!(
            "{{ path: '{path}', pathFilter: '{filter}', extensions: '{extension}', denyCode: {}, {} }}",
            410 + number, with_key("cdn77, type: PATH"),
        );
        let rules: Vec<_> = selectors.iter().enumerate().map(rule).collect();
        let policy = policy(&format!("default: {{ {} }}\nexceptions: [{}]", with_key("cdn77, type: PATH"), rules.join(",")));
        let mut served = percent_decode_str(&encoded_path).decode_utf8().unwrap().into_owned();
        while served.contains("//") {
            served = served.replace("//", "/");
        }
        let first = selectors.iter().position(|selector| selects(selector, &served));
        let request = request(token + &encoded_path, None);
        prop_assert_eq!(usize::from(policy.judge(&request, NOW).deny_code()), first.map_or(403, |number| 410 + number));
    }

    #[test]
    fn a_dot_segment_or_a_fragment_never_passes(
        before in "(/[a-z]{0,20}){0,3}", forbidden in r"/(\.|%2e|%2E){1,2}(/[a-z]{0,20}|%2F|\?a)?|/[a-z?]{0,20}#[a-z]{0,20}",
    ) {
        let request = request(before + &forbidden, None);
        prop_assert_eq!(status(&policy("default: { algorithm: allow }"), &request, NOW), Status::Malformed, "{:?}", request.target());
    }
}

#[test]
fn protections_txt_lists_every_algorithm_that_has_links() {
    let schema: serde_json::Value =
        serde_json::from_str(&signed_urls_engine::tools::schema()).unwrap();
    let names = &schema["definitions"]["exceptionProtection"]["properties"]["algorithm"]["anyOf"]
        [0]["enum"];
    let mut absent =
        names.as_array().unwrap().iter().map(|name| name.as_str().unwrap()).collect::<Vec<_>>();
    absent
        .retain(|name| !protections().any(|protection| protection.split(',').next() == Some(name)));
    assert_eq!(absent, ["allow", "deny", "searchbots"]);
}
