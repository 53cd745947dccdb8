//! Enforces `maxClients` across all workers, by recording which client occupies each of a link's
//! client slots.
//!
//! The shared memory zone is a hash table with linear probing. Each occupied client slot has one
//! entry, keyed by the link's id and the slot's number. No entry refers to another, so any entry
//! can be evicted when the table needs room.
//!
//! Lookups are lock-free. The zone's mutex is taken only to write an entry or to confirm a refusal,
//! so a client whose slot is up to date never waits for another worker.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use signed_urls_engine::ClientSlot;

use crate::config::MainConf;
use crate::metrics::{self, Event};

/// The number of consecutive entries that are searched for a key.
const MAX_PROBES: usize = 64;

/// An entry of the hash table. Words 0 and 1 are the key, and word 2 identifies the client. Word 3
/// has the Unix time at which the slot was taken in its upper 32 bits and the expiry in its lower
/// 32 bits. Word 3 is zero in an entry that has never been used.
type Entry = [AtomicU64; 4];

/// The result of looking for a client among a link's slots.
enum Lookup<'z> {
    /// The client already occupies a slot, which is stored in this entry.
    Own(&'z Entry),
    /// The key of the link's first free slot, and the entry to store it in.
    Free([u64; 2], &'z Entry),
    /// Other clients occupy all of the link's slots.
    Full,
}

/// Returns true if the client already occupies one of the link's slots, or if one is free.
pub fn has_room(main: &MainConf, wanted: &ClientSlot, now: u64) -> bool {
    let has_room = |words: &[AtomicU64]| !matches!(find(words, wanted, now), Lookup::Full);
    // An entry that is being written can look like another client's, so a refusal is confirmed
    // under the mutex.
    main.client_slots.as_ref().is_some_and(|zone| has_room(zone.words()) || zone.locked(has_room))
}

/// Gives the client a free slot, or extends the expiry of the slot that it already occupies.
/// Returns false if other clients occupy all of the link's slots.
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
                metrics::count_event(main, Event::Eviction);
            }
            // Mark the entry as expired while it is being written, because the worker may die here.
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

/// Looks for the client among the link's slots. For a free slot it picks an inactive entry, or else
/// the oldest entry, which [`take`] then evicts.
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

/// Packs the link's 12-byte id and the slot's number into a key.
fn key(wanted: &ClientSlot, slot_number: u16) -> [u64; 2] {
    let [head @ .., a, b, c, d] = wanted.link;
    [
        u64::from_be_bytes(head),
        u64::from(u32::from_be_bytes([a, b, c, d])) << 16 | u64::from(slot_number),
    ]
}

/// Returns the entries in which `key` may be stored, in search order. A link's id is already a
/// hash. Multiplying by a large odd constant spreads the slots of one link across the table.
fn probe_sequence(entries: &[Entry], key: [u64; 2]) -> impl Iterator<Item = &Entry> {
    let hash = key[0].wrapping_add(key[1].wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let (before, after) =
        entries.split_at(((u128::from(hash) * entries.len() as u128) >> 64) as usize);
    after.iter().chain(before).take(MAX_PROBES)
}

/// Returns true if the entry has not expired at the time `now`.
fn is_active(entry: &Entry, now: u64) -> bool {
    now <= entry[3].load(Acquire) & u64::from(u32::MAX)
}
