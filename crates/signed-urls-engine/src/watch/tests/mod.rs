//! Tests with real files, and with simulated workers and time. No file system events are sent.

mod server;

use std::sync::atomic::Ordering::Relaxed;

use self::server::{ONE_KEY, Server, TENANTS};
use crate::wire::status::Status::{BadSignature, Denied, Valid};

const TWO_KEYS: &str =
    "default: { algorithm: cloudflare, keys: [{ secretFile: key }, { secretFile: other }] }";

fn with_one_key() -> Server {
    Server::start(&[("policy.yaml", ONE_KEY), ("key", "first-secret")])
}

fn with_tenants() -> Server {
    Server::start(&[("policy.yaml", TENANTS), ("keys/a", "secret-of-a"), ("keys/b", "secret-of-b")])
}

#[test]
fn a_file_is_taken_once_it_has_been_unchanged_for_a_second() {
    let mut server = with_one_key();
    for part in ["s", "second", "second-sec", "second-secret"] {
        server.write("key", part);
        server.run_for(900);
        assert_eq!(server.statuses("a", "first-secret"), [Valid; 2], "{part}");
    }
    server.run_for(500);
    assert_eq!(server.statuses("a", "first-secret"), [BadSignature; 2]);
    assert_eq!(server.statuses("a", "second-secret"), [Valid; 2]);
    assert_eq!(server.take_log(), ["published"]);
}

#[test]
fn files_that_change_together_are_taken_together() {
    let mut server =
        Server::start(&[("policy.yaml", TWO_KEYS), ("key", "secret-two"), ("other", "secret-one")]);
    server.write("key", "secret-three");
    server.run_for(300);
    server.write("other", "secret-two");
    for _ in 0..20 {
        server.run_for(100);
        assert_eq!(server.statuses("a", "secret-two"), [Valid; 2]);
    }
    assert_eq!(server.take_log(), ["published"]);
}

#[test]
fn a_file_that_keeps_changing_does_not_hold_back_another() {
    let mut server = with_tenants();
    server.remove("keys/a");
    for round in 0..10 {
        server.write("keys/b", &"b".repeat(10 + round));
        server.run_for(200);
    }
    assert_eq!(server.statuses("a", "secret-of-a"), [Denied; 2]);
    assert_eq!(server.statuses("b", "secret-of-b"), [Valid; 2]);
}

#[test]
fn a_file_that_keeps_changing_is_reported_once() {
    let mut server = with_tenants();
    for _ in 0..30 {
        server.write("keys/a", "second-of-a");
        server.run_for(800);
    }
    assert_eq!(server.take_log(), ["a is unsettled"]);
    assert_eq!(server.statuses("a", "secret-of-a"), [Valid; 2]);
}

#[test]
fn saving_the_same_content_publishes_nothing() {
    let mut server = with_one_key();
    server.remove("key");
    server.run_for(500);
    server.write("key", "first-secret");
    server.run_for(3000);
    assert_eq!(server.take_log(), [""; 0]);
}

#[test]
fn a_policy_may_name_a_new_file() {
    let mut server = with_one_key();
    server.write("other", "second-secret");
    server.write("policy.yaml", TWO_KEYS);
    server.run_for(3000);
    assert_eq!(server.statuses("a", "second-secret"), [Valid; 2]);
    assert_eq!(server.take_log(), ["published"]);
}

#[test]
fn a_faulty_version_is_repaired_by_the_file_that_it_lacks() {
    let mut server = with_one_key();
    server.write("policy.yaml", TWO_KEYS);
    server.run_for(3000);
    assert!(matches!(&server.take_log()[..], [line] if line.contains("other: no such file")));
    server.write("other", "second-secret");
    server.run_for(2000);
    assert_eq!(server.statuses("a", "second-secret"), [Valid; 2]);
    assert_eq!(server.take_log(), ["published", "repaired"]);
}

