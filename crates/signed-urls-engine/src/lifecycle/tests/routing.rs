//! Path tokens, internal redirects, and a policy that changes during a request.

use super::*;

#[test]
fn a_server_removes_a_path_token_before_a_location_is_chosen() {
    let link = path_link("/video", "a.mp4");
    let mut exchange = Exchange::get(&[&path_policy()], &link);
    exchange.server.location = FIRST_POLICY;
    exchange.event(Lifecycle::on_server_entered);
    assert_eq!(exchange.server.path, "/video/a.mp4");
    assert_eq!(exchange.server.target, link, "a redirect to $request_uri keeps the token");

    assert_eq!(exchange.enter(FIRST_POLICY), Routing::Continue);
    assert_eq!(exchange.event(Lifecycle::on_access), Access::Allow);
    assert_eq!(exchange.server.target, "/video/a.mp4");
}

#[test]
fn a_location_that_removes_a_path_token_is_chosen_again_once() {
    let mut exchange = Exchange::get(&[&path_policy()], &path_link("/video", "a.mp4"));
    assert_eq!(exchange.enter(FIRST_POLICY), Routing::FindLocationAgain);
    assert_eq!(exchange.enter(FIRST_POLICY), Routing::Continue);
}

#[test]
fn a_location_is_never_chosen_again_after_an_internal_redirect() {
    let link = path_link("/video", "a.mp4");
    for (is_named, path) in [(false, link.as_str()), (true, "/video/a.mp4")] {
        let mut exchange = Exchange::get(&[&path_policy()], &link);
        (exchange.server.is_internal, exchange.server.is_in_named_location) = (true, is_named);
        assert_eq!(exchange.enter(FIRST_POLICY), Routing::Continue);
        assert_eq!(exchange.server.path, path);
    }
}

#[test]
fn a_removed_path_token_does_not_reach_the_upstream_of_an_unchecked_location() {
    let mut exchange = Exchange::get(&[&path_policy()], &(path_link("/video", "a.mp4") + "?a=1"));
    exchange.enter(FIRST_POLICY);
    assert_eq!(exchange.access(OFF), Access::Decline);
    assert_eq!(exchange.server.target, "/video/a.mp4?a=1");
}

#[test]
fn a_valid_link_stays_valid_through_an_internal_redirect_even_if_it_expires() {
    let mut exchange = Exchange::get(&[&bunny("")], &link("/video/", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    exchange.redirect_internally("/video/index.html");
    exchange.server.now = EXPIRES + 1;
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    assert!(exchange.effects.is_empty(), "the token is removed only once");
}

#[test]
fn a_policy_follows_the_request_into_a_location_without_one() {
    let mut exchange = Exchange::get(&[&bunny("")], "/video/a.mp4");
    exchange.enter(FIRST_POLICY);
    exchange.redirect_internally("/other/a.mp4");
    assert_eq!(exchange.access(NO_POLICY), Access::Refuse(403));
}

#[test]
fn a_location_that_says_off_ends_the_policy_for_later_locations() {
    let mut exchange = Exchange::get(&[DENY], "/a");
    exchange.enter(FIRST_POLICY);
    assert_eq!(exchange.access(OFF), Access::Decline);
    assert_eq!(exchange.access(NO_POLICY), Access::Decline);
    assert_eq!(status(&exchange), None);
}

#[test]
fn a_public_path_that_is_changed_into_a_protected_one_is_refused() {
    let mut exchange = Exchange::get(&[&bunny("")], "/public/a");
    assert_eq!(exchange.access(FIRST_POLICY), Access::Decline);
    assert_eq!(status(&exchange), Some(Status::Open));
    exchange.redirect_internally("/video/a.mp4");
    assert_eq!(exchange.access(FIRST_POLICY), Access::Refuse(403));
    assert_eq!(status(&exchange), Some(Status::Missing));
}

#[test]
fn an_open_method_that_an_error_page_changes_into_get_is_refused() {
    let open_to_post = "default: { algorithm: allow, methods: [POST] }";
    let mut exchange = Exchange::new("POST", &[open_to_post], "/a");
    assert_eq!(exchange.access(FIRST_POLICY), Access::Decline);
    exchange.follow_error_page("/a");
    assert_eq!(exchange.access(FIRST_POLICY), Access::Refuse(403));
}

#[test]
fn another_policy_checks_the_request_again() {
    let mut exchange = Exchange::get(&[&bunny(""), DENY], &link("/a", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    exchange.redirect_internally("/b");
    exchange.enter(SECOND_POLICY);
    assert_eq!(exchange.lifecycle.unchecked_mode(SECOND_POLICY), Some(Mode::On));
    assert_eq!(exchange.event(Lifecycle::on_access), Access::Refuse(403));
    assert_eq!(exchange.lifecycle.unchecked_mode(SECOND_POLICY), None);
}

#[test]
fn a_request_keeps_the_version_of_the_policy_that_it_started_with() {
    let mut exchange = Exchange::get(&[&bunny("")], &link("/a", ""));
    exchange.enter(FIRST_POLICY);
    exchange.server.policies[0] = policy(DENY);
    assert_eq!(exchange.event(Lifecycle::on_access), Access::Allow);
}

#[test]
fn a_request_keeps_its_policy_version_after_another_policy_has_checked_it() {
    let mut exchange = Exchange::get(&[&bunny(""), &bunny("")], &link("/a", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    exchange.server.policies[0] = policy(DENY);
    assert_eq!(exchange.access(SECOND_POLICY), Access::Allow);
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
}

#[test]
fn a_policy_that_the_request_has_not_used_yet_applies_in_its_newest_version() {
    let mut exchange = Exchange::get(&[&bunny(""), &bunny("")], &link("/a", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    exchange.server.policies[1] = policy(DENY);
    assert_eq!(exchange.access(SECOND_POLICY), Access::Refuse(403));
}

#[test]
fn a_preview_changes_nothing() {
    let link = link("/a", "");
    let mut exchange = Exchange::get(&[&bunny("")], &link);
    exchange.enter(FIRST_POLICY);
    assert_eq!(exchange.lifecycle.preview(&exchange.server).unwrap().status(), Status::Valid);
    assert_eq!(status(&exchange), None);
    exchange.server.now = EXPIRES + 1;
    assert_eq!(exchange.event(Lifecycle::on_access), Access::Refuse(403));
}
