//! One slot of the table, which readers use without the lock.
//!
//! | Word | Content, from the high bits down |
//! | --- | --- |
//! | 0 | The first 8 bytes of the group. |
//! | 1 | Its last 4 bytes, a checksum of 16 bits, the kind in 8, and [`LOCAL`]. |
//! | 2 | The member. |
//! | 3 | The value. |
//! | 4 | The times `updated` and `expires`. The word is zero in an empty slot. |
//! | 5 | The owner's viewer and tenant. |
//!
//! A writer empties the slot first and stores the times last, so a process that dies in between
//! leaves an empty slot. A reader checks that the times did not change while it read the rest.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use super::layout::checksum;
use crate::counts::record::{Kind, Owner, Record, from_halves, halves};
use crate::token::link::LinkId;

pub const SLOT_WORDS: usize = 6;

/// The bit that is set once this machine has counted a request in the record.
const LOCAL: u64 = 1;
/// How often a reader tries again. A record's times have whole seconds, so they seldom change
/// twice during one read.
const READ_ATTEMPTS: usize = 4;

#[derive(Clone, Copy)]
pub struct Slot<'m>(pub &'m [AtomicU64; SLOT_WORDS]);

impl Slot<'_> {
    /// Returns false if the slot's record is certainly not in `group`. This reads only one word.
    #[inline]
    pub fn may_be_in(self, group: LinkId) -> bool {
        self.0[0].load(Relaxed) == group_words(group).0
    }

    /// Returns the slot's record, even an expired one, and whether it is local.
    #[inline]
    pub fn read(self) -> Option<(Record, bool)> {
        let words = (0..READ_ATTEMPTS).find_map(|_| {
            let times = self.0[4].load(Acquire);
            let words = self.0.each_ref().map(|word| word.load(Relaxed));
            fence(Acquire);
            (words[4] == times && self.0[4].load(Relaxed) == times).then_some(words)
        })?;
        let [head, tail, member, value, times, owner] = words;
        let ((updated, expires), (viewer, tenant)) = (halves(times), halves(owner));
        let group = (u128::from(head) << 64 | u128::from(tail)).to_be_bytes();
        let record = Record {
            kind: Kind::from_number((tail >> 8) as u8).filter(|_| times != 0)?,
            group: LinkId(*group.first_chunk()?),
            member,
            value,
            updated,
            expires,
            owner: Owner { viewer, tenant },
        };
        Some((record, tail & LOCAL != 0))
    }

    /// Returns true if the slot is empty, or its record's checksum is right. Without the lock, a
    /// slot that is being written may look damaged.
    pub fn is_intact(self) -> bool {
        let word = |index: usize| self.0.get(index).map_or(0, |word| word.load(Acquire));
        word(4) == 0
            || self.read().is_some_and(|(record, _)| encode(&record)[1] == word(1) & !LOCAL)
    }

    /// Replaces the slot's content. The caller must have the lock.
    pub fn write(self, record: &Record, is_local: bool) {
        self.clear();
        fence(Release);
        let [head, tail, member, value, times, owner] = encode(record);
        self.0[0].store(head, Relaxed);
        self.0[1].store(tail | u64::from(is_local), Relaxed);
        self.0[2].store(member, Relaxed);
        self.0[3].store(value, Relaxed);
        self.0[5].store(owner, Relaxed);
        self.0[4].store(times, Release);
    }

    /// Empties the slot. The caller must have the lock.
    pub fn clear(self) {
        self.0[4].store(0, Release);
    }

    /// Stores a new version of the slot's record, but never moves a time back, because
    /// [`Slot::replace_times`] may have advanced it meanwhile. The caller must have the lock.
    pub fn update(self, record: &Record) {
        // The times come first. A `Download` with its new value and its old times would look closed.
        let _ = self.0[4].fetch_update(Release, Relaxed, |times| {
            let (updated, expires) = halves(times);
            Some(from_halves(updated.max(record.updated), expires.max(record.expires)))
        });
        self.0[3].store(record.value, Release);
    }

    /// Gives the record the times of `new` without the lock. Returns false if it no longer has those
    /// of `old`.
    #[inline]
    pub fn replace_times(self, old: &Record, new: &Record) -> bool {
        let [old, new] = [old, new].map(|record| from_halves(record.updated, record.expires));
        self.0[4].compare_exchange(old, new, Release, Relaxed).is_ok()
    }

    pub fn set_local(self) {
        self.0[1].fetch_or(LOCAL, Relaxed);
    }
}

/// Returns the first 8 bytes of a group, and its last 4.
#[inline]
pub fn group_words(group: LinkId) -> (u64, u32) {
    let [head @ .., a, b, c, d] = group.0;
    (u64::from_be_bytes(head), u32::from_be_bytes([a, b, c, d]))
}

/// Returns a record's words. The checksum covers those that never change.
fn encode(record: &Record) -> [u64; SLOT_WORDS] {
    let (head, tail) = group_words(record.group);
    let tail = from_halves(tail, (record.kind as u32) << 8);
    let owner = from_halves(record.owner.viewer, record.owner.tenant);
    let sum = checksum([head, tail, record.member, owner]) & 0xFFFF;
    let times = from_halves(record.updated, record.expires);
    [head, tail | sum << 16, record.member, record.value, times, owner]
}