#[test]
fn a_fault_is_reported_once_even_if_another_worker_takes_over() {
    let mut server = with_one_key();
    server.write("key", "");
    server.run_for(2000);
    server.replace_leader(false);
    server.run_for(2000);
    assert!(matches!(&server.take_log()[..], [line] if line.ends_with("is empty; lost: 1")));
    assert_eq!(server.statuses("a", "first-secret"), [Valid; 2]);
    assert!(server.leader().has_fault());
}

#[test]
fn a_new_worker_gets_the_last_good_version_and_not_the_one_that_it_inherits() {
    let mut server = with_one_key();
    server.write("key", "second-secret");
    server.run_for(2000);
    server.write("policy.yaml", "default: [");
    server.run_for(2000);
    server.replace_leader(false);
    assert_eq!(server.statuses("a", "first-secret"), [Denied, BadSignature]);
    server.run_for(100);
    assert_eq!(server.statuses("a", "first-secret"), [BadSignature; 2]);
    assert_eq!(server.statuses("a", "second-secret"), [Valid; 2]);
}

#[test]
fn a_file_that_is_being_written_at_a_takeover_keeps_its_published_content() {
    let mut server = with_tenants();
    server.write("keys/a", "second-of-a");
    server.remove("keys/b");
    server.run_for(3000);
    server.replace_leader(false);
    server.write("keys/c", "secret-of-c");
    for round in 0..10 {
        server.write("keys/a", &"a".repeat(10 + round));
        server.run_for(200);
    }
    assert_eq!(server.statuses("c", "secret-of-c"), [Valid; 2]);
    assert_eq!(server.statuses("a", "second-of-a"), [Valid; 2]);
    assert_eq!(server.statuses("b", "secret-of-b"), [Denied; 2]);
}

#[test]
fn after_a_gap_a_new_worker_refuses_until_the_files_are_good() {
    let mut server = with_one_key();
    server.write("key", "second-secret");
    server.write("policy.yaml", "default: [");
    server.replace_leader(true);
    for _ in 0..30 {
        server.run_for(100);
        assert_eq!(server.statuses("a", "first-secret")[0], Denied);
    }
    assert!(server.leader().is_up_to_date(), "the worker need not wait any longer");
    server.write("policy.yaml", ONE_KEY);
    server.run_for(2000);
    assert_eq!(server.statuses("a", "first-secret"), [BadSignature; 2]);
    assert_eq!(server.take_log()[1..], ["suspended", "published", "repaired", "resumed"]);
}

#[test]
fn after_a_gap_a_key_that_was_just_withdrawn_is_never_accepted() {
    let mut server = with_tenants();
    server.remove("keys/a");
    server.replace_leader(true);
    for _ in 0..20 {
        server.run_for(100);
        assert_eq!(server.statuses("a", "secret-of-a")[0], Denied);
    }
    assert_eq!(server.statuses("b", "secret-of-b"), [Valid; 2]);
}

#[test]
fn after_a_gap_a_key_file_that_never_settles_costs_only_its_key() {
    let mut server = with_tenants();
    server.write("keys/a", "a");
    server.replace_leader(true);
    for round in 0..10 {
        server.write("keys/a", &"a".repeat(10 + round));
        server.run_for(400);
        assert_eq!(server.statuses("a", "secret-of-a")[0], Denied);
    }
    assert_eq!(server.statuses("b", "secret-of-b"), [Valid; 2]);
    assert!(server.take_log()[0].contains("keys/a is not used: cannot read it: it keeps changing"));
    server.run_for(1500);
    assert_eq!(server.statuses("a", &"a".repeat(19)), [Valid; 2]);
}

#[test]
fn without_a_gap_a_key_file_that_never_settles_keeps_its_key() {
    let mut server = with_tenants();
    server.write("keys/a", "a");
    server.replace_leader(false);
    for round in 0..10 {
        server.write("keys/a", &"a".repeat(10 + round));
        server.run_for(400);
        assert_eq!(server.statuses("a", "secret-of-a"), [Valid; 2]);
    }
}

