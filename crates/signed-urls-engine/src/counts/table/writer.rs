//! The changes to the table that need the lock: adding, updating and removing records.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::quota::QuotaReached;
use super::{Entry, Table};
use crate::counts::record::{Kind, Record};
use crate::wire::reason::{CheckResult, Reason};

/// How many slots are searched for room for the first record of a group. With three quarters of the
/// table in use, all of them are taken once in a hundred million times.
const BASE_PROBES: usize = 64;
/// How many more slots are searched for each record that the group has already.
const PROBES_PER_MEMBER: usize = 8;
/// How many slots are searched for expired records before a use is refused by its quota.
const SWEEP_SLOTS: usize = 1024;

/// The table, while its lock is held.
pub struct Writer<'t, 'm> {
    table: &'t Table<'m>,
    on_eviction: &'t dyn Fn(),
}

/// Where a new record comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// A request to this machine. A use must then be within its quota.
    Request,
    /// Another machine or another table, where the request has been admitted already.
    Copy { is_local: bool },
}

impl<'t, 'm> Writer<'t, 'm> {
    /// The caller must have the lock for as long as it uses the result.
    pub fn new(table: &'t Table<'m>, on_eviction: &'t dyn Fn()) -> Self {
        Self { table, on_eviction }
    }

    /// Adds a record whose key is not in the table. If there is no free slot, it evicts an address
    /// or a stream, but never a use.
    pub fn insert(&self, record: &Record, source: Source) -> CheckResult<Entry<'m>> {
        let table = self.table;
        let has_reached_quota = || table.quota_reached(record) != QuotaReached::Neither;
        if record.kind.is_use() && source == Source::Request && has_reached_quota() {
            self.sweep();
            if has_reached_quota() {
                return Err(Reason::ZoneQuotaReached);
            }
        }
        let (member_count, last_member) =
            table.group(record.kind, record.group).fold((0, None), |(n, _), it| (n + 1, Some(it)));
        let home = table.home(record.kind, record.group);
        let (probe, index) = self.find_room(record, home, member_count).ok_or(Reason::ZoneFull)?;
        let slot = table.slot(index).ok_or(Reason::ZoneFull)?;
        self.free(index);
        // The probe length comes first, so that no record is ever beyond it.
        self.set_probe_length(home, self.needed_probe_length(home).max(probe + 1));
        let is_local = matches!(source, Source::Request | Source::Copy { is_local: true });
        slot.write(record, is_local);
        table.count_for_quota(record, 1);
        // A client or stream that is alone in its group has no heartbeat, so the other machines may
        // have forgotten it. From now on it can make a difference to them.
        if let (1, Some(other), Kind::Client | Kind::Playback) =
            (member_count, last_member, record.kind)
            && other.is_local
        {
            table.mark_changed(&other);
        }
        Ok(Entry { record: *record, is_local, index, slot })
    }

    /// Stores a new version of the record that `entry` has.
    pub fn update(&self, entry: &Entry, record: &Record) {
        entry.slot.update(record);
    }

    /// Stores a request's change to a record, and has `sync` send it to the other machines.
    pub fn publish(&self, entry: &Entry, record: &Record) {
        entry.slot.update(record);
        entry.slot.set_local();
        self.table.mark_changed(entry);
    }

    pub fn remove(&self, entry: &Entry) {
        self.free(entry.index);
    }

    /// Returns the number of the probe at which `record` can be stored, and the index of that slot.
    fn find_room(
        &self,
        record: &Record,
        home: usize,
        member_count: usize,
    ) -> Option<(usize, usize)> {
        let table = self.table;
        let probe_count = BASE_PROBES + PROBES_PER_MEMBER * member_count;
        let candidates = || table.probe_sequence(home).take(probe_count).enumerate();
        if let Some(free) = candidates().find(|&(_, index)| table.entry(index).is_none()) {
            return Some(free);
        }
        // Addresses and streams may exceed their quota while slots are free. They are then the first
        // to be evicted, and their owner cannot evict the records of one who is within the quota.
        let own =
            if record.kind.is_use() { QuotaReached::Neither } else { table.quota_reached(record) };
        let victims = candidates().filter_map(|(probe, index)| {
            let other = table.entry(index)?.record;
            let reached = table.quota_reached(&other);
            let can_evict = !other.kind.is_use() && other.group != record.group && reached <= own;
            can_evict.then_some((reached, other.updated, probe, index))
        });
        let (.., probe, index) = victims.min()?;
        (self.on_eviction)();
        Some((probe, index))
    }

    /// Returns how far the probe sequence from `home` has records that have not expired.
    fn needed_probe_length(&self, home: usize) -> usize {
        let table = self.table;
        let belongs = |it: Entry| table.home(it.record.kind, it.record.group) == home;
        let probes = table.probe_sequence(home).take(table.probe_length(home)).zip(1..);
        probes
            .filter(|&(index, _)| table.entry(index).is_some_and(belongs))
            .last()
            .map_or(0, |(_, n)| n)
    }

    fn set_probe_length(&self, home: usize, length: usize) {
        if let Some((word, shift)) = self.table.probe_length_field(home) {
            word.store(word.load(Relaxed) & !(0xFFFF << shift) | (length as u64) << shift, Release);
        }
    }

    /// Frees the expired records in the next slots, which count against their quotas until then.
    fn sweep(&self) {
        let layout = &self.table.layout;
        let start = layout.header.sweep_position.load(Relaxed) as usize % layout.slot_count;
        let indexes = (start..layout.slot_count).chain(0..start).take(SWEEP_SLOTS);
        indexes
            .filter(|&index| self.table.entry(index).is_none())
            .for_each(|index| self.free(index));
        layout.header.sweep_position.store((start + SWEEP_SLOTS) as u64, Relaxed);
    }

    fn free(&self, index: usize) {
        if let Some(slot) = self.table.slot(index)
            && let Some((record, _)) = slot.read()
        {
            self.table.count_for_quota(&record, -1);
            slot.clear();
        }
    }
}
