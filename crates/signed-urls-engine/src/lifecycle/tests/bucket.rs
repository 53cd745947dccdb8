//! Tests of which requests to a bucket are signed.

use super::*;
use crate::bucket::{CredentialsSource, SignedHeaders};
use crate::lifecycle::BucketRefusal::*;
use crate::wire::testing::text;

const REQUEST: BucketRequest = BucketRequest { name: "b", is_from_client: true, has_body: false };

fn exchange(method: &'static str, target: &str) -> Exchange {
    let with_bucket = format!(
        "{}\nbuckets: {{ b: {{ url: 'https://h/b', methods: [GET, PUT], \
         keys: [{{ name: A, secret: {SECRET} }}] }} }}",
        bunny("")
    );
    Exchange::new(method, &[&with_bucket, "default: { algorithm: allow }"], target)
}

fn ask(exchange: &mut Exchange, request: BucketRequest) -> Result<(), BucketRefusal> {
    exchange.lifecycle.on_bucket_request(&exchange.server, request).map(drop)
}

/// Takes the request through the phases of `location`, even if the policy refuses it.
fn reach(exchange: &mut Exchange, location: &'static TestLocation) -> Result<(), BucketRefusal> {
    exchange.access(location);
    exchange.admit();
    ask(exchange, REQUEST)
}

fn sign(exchange: &Exchange, method: &str) -> Option<SignedHeaders<'static>> {
    let permit = exchange.lifecycle.permit(exchange.server.location, exchange.server.path())?;
    let CredentialsSource::Policy(credentials) = permit.bucket().credentials() else { panic!() };
    permit.sign(&exchange.server, credentials, method.as_bytes())
}

#[test]
fn a_valid_link_or_a_public_path_is_signed_only_after_the_last_event() {
    for target in [&link("/a", ""), "/public/a"] {
        let mut exchange = exchange("GET", target);
        exchange.access(FIRST_POLICY);
        exchange.admit();
        assert!(sign(&exchange, "GET").is_none(), "{target}");
        assert_eq!(ask(&mut exchange, REQUEST), Ok(()));
        assert!(sign(&exchange, "GET").is_some(), "{target}");
    }
}

#[test]
fn a_request_that_is_refused_or_unchecked_is_not_signed() {
    let mut refused = exchange("GET", "/a");
    assert_eq!(reach(&mut refused, FIRST_POLICY), Err(NotAdmitted));
    assert!(sign(&refused, "GET").is_none());

    let mut unchecked = exchange("GET", &link("/a", ""));
    unchecked.enter(FIRST_POLICY);
    assert_eq!(ask(&mut unchecked, REQUEST), Err(NotAdmitted));
    unchecked.access(FIRST_POLICY);
    assert_eq!(ask(&mut unchecked, REQUEST), Err(NotAdmitted));
}

#[test]
fn the_policy_that_applies_must_have_the_bucket() {
    for (location, refusal) in
        [(NO_POLICY, NoPolicy), (OFF, NoPolicy), (SECOND_POLICY, UnknownBucket)]
    {
        assert_eq!(reach(&mut exchange("GET", &link("/a", "")), location), Err(refusal));
    }
}

#[test]
fn a_policy_follows_the_request_into_the_location_of_the_bucket() {
    let mut exchange = exchange("GET", &link("/a", ""));
    exchange.access(FIRST_POLICY);
    exchange.admit();
    assert_eq!(reach(&mut exchange, NO_POLICY), Ok(()));
}

#[test]
fn the_error_page_of_another_modules_refusal_is_not_signed() {
    let mut exchange = exchange("GET", &link("/a", ""));
    exchange.access(FIRST_POLICY);
    exchange.follow_error_page("/a");
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Err(NotAdmitted));
}

#[test]
fn a_public_path_that_changes_after_the_access_phase_is_judged_again() {
    for (path, outcome) in [("/private", Err(NotAdmitted)), ("/public/b", Ok(()))] {
        let mut exchange = exchange("GET", "/public/a");
        exchange.access(FIRST_POLICY);
        exchange.admit();
        exchange.server.path = path;
        assert_eq!(ask(&mut exchange, REQUEST), outcome);
    }
}

#[test]
fn monitor_alone_admits_only_reads() {
    assert_eq!(reach(&mut exchange("GET", "/a"), MONITOR), Ok(()));
    assert_eq!(reach(&mut exchange("HEAD", "/a"), MONITOR), Ok(()));
    assert_eq!(reach(&mut exchange("PUT", "/a"), MONITOR), Err(WriteUnderMonitor));
    assert_eq!(reach(&mut exchange("PUT", &link("/a", "")), MONITOR), Ok(()));
}

#[test]
fn another_module_may_admit_under_satisfy_any() {
    let mut exchange = exchange("PUT", "/a");
    exchange.server.satisfies_any = true;
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
}

#[test]
fn an_error_page_does_not_turn_a_refused_method_into_a_download() {
    let mut exchange = exchange("DELETE", &link("/a", ""));
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Err(Method));
    exchange.follow_error_page("/a");
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Err(NotAdmitted));
}

#[test]
fn an_error_page_does_not_turn_a_failed_upload_into_a_download() {
    let mut exchange = exchange("PUT", &link("/a", ""));
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
    exchange.follow_error_page("/a");
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Err(ChangedMethod));
}

#[test]
fn a_subrequest_a_get_with_a_body_and_a_directory_are_refused() {
    let mut exchange = exchange("GET", &link("/a", ""));
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
    let subrequest = BucketRequest { is_from_client: false, ..REQUEST };
    assert_eq!(ask(&mut exchange, subrequest), Err(NotFromClient));
    assert_eq!(
        ask(&mut exchange, BucketRequest { has_body: true, ..REQUEST }),
        Err(UnexpectedBody)
    );
    exchange.server.path = "/a/";
    assert_eq!(ask(&mut exchange, REQUEST), Err(NotAnObject));
}

#[test]
fn a_permit_is_for_one_location_and_one_path_and_outlasts_a_redirect() {
    let mut exchange = exchange("GET", &link("/a", ""));
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
    let (location, path) = (exchange.server.location, exchange.server.path());
    exchange.follow_error_page("/404.html");
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
    assert!(exchange.lifecycle.permit(location, path).is_some());
    assert!(exchange.lifecycle.permit(NO_POLICY, path).is_none());
    let copy = path.to_vec();
    assert!(exchange.lifecycle.permit(location, &copy).is_none());
}

#[test]
fn only_the_admitted_method_is_signed_or_get_for_head() {
    for (admitted, signed) in [("GET", "GET"), ("HEAD", "GET HEAD"), ("PUT", "PUT")] {
        let mut exchange = exchange(admitted, &link("/a", ""));
        assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
        let methods = ["GET", "HEAD", "PUT", "DELETE"].into_iter();
        let found: Vec<_> = methods.filter(|method| sign(&exchange, method).is_some()).collect();
        assert_eq!(found.join(" "), signed);
    }
}

#[test]
fn an_upload_has_an_unsigned_payload() {
    let mut exchange = exchange("PUT", &link("/a", ""));
    assert_eq!(reach(&mut exchange, FIRST_POLICY), Ok(()));
    assert_eq!(text(sign(&exchange, "PUT").unwrap().content_sha256), "UNSIGNED-PAYLOAD");
}
