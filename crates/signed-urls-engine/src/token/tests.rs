//! Tests of token parameters, of the checks on claims, and of the choice between several tokens.

use super::claims::{Claims, SessionScope, UncheckedClaims};
use super::params::Params;
use super::refusal::{VerifyResult, any};
use super::view::View;
use super::view::tests::view_of;
use crate::wire::query::{Name, names};
use crate::wire::reason::{Reason, malformed, refusal};
use crate::wire::status::Status::{self, *};
use crate::wire::testing::{FakeRequest, text};

fn signed<'a>() -> UncheckedClaims<'a> {
    Claims::signed_by(Some("k"), super::link::Fingerprint::None)
}

fn status<Expiry, Scope>(checked: VerifyResult<Claims<Expiry, Scope>>) -> Status {
    let outcome =
        checked.map_err(|refusal| refusal.reason).and_then(|claims| claims.validity.check(1000));
    outcome.map_or_else(|reason| reason.status(), |()| Valid)
}

#[test]
fn values_follow_the_order_of_the_names_and_other_params_are_kept() {
    let (request, names) = (FakeRequest::default(), names(["sig", "exp", "ip"]));
    let params = Params::find(&request, b"a=%41&exp=&sig=%2B+&b", &names);
    assert_eq!(params.sent().unwrap().map(|value| value.map(text)), [Some("%2B+"), Some(""), None]);
    assert_eq!(params.decoded(&request).unwrap().map(text), ["++", "", ""]);
    assert_eq!(text(params.rest), "a=%41&b");
}

#[test]
fn without_the_signature_the_other_params_belong_to_the_application() {
    let (request, names) = (FakeRequest::default(), names(["sig", "exp"]));
    let params = Params::find(&request, b"exp=1&exp=2", &names);
    assert_eq!((params.sent::<2>(), text(params.rest)), (Err(Reason::NoToken), "exp=1&exp=2"));
}

#[test]
fn a_repeated_param_is_refused_and_still_removed() {
    let (request, names) = (FakeRequest::default(), names(["sig", "exp"]));
    for query in ["sig=1&sig=1", "exp&sig=1&exp=2"] {
        let params = Params::find(&request, query.as_bytes(), &names);
        assert_eq!(
            (params.sent::<1>(), text(params.rest)),
            (Err(Reason::RepeatedTokenParam), ""),
            "{query}"
        );
    }
}

fn thirty_names() -> Vec<Name> {
    (0..30).map(|index| format!("p{index}").into()).collect()
}

#[test]
fn thirty_params_are_found_in_any_order_and_removed() {
    let (request, names) = (FakeRequest::default(), thirty_names());
    let pairs = Vec::from_iter((0..30).rev().map(|index| format!("p{index}=%41{index}")));
    let query = format!("a=1&{}&p30=2", pairs.join("&"));
    let params = Params::find(&request, query.as_bytes(), &names);
    let decoded = params.decoded::<30>(&request).unwrap().map(text);
    assert_eq!(decoded, std::array::from_fn::<_, 30, _>(|index| format!("A{index}")));
    assert_eq!(Vec::from_iter(params.values()), params.sent::<30>().unwrap());
    assert_eq!(text(params.rest), "a=1&p30=2");
}

#[test]
fn each_of_thirty_params_may_be_absent_empty_or_repeated() {
    let (request, names) = (FakeRequest::default(), thirty_names());
    for (index, name) in names.iter().enumerate().skip(1) {
        for query in [format!("p0=s&{name}"), format!("{name}=&p0=s")] {
            let mut expected = [None; 30];
            (expected[0], expected[index]) = (Some(&b"s"[..]), Some(&b""[..]));
            assert_eq!(Params::find(&request, query.as_bytes(), &names).sent(), Ok(expected));
        }
        let query = format!("{name}=1&p0=s&{name}=1");
        let repeated = Params::find(&request, query.as_bytes(), &names);
        assert_eq!(repeated.sent::<1>(), Err(Reason::RepeatedTokenParam), "{query}");
        assert_eq!(text(repeated.rest), "", "{query}");

        let unsigned = Params::find(&request, name.as_bytes(), &names);
        assert!(!unsigned.is_empty(), "{name}");
        assert_eq!(text(unsigned.rest), &**name);
    }
    assert!(Params::find(&request, b"other=1", &names).is_empty());
}

#[test]
fn valid_through_includes_its_last_second_and_valid_before_does_not() {
    let request = FakeRequest::default();
    let view = view_of(&request);
    assert_eq!(
        [999, 1000].map(|end| status(Ok(signed().valid_through(&view, end)))),
        [Expired, Valid]
    );
    assert_eq!(
        [1000, 1001].map(|end| status(Ok(signed().valid_before(&view, end)))),
        [Expired, Valid]
    );
    assert_eq!(
        [1000, 1001].map(|start| status(Ok(signed().valid_from(&view, Some(start))))),
        [Valid, NotYetValid]
    );
}

