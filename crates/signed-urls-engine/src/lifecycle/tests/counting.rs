//! When a request is counted, and when its use is given back.

use std::rc::Rc;

use super::*;

const ONE_USE: &str = "maxUses: 1, resumeWindow: 0";

/// Returns a request for the same link as `first`, to the same server.
fn another(first: &Exchange) -> Exchange {
    let mut exchange = Exchange::get(&[&bunny(ONE_USE)], first.server.original_request_uri);
    exchange.server.counts = Rc::clone(&first.server.counts);
    exchange
}

fn admitted(method: &'static str) -> Exchange {
    let policy = bunny(ONE_USE);
    let mut exchange = Exchange::new(method, &[&policy, &policy], &link("/a", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    assert_eq!(exchange.admit(), Admission::Continue);
    exchange
}

fn is_used_up(first: &Exchange) -> bool {
    another(first).access(FIRST_POLICY) == Access::Refuse(403)
}

fn end(exchange: &mut Exchange, status: usize, has_sent_headers: bool) {
    exchange.event(|request, server, effects| {
        request.on_done(server, effects, status, has_sent_headers)
    });
}

#[test]
fn a_request_is_counted_only_on_admission() {
    let mut exchange = Exchange::get(&[&bunny(ONE_USE)], &link("/a", ""));
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    assert!(!is_used_up(&exchange));
    assert_eq!(exchange.admit(), Admission::Continue);
    assert_eq!(exchange.effects, ["report the end"]);
    assert!(is_used_up(&exchange));
}

#[test]
fn a_request_that_loses_the_race_for_the_last_use_is_refused_unless_it_is_monitored() {
    for (location, admission) in
        [(FIRST_POLICY, Admission::Refuse(403)), (MONITOR, Admission::Continue)]
    {
        let mut loser = Exchange::get(&[&bunny(ONE_USE)], &link("/a", ""));
        let mut winner = another(&loser);
        assert_eq!([loser.access(location), winner.access(location)], [Access::Allow; 2]);
        assert_eq!(winner.admit(), Admission::Continue);
        assert_eq!(loser.admit(), admission);
        assert_eq!(loser.effects, ["log refusal used_up"]);
        assert_eq!(status(&loser), Some(Status::UsedUp));
    }
}

#[test]
fn an_internal_redirect_needs_no_second_use_even_under_another_policy() {
    let mut exchange = admitted("GET");
    for location in [FIRST_POLICY, SECOND_POLICY] {
        exchange.redirect_internally("/b");
        assert_eq!(exchange.access(location), Access::Allow);
        assert_eq!(exchange.admit(), Admission::Continue);
    }
    exchange.respond(404);
    assert!(!is_used_up(&exchange));
}

#[test]
fn a_use_is_given_back_before_the_headers_of_a_failure_are_sent() {
    for (status, is_spent) in
        [(200, true), (206, true), (302, true), (304, false), (404, false), (502, false)]
    {
        let mut exchange = admitted("GET");
        exchange.respond(status);
        assert_eq!(is_used_up(&exchange), is_spent, "{status}");
    }
}

#[test]
fn a_use_is_given_back_if_a_later_filter_replaces_the_response() {
    let mut exchange = admitted("GET");
    exchange.respond(200);
    exchange.respond(416);
    assert!(!is_used_up(&exchange));
}

#[test]
fn a_use_stays_spent_once_its_headers_are_sent_whatever_the_log_shows() {
    let mut exchange = admitted("GET");
    exchange.respond(200);
    exchange.event(Lifecycle::on_headers_sent);
    end(&mut exchange, 499, true);
    assert!(is_used_up(&exchange));
}

#[test]
fn an_upload_that_has_reached_the_upstream_is_spent_however_the_request_ends() {
    for (method, has_acted, is_spent) in
        [("GET", true, false), ("PUT", false, false), ("PUT", true, true)]
    {
        let [mut left, mut failed] = [admitted(method), admitted(method)];
        left.server.upstream_may_have_acted = has_acted;
        end(&mut left, 499, false);
        assert_eq!(is_used_up(&left), is_spent, "{method} {has_acted}");
        failed.server.upstream_may_have_acted = has_acted;
        failed.respond(400);
        assert_eq!(is_used_up(&failed), is_spent, "{method} {has_acted}");
    }
}
