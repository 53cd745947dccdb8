//! Refusals, error pages, `satisfy any`, `maxClients` and preflights.

use super::*;

/// Returns a request for a playlist whose link the policy has allowed. No other access module has
/// run yet.
fn allowed_playlist(other_policy: &str) -> Exchange {
    let policies = [&with_session("cookie"), other_policy];
    let mut exchange = Exchange::get(&policies, &link("/v/main.m3u8", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    exchange
}

/// Serves an error page in `location`, and returns the cookie that its response sets.
fn cookie_of_error_page(
    exchange: &mut Exchange,
    location: &'static TestLocation,
) -> Option<&'static str> {
    exchange.follow_error_page("/error.html");
    exchange.access(location);
    exchange.admit();
    exchange.respond(200);
    exchange.header("Set-Cookie")
}

#[test]
fn a_valid_link_is_allowed_and_its_token_is_removed() {
    let mut exchange = Exchange::get(&[&bunny("")], &link("/a", "start=10"));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    assert_eq!(exchange.server.query, "start=10");
    assert_eq!(exchange.server.target, "/a?start=10");
    assert_eq!(exchange.admit(), Admission::Continue);
    assert_eq!(exchange.lifecycle.state(), State::Admitted);
}

#[test]
fn a_refusal_is_logged_once_although_its_error_page_is_refused_too() {
    let mut exchange = Exchange::get(&[&bunny("denyCode: 404")], "/a");
    assert_eq!(exchange.access(FIRST_POLICY), Access::Refuse(404));
    assert_eq!(exchange.effects, ["log refusal missing"]);
    exchange.follow_error_page("/public/404.html");
    assert_eq!(exchange.access(NO_POLICY), Access::Refuse(404));
    assert!(exchange.effects.is_empty());
}

#[test]
fn monitor_logs_a_refusal_and_a_later_location_that_enforces_it_logs_it_again() {
    let mut exchange = Exchange::get(&[&bunny("")], "/a");
    assert_eq!(exchange.access(MONITOR), Access::Decline);
    assert_eq!(exchange.effects, ["log refusal missing"]);
    assert_eq!(exchange.access(FIRST_POLICY), Access::Refuse(403));
    assert_eq!(exchange.effects, ["log refusal missing"]);
}

#[test]
fn the_error_page_for_another_modules_refusal_gets_no_grant() {
    for is_recursive in [false, true] {
        let mut exchange = Exchange::get(&[&with_session("cookie")], &link("/v/main.m3u8", ""));
        exchange.server.has_recursive_error_pages = is_recursive;
        assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
        assert_eq!(cookie_of_error_page(&mut exchange, FIRST_POLICY), None);
        assert_eq!(exchange.lifecycle.state(), State::Rejected);
    }
}

#[test]
fn the_error_page_for_a_failure_before_the_access_phase_gets_no_grant() {
    let mut exchange = Exchange::get(&[&with_session("cookie")], &link("/v/main.m3u8", ""));
    exchange.enter(FIRST_POLICY);
    assert_eq!(cookie_of_error_page(&mut exchange, FIRST_POLICY), None);
    assert_eq!(exchange.lifecycle.state(), State::Rejected);
}

#[test]
fn an_error_page_after_admission_gets_the_grant() {
    let mut exchange = allowed_playlist(DENY);
    exchange.admit();
    assert!(cookie_of_error_page(&mut exchange, FIRST_POLICY).is_some());
}

#[test]
fn an_internal_redirect_in_the_access_phase_is_not_a_refusal() {
    let mut exchange = allowed_playlist(DENY);
    exchange.redirect_internally("/elsewhere");
    exchange.access(NO_POLICY);
    exchange.admit();
    assert_eq!(exchange.lifecycle.state(), State::Admitted);
}

#[test]
fn a_later_policys_refusal_discards_the_grant() {
    let mut exchange = allowed_playlist(DENY);
    exchange.admit();
    assert_eq!(exchange.access(SECOND_POLICY), Access::Refuse(403));
    assert_eq!(cookie_of_error_page(&mut exchange, OFF), None);
}

#[test]
fn under_satisfy_any_a_refusal_is_logged_only_if_no_module_overrules_it() {
    for is_overruled in [false, true] {
        let mut exchange = Exchange::get(&[&bunny("denyCode: 404")], "/a");
        exchange.server.satisfies_any = true;
        assert_eq!(exchange.access(FIRST_POLICY), Access::Decline);
        assert_eq!(exchange.event(Lifecycle::on_access_declined), Some(404));
        assert!(exchange.effects.is_empty());
        if is_overruled {
            assert_eq!(exchange.admit(), Admission::Continue);
            assert!(exchange.effects.is_empty());
        }
        exchange.respond(if is_overruled { 200 } else { 404 });
        assert_eq!(exchange.effects.contains(&"log refusal missing".into()), !is_overruled);
    }
}

#[test]
fn under_satisfy_any_a_refusal_that_closes_the_connection_is_logged_at_once() {
    let mut exchange = Exchange::get(&[&bunny("denyCode: 444")], "/a");
    exchange.server.satisfies_any = true;
    exchange.access(FIRST_POLICY);
    assert_eq!(exchange.event(Lifecycle::on_access_declined), Some(444));
    assert_eq!(exchange.effects, ["log refusal missing"]);
}

#[test]
fn under_satisfy_any_an_open_path_is_left_to_the_other_modules() {
    let mut exchange = Exchange::get(&[&bunny("")], "/public/a");
    exchange.server.satisfies_any = true;
    assert_eq!(exchange.access(FIRST_POLICY), Access::Decline);
    assert_eq!(exchange.event(Lifecycle::on_access_declined), None);
}

#[test]
fn a_preflight_is_answered_on_admission() {
    let open_to_preflights = "default: { algorithm: allow, methods: [OPTIONS] }";
    let mut exchange = Exchange::new("OPTIONS", &[open_to_preflights], "/a");
    assert_eq!(exchange.access(FIRST_POLICY), Access::Decline);
    assert_eq!(exchange.admit(), Admission::Respond(204));
}
