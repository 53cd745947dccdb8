//! A hash table of records in shared memory, with quadratic probing.
//!
//! All records of a group have the same probe sequence. The sequence's first slot keeps its probe
//! length, which says how far a reader must follow it. No slot refers to another, so any record can
//! expire or be evicted, and a process may die at any instruction.
//!
//! A [`Table`] reads, and advances a record's times, without the lock. All other changes are made
//! through a [`Writer`].

pub mod layout;
mod quota;
pub mod slot;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use self::layout::{Layout, PROBE_LENGTHS, SLOTS_PER_BLOCK, checksum};
use self::slot::{Slot, group_words};
pub use self::writer::{Source, Writer};
use super::record::{Kind, Record};
use crate::token::link::LinkId;

/// The most slots that one lookup or insertion visits.
const MAX_PROBES: usize = 4096;

/// The table as it is at one time. Records that have expired by then are not found.
pub struct Table<'m> {
    pub layout: Layout<'m>,
    seed: u64,
    pub now_ms: u64,
    /// The Unix time in seconds.
    pub now: u32,
}

/// A copy of a record, with its place in the table.
#[derive(Clone, Copy)]
pub struct Entry<'m> {
    pub record: Record,
    /// True if this machine has counted a request in the record.
    pub is_local: bool,
    index: usize,
    slot: Slot<'m>,
}

impl<'m> Table<'m> {
    #[inline]
    pub fn open(words: &'m [AtomicU64], now_ms: u64) -> Option<Self> {
        let layout = Layout::of(words)?;
        let now = u32::try_from(now_ms / 1000).unwrap_or(u32::MAX);
        Some(Self { seed: layout.header.seed.load(Relaxed), layout, now_ms, now })
    }

    /// Returns the records of one kind and group.
    #[inline]
    pub fn group(&self, kind: Kind, group: LinkId) -> impl Iterator<Item = Entry<'m>> {
        let home = self.home(kind, group);
        let slots = self.probe_sequence(home).take(self.probe_length(home));
        slots
            .filter(move |&index| self.slot(index).is_some_and(|slot| slot.may_be_in(group)))
            .filter_map(|index| self.entry(index))
            .filter(move |entry| (entry.record.kind, entry.record.group) == (kind, group))
    }

    pub fn get(&self, kind: Kind, group: LinkId, member: u64) -> Option<Entry<'m>> {
        self.group(kind, group).find(|entry| entry.record.member == member)
    }

    /// Returns the record in the slot at `index`, unless it has expired.
    #[inline]
    pub fn entry(&self, index: usize) -> Option<Entry<'m>> {
        let slot = self.slot(index)?;
        let (record, is_local) = slot.read().filter(|(record, _)| !record.has_ended(self.now))?;
        Some(Entry { record, is_local, index, slot })
    }

    /// Returns all records from the slot at `index` on.
    pub fn entries_from(&self, index: usize) -> impl Iterator<Item = Entry<'m>> {
        (index..self.layout.slot_count).filter_map(|index| self.entry(index))
    }

    /// Records a request at the present time, and extends the record to `expires`. Returns false if
    /// another process has changed the record since it was read.
    #[inline]
    pub fn touch(&self, entry: &Entry, expires: u32) -> bool {
        let old = &entry.record;
        let new = Record {
            updated: old.updated.max(self.now),
            expires: old.expires.max(expires),
            ..*old
        };
        let is_current = new == *old || entry.slot.replace_times(old, &new);
        if is_current && !entry.is_local {
            entry.slot.set_local();
        }
        is_current
    }

    /// Returns true if a record that is touched now is due to be sent to the other machines again,
    /// which is three times in each `idle_timeout`.
    #[inline]
    pub fn is_heartbeat_due(&self, record: &Record, idle_timeout: u32) -> bool {
        // The offset keeps the records from all being due in the same second.
        let offset = record.start_ms() % 1000;
        let period = |time: u32| (u64::from(time) + offset) / u64::from(idle_timeout / 3).max(1);
        period(self.now) > period(record.updated)
    }

    /// Has `sync` send the record to the other machines.
    pub fn mark_changed(&self, entry: &Entry) {
        if let Some(word) = self.layout.changed.get(entry.index / 64) {
            word.fetch_or(1 << (entry.index % 64), Release);
        }
    }

    /// Returns the records that are marked as changed. It clears the marks of 64 slots at a time, as
    /// it reaches them.
    pub fn take_changed(&self) -> impl Iterator<Item = impl Iterator<Item = Entry<'m>>> {
        let marked = self.layout.changed.iter().enumerate().filter(|(_, it)| it.load(Relaxed) != 0);
        marked.map(move |(number, word)| {
            let bits = word.swap(0, AcqRel);
            (0..64)
                .filter(move |bit| bits >> bit & 1 == 1)
                .filter_map(move |bit| self.entry(number * 64 + bit))
        })
    }

    #[inline]
    pub fn slot(&self, index: usize) -> Option<Slot<'m>> {
        let block = self.layout.blocks.get(index / SLOTS_PER_BLOCK)?;
        block.as_chunks().0.get(index % SLOTS_PER_BLOCK).map(Slot)
    }

    /// Returns the index of the slot at which a group's probe sequence starts.
    #[inline]
    fn home(&self, kind: Kind, group: LinkId) -> usize {
        let (head, tail) = group_words(group);
        let hash = checksum([head ^ self.seed, tail.into(), kind as u64, self.seed]);
        ((u128::from(hash) * self.layout.slot_count as u128) >> 64) as usize
    }

    /// Returns the indexes `home + 0, 1, 3, 6, 10…`. Because the number of slots is prime, they are
    /// all different for half of that number.
    #[inline]
    fn probe_sequence(&self, home: usize) -> impl Iterator<Item = usize> + use<> {
        let slot_count = self.layout.slot_count;
        (0..MAX_PROBES.min(slot_count / 2)).scan(home, move |index, step| {
            *index += step;
            *index -= if *index >= slot_count { slot_count } else { 0 };
            Some(*index)
        })
    }

    #[inline]
    fn probe_length(&self, home: usize) -> usize {
        self.probe_length_field(home)
            .map_or(0, |(word, shift)| usize::from((word.load(Acquire) >> shift) as u16))
    }

    /// Returns the word that has the 16 bits of a slot's probe length, and their position in it.
    #[inline]
    fn probe_length_field(&self, home: usize) -> Option<(&'m AtomicU64, usize)> {
        let (block, slot) =
            (self.layout.blocks.get(home / SLOTS_PER_BLOCK)?, home % SLOTS_PER_BLOCK);
        Some((block.get(PROBE_LENGTHS + slot / 4)?, slot % 4 * 16))
    }
}

impl Entry<'_> {
    pub fn index(&self) -> usize {
        self.index
    }
}