#[test]
fn leeway_widens_both_ends_and_does_not_wrap() {
    let request = FakeRequest::default();
    let view = View { leeway: 10, ..view_of(&request) };
    assert_eq!(
        [989, 990, u64::MAX].map(|end| status(Ok(signed().valid_through(&view, end)))),
        [Expired, Valid, Valid]
    );
    assert_eq!(
        [990, 991, u64::MAX].map(|end| status(Ok(signed().valid_before(&view, end)))),
        [Expired, Valid, Valid]
    );
    assert_eq!(
        [1010, 1011].map(|start| status(Ok(signed().valid_from(&view, Some(start))))),
        [Valid, NotYetValid]
    );
}

#[test]
fn a_token_that_expires_before_it_starts_is_not_reported_as_expired() {
    let request = FakeRequest::default();
    let view = view_of(&request);
    let from =
        |start| status(Ok(signed().valid_through(&view, 500).valid_from(&view, Some(start))));
    assert_eq!([500, 501, 2000].map(from), [Expired, NotYetValid, NotYetValid]);
}

#[test]
fn of_several_claims_a_current_one_is_chosen_or_else_the_first() {
    let request = FakeRequest::default();
    let view = view_of(&request);
    let chosen = |ends: [u64; 2]| {
        any(ends, |end| Ok(signed().valid_through(&view, end))).ok().unwrap().link.expires.unwrap()
    };
    assert_eq!([[5, 2000], [2000, 5], [5, 6]].map(chosen), [2000, 2000, 5]);
}

#[test]
fn a_url_prefix_must_match_the_origin_and_the_served_path() {
    let request = FakeRequest { base_url: "https://a", ..FakeRequest::get("/%62//c%20d/e") };
    let view = view_of(&request);
    let under = |prefix: &'static str| {
        status(signed().under_url(&view, &view.origin().unwrap(), prefix.as_bytes()))
    };
    assert_eq!(["https://a/b/c%20d/", "https://A:443//b/"].map(under), [Valid; 2]);
    assert_eq!(
        ["https://a/B/", "https://a/b/c%20d/e/", "http://a/b/", "https://ab/"].map(under),
        [OutOfScope; 4]
    );
}

#[test]
fn a_prefix_that_ends_within_a_file_name_starts_no_session() {
    let request = FakeRequest::get("/a/one.m3u8");
    let session_scope = |prefix: &'static str| {
        let claims = signed().under_path(&view_of(&request), prefix.as_bytes()).ok().unwrap();
        matches!(claims.session_scope, SessionScope::Directory)
    };
    assert_eq!(["/a", "/a/", "/a/o", "/a/one.m3u8"].map(session_scope), [true, true, false, true]);
}

#[test]
fn a_bound_link_needs_a_client_inside_its_network() {
    let from = |client_ip, network: &str| {
        let request = FakeRequest { client_ip, ..FakeRequest::default() };
        status(signed().client_in(&view_of(&request), Some(network.as_bytes())))
    };
    let clients = [Some("192.0.2.255"), Some("::ffff:192.0.2.0"), Some("192.0.3.0"), None];
    assert_eq!(
        clients.map(|client| from(client, "192.0.2.0/24")),
        [Valid, Valid, WrongClient, WrongClient]
    );
    assert_eq!(from(Some("192.0.2.1"), ""), Malformed);
}

#[test]
fn a_blocked_or_unknown_country_never_passes() {
    let passes = |country, allowed: Option<&'static str>| {
        let request = FakeRequest { country, ..FakeRequest::default() };
        signed().country_in(&view_of(&request), allowed.map(str::as_bytes), Some(b"US")).is_ok()
    };
    assert_eq!(
        ["GB", "FR", "us"].map(|country| passes(country, Some("US, gb"))),
        [true, false, false]
    );
    assert_eq!(
        ["FR", "", "--", "FRA"].map(|country| passes(country, None)),
        [true, false, false, false]
    );
}

#[test]
fn of_several_refusals_the_first_that_got_furthest_is_reported() {
    let reported = |reasons: &[Reason]| {
        any(reasons, |&reason| VerifyResult::<Claims>::Err(reason.into())).err().unwrap().reason
    };
    let by_progress =
        [Reason::NoToken, malformed!("a"), refusal!(BadSignature, "b"), refusal!(Expired, "c")];
    for pair in by_progress.windows(2) {
        assert_eq!([reported(pair), reported(&[pair[1], pair[0]])], [pair[1]; 2]);
    }
    assert_eq!(reported(&[by_progress[3], refusal!(OutOfScope, "d")]), by_progress[3]);
    assert_eq!(reported(&[]), Reason::NoToken);
}
