//! Tests of what happens when the table fills up, or its memory is overwritten.

use std::sync::atomic::Ordering::Relaxed;

use crate::counts::testing::{TestStore, download, request, stream};
use crate::counts::{ClientLimit, CountedRequest};
use crate::token::link::Viewer;
use crate::token::tenant::Tenant;
use crate::wire::reason::Reason;
use crate::wire::tenant::TenantName;

fn from(link: u32, client: u64) -> CountedRequest<'static> {
    CountedRequest {
        clients: Some(ClientLimit { max: 1, client: Some(client), idle_timeout: None }),
        ..request(link)
    }
}

fn of_viewer(name: &'static str, request: CountedRequest<'static>) -> CountedRequest<'static> {
    CountedRequest { viewer: Viewer::new(name.as_bytes()), ..request }
}

fn of_tenant(name: &'static str, request: CountedRequest<'static>) -> CountedRequest<'static> {
    let name = TenantName::parse(name.as_bytes()).ok();
    CountedRequest { tenant: Tenant { name, keys: &[] }, ..request }
}

#[test]
fn a_megabyte_keeps_16_000_addresses() {
    let store = TestStore::new();
    (0..16_000).for_each(|link| assert_eq!(store.serve(&from(link, 1)), Ok(())));
    // The seed is random, and one run in a thousand has an eviction.
    assert!(store.evictions.get() <= 2);
}

#[test]
fn a_full_table_refuses_new_uses_and_forgets_none() {
    let store = TestStore::with_size(64 << 10);
    let results = Vec::from_iter((0..2000).map(|link| store.serve(&download(link, 1, 1))));
    assert_eq!(results.last(), Some(&Err(Reason::ZoneFull)));
    assert_eq!(store.serve(&from(5000, 1)), Err(Reason::ZoneFull));
    let served = Vec::from_iter((0..).zip(results).filter(|(_, result)| result.is_ok()));
    assert!(served.len() * 2 > store.counts().capacity() * 9 / 10);
    assert!(
        served.iter().all(|&(link, _)| store.serve(&download(link, 2, 1)) == Err(Reason::UsedUp))
    );
}

#[test]
fn a_use_takes_the_place_of_an_address_when_the_table_is_full() {
    let store = TestStore::with_size(64 << 10);
    (0..5000).for_each(|link| assert_eq!(store.serve(&from(link, 1)), Ok(())));
    assert!(store.evictions.get() > 3000);
    assert_eq!(store.serve(&download(5000, 1, 1)), Ok(()));
}

#[test]
fn the_uses_of_one_viewer_or_tenant_take_at_most_a_quarter_until_they_expire() {
    for owned_by in [of_viewer, of_tenant] {
        let store = TestStore::new();
        let serve = |link| store.serve(&owned_by("a", download(link, 1, 1)));
        let (served, quarter) =
            ((0..).take_while(|&link| serve(link).is_ok()).count(), store.counts().capacity() / 4);
        assert!((quarter - 50..=quarter).contains(&(served * 2)), "{served} {quarter}");
        assert_eq!(serve(99_999), Err(Reason::ZoneQuotaReached));
        assert_eq!(store.serve(&owned_by("b", download(99_998, 1, 1))), Ok(()));
        store.wait(TestStore::LINK_LIFETIME + 2);
        let later = CountedRequest { until: u32::MAX, ..owned_by("a", download(99_997, 1, 1)) };
        assert_eq!(store.serve(&later), Ok(()));
    }
}

#[test]
fn a_flood_of_one_tenants_addresses_evicts_only_its_own() {
    let store = TestStore::new();
    (0..1000).for_each(|link| assert_eq!(store.serve(&of_tenant("a", from(link, 1))), Ok(())));
    store.wait(1);
    (0..50_000).for_each(|link| assert_eq!(store.serve(&of_tenant("b", from(link, 1))), Ok(())));
    assert!((0..1000).all(|link| store.serve(&of_tenant("a", from(link, 2))).is_err()));
}

#[test]
fn one_viewer_leaves_room_for_the_other_viewers_of_its_tenant() {
    let store = TestStore::new();
    let serve = |viewer, request| store.serve(&of_tenant("t", of_viewer(viewer, request)));
    let served = (0..).take_while(|&link| serve("a", download(link, 1, 1)).is_ok()).count();
    assert!(served * 2 <= store.counts().capacity() / 16);
    assert_eq!(serve("b", download(99_999, 1, 1)), Ok(()));

    (100_000..100_500).for_each(|link| assert_eq!(serve("b", from(link, 1)), Ok(())));
    store.wait(1);
    (0..50_000).for_each(|link| assert_eq!(serve("a", from(link, 1)), Ok(())));
    assert!((100_000..100_500).all(|link| serve("b", from(link, 2)).is_err()));
}

#[test]
fn no_content_of_the_memory_causes_a_panic() {
    let store = TestStore::with_size(32 << 10);
    let mut random = 1_u64;
    for round in 0..20_000 {
        let _ = [from(round % 50, 1), stream(round % 50, 2), download(round % 50, 1, 9)]
            .map(|request| store.serve(&request));
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let value = [random, u64::MAX, 0][round as usize % 3];
        store.words[4 + (random >> 33) as usize % (store.words.len() - 4)].store(value, Relaxed);
    }
    assert!(store.counts().records_from(0).count() <= store.counts().capacity());
}