#[test]
fn a_takeover_does_not_restart_the_wait_for_a_deletion() {
    let mut server = with_tenants();
    server.remove("keys/a");
    server.run_for(700);
    server.replace_leader(false);
    server.run_for(500);
    assert_eq!(server.statuses("a", "secret-of-a"), [Denied; 2]);
}

#[test]
fn a_change_of_key_files_shares_the_rules() {
    let mut server = with_tenants();
    let old = server.leader().current();
    server.write("keys/c", "secret-of-c");
    server.run_for(2000);
    assert_eq!(server.statuses("c", "secret-of-c"), [Valid; 2]);
    let new = server.leader().current();
    assert!(std::sync::Arc::ptr_eq(&old.policy().rule_set, &new.policy().rule_set));
}

#[test]
fn the_key_that_a_seventeenth_pushes_out_is_reported() {
    let mut server = with_tenants();
    (10..26).for_each(|number| server.write(&format!("keys/a__{number}"), "another-secret"));
    server.run_for(2000);
    assert!(server.take_log()[0].contains("policy.yaml:2: default.keyDirectory: "));
    assert_eq!(server.leader().current().policy().faulty_key_file_count(), 1);
}

#[test]
fn key_files_are_followed_while_the_policy_is_faulty() {
    let mut server = with_tenants();
    server.write("policy.yaml", "default: [");
    server.run_for(2000);
    server.remove("keys/a");
    server.run_for(2000);
    assert_eq!(server.statuses("a", "secret-of-a"), [Denied; 2]);
    assert_eq!(server.statuses("b", "secret-of-b"), [Valid; 2]);
    assert_eq!(server.take_log()[1..], ["published"]);
    assert!(server.leader().has_fault());
}

#[test]
fn an_edit_in_place_is_found_without_events() {
    let mut server = with_tenants();
    server.write("keys/a", "another-secret-of-a");
    server.run_for(2500);
    assert_eq!(server.statuses("a", "another-secret-of-a"), [Valid; 2]);
}

#[test]
fn a_directory_that_vanishes_withdraws_nothing_until_it_returns() {
    let mut server = with_tenants();
    server.remove("keys");
    server.run_for(3000);
    assert_eq!(server.statuses("a", "secret-of-a"), [Valid; 2]);
    assert!(matches!(&server.take_log()[..], [line] if line.contains("keys: no such file")));
    server.write("keys/b", "secret-of-b");
    for _ in 0..20 {
        server.run_for(100);
        assert_eq!(server.statuses("b", "secret-of-b"), [Valid; 2]);
    }
    assert_eq!(server.statuses("a", "secret-of-a"), [Denied; 2]);
    assert!(!server.leader().has_fault());
}

#[test]
fn a_faulty_key_file_is_reported_once() {
    let mut server = with_tenants();
    server.write("keys/a~", "secret-of-a");
    server.run_for(2000);
    server.write("keys/a__2", "second-of-a");
    server.run_for(2000);
    let log = server.take_log();
    assert!(log[0].contains("a~ is not used") && log[1..] == ["published"], "{log:?}");
    assert_eq!(server.leader().current().policy().faulty_key_file_count(), 1);
}

#[test]
fn a_version_is_published_once_there_is_memory_again() {
    let mut server = with_one_key();
    server.memory.is_exhausted.store(true, Relaxed);
    server.write("key", "second-secret");
    server.run_for(3000);
    assert!(matches!(&server.take_log()[..], [line] if line.contains("no shared memory")));
    server.memory.is_exhausted.store(false, Relaxed);
    server.run_for(1100);
    assert_eq!(server.statuses("a", "second-secret"), [Valid; 2]);
}

#[test]
fn a_request_keeps_its_version_and_the_last_request_does_not_free_it() {
    let mut server = with_one_key();
    let in_request = server.leader().current();
    let weak = std::sync::Arc::downgrade(&in_request);
    server.write("key", "second-secret");
    server.run_for(2000);
    assert_eq!(server::status(in_request.policy(), "a", "first-secret"), Valid);
    drop(in_request);
    assert_eq!(weak.strong_count(), 1);
    server.run_for(100);
    assert_eq!(weak.strong_count(), 0);
}
