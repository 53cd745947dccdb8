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
const NEAR: usize = 64;

/// The link and the place's number in two words, the client, and then when the place was taken
/// and when it ends. The last is zero in a slot that has never been used.
type Slot = [AtomicU64; 4];

/// What a client finds.
enum Found<'z> {
    Own(&'z Slot),
    /// The first place that is free, and the slot for it.
    Free([u64; 2], &'z Slot),
    Full,
}

/// True when the client holds a place, or could take one.
pub fn has_room(main: &MainConf, wanted: &ClientSlot, now: u64) -> bool {
    let has_room = |words: &[AtomicU64]| !matches!(find(words, wanted, now), Found::Full);
    // A slot that is being written can look like another client's, so a refusal needs the lock.
    main.client_slots.as_ref().is_some_and(|zone| has_room(zone.words()) || zone.locked(has_room))
}

/// Takes a place, unless the client has one. False if there is none left.
pub fn take(main: &MainConf, wanted: &ClientSlot, now: u64) -> bool {
    let until = wanted.until.min(u32::MAX.into());
    let taken = |words: &[AtomicU64]| match find(words, wanted, now) {
        Found::Own([.., times]) => {
            let old = times.load(Relaxed);
            times.store(old.max(old >> 32 << 32 | until), Relaxed);
            true
        }
        Found::Free(key, slot @ [first, second, client, times]) => {
            if is_held(slot, now) {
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
        Found::Full => false,
    };
    let has_it =
        |words| matches!(find(words, wanted, now), Found::Own(slot) if is_held(slot, until));
    main.client_slots.as_ref().is_some_and(|zone| has_it(zone.words()) || zone.locked(taken))
}

fn find<'z>(words: &'z [AtomicU64], wanted: &ClientSlot, now: u64) -> Found<'z> {
    let (slots, mut free) = (words.as_chunks().0, None);
    for number in 0..wanted.max_clients {
        let key = key(wanted, number);
        let is_ours = |slot: &&Slot| [slot[0].load(Acquire), slot[1].load(Acquire)] == key;
        let used = near(slots, key).take_while(|slot| slot[3].load(Relaxed) != 0);
        match used.filter(is_ours).find(|slot| is_held(slot, now)) {
            Some(slot) if slot[2].load(Relaxed) == wanted.client => return Found::Own(slot),
            Some(_) => {}
            None => free = free.or(Some(key)),
        }
    }
    let Some(key) = free else { return Found::Full };
    let oldest = || near(slots, key).min_by_key(|slot| slot[3].load(Relaxed));
    let slot = near(slots, key).find(|slot| !is_held(slot, now)).or_else(oldest);
    slot.map_or(Found::Full, |slot| Found::Free(key, slot))
}

fn key(wanted: &ClientSlot, number: u16) -> [u64; 2] {
    let [head @ .., a, b, c, d] = wanted.link;
    [
        u64::from_be_bytes(head),
        u64::from(u32::from_be_bytes([a, b, c, d])) << 16 | u64::from(number),
    ]
}

/// An id is a hash, so it spreads well. The odd factor sets one link's places far apart.
fn near(slots: &[Slot], key: [u64; 2]) -> impl Iterator<Item = &Slot> {
    let spread = key[0].wrapping_add(key[1].wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let (before, after) =
        slots.split_at(((u128::from(spread) * slots.len() as u128) >> 64) as usize);
    after.iter().chain(before).take(NEAR)
}

fn is_held(slot: &Slot, now: u64) -> bool {
    now <= slot[3].load(Acquire) & u64::from(u32::MAX)
}
