//! Who holds each link's places under `maxClients`, over all workers.
//!
//! A link's first place, its second and so on each have a slot in the zone, near where the id and
//! that number say. No slot refers to another, so any can go when room is needed.
//!
//! Only a writer takes the zone's lock, so a client that has its place never waits for a worker.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use signed_urls_engine::ClientSlot;

use crate::config::MainConf;
use crate::metrics::{self, Event};

/// How many slots in a row a place may be in.
const MAX_PROBES: usize = 64;

/// The link and the place's number in two words, the client, and then when the place was taken
/// and when it ends. The last is zero in a slot that has never been used.
type Entry = [AtomicU64; 4];

/// What a client finds.
enum Lookup<'z> {
    Own(&'z Entry),
    /// The first place that is free, and the slot for it.
    Free([u64; 2], &'z Entry),
    Full,
}

/// True when the client holds a place, or could take one.
pub fn has_room(main: &MainConf, wanted: &ClientSlot, now: u64) -> bool {
    let has_room = |words: &[AtomicU64]| !matches!(find(words, wanted, now), Lookup::Full);
    // A slot that is being written can look like another client's, so a refusal needs the lock.
    main.client_slots.as_ref().is_some_and(|zone| has_room(zone.words()) || zone.locked(has_room))
}

/// Takes a place, unless the client has one. False if there is none left.
pub fn take(main: &MainConf, wanted: &ClientSlot, now: u64) -> bool {
    let until = wanted.until.min(u32::MAX.into());
    let take_locked = |words: &[AtomicU64]| match find(words, wanted, now) {
        Lookup::Own([.., times]) => {
            let old = times.load(Relaxed);
            times.store(old.max(old >> 32 << 32 | until), Relaxed);
            true
        }
        Lookup::Free(key, entry @ [first, second, client, times]) => {
            if is_active(entry, now) {
                metrics::note(main, Event::Eviction);
            }
            // Over, until it is whole: the worker may die here.
            times.store(1, Release);
            for (word, value) in [(first, key[0]), (second, key[1]), (client, wanted.client)] {
                word.store(value, Release);
            }
            times.store(now << 32 | until, Release);
            true
        }
        Lookup::Full => false,
    };
    let is_up_to_date =
        |words| matches!(find(words, wanted, now), Lookup::Own(entry) if is_active(entry, until));
    main.client_slots
        .as_ref()
        .is_some_and(|zone| is_up_to_date(zone.words()) || zone.locked(take_locked))
}

fn find<'z>(words: &'z [AtomicU64], wanted: &ClientSlot, now: u64) -> Lookup<'z> {
    let (entries, mut free_key) = (words.as_chunks().0, None);
    for slot_number in 0..wanted.max_clients {
        let key = key(wanted, slot_number);
        let has_key = |entry: &&Entry| [entry[0].load(Acquire), entry[1].load(Acquire)] == key;
        let used = probe_sequence(entries, key).take_while(|entry| entry[3].load(Relaxed) != 0);
        match used.filter(has_key).find(|entry| is_active(entry, now)) {
            Some(entry) if entry[2].load(Relaxed) == wanted.client => return Lookup::Own(entry),
            Some(_) => {}
            None => free_key = free_key.or(Some(key)),
        }
    }
    let Some(key) = free_key else { return Lookup::Full };
    let oldest = || probe_sequence(entries, key).min_by_key(|entry| entry[3].load(Relaxed));
    let entry = probe_sequence(entries, key).find(|entry| !is_active(entry, now)).or_else(oldest);
    entry.map_or(Lookup::Full, |entry| Lookup::Free(key, entry))
}

fn key(wanted: &ClientSlot, slot_number: u16) -> [u64; 2] {
    let [head @ .., a, b, c, d] = wanted.link;
    [
        u64::from_be_bytes(head),
        u64::from(u32::from_be_bytes([a, b, c, d])) << 16 | u64::from(slot_number),
    ]
}

/// An id is a hash, so it spreads well. The odd factor sets one link's places far apart.
fn probe_sequence(entries: &[Entry], key: [u64; 2]) -> impl Iterator<Item = &Entry> {
    let hash = key[0].wrapping_add(key[1].wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let (before, after) =
        entries.split_at(((u128::from(hash) * entries.len() as u128) >> 64) as usize);
    after.iter().chain(before).take(MAX_PROBES)
}

fn is_active(entry: &Entry, now: u64) -> bool {
    now <= entry[3].load(Acquire) & u64::from(u32::MAX)
}
