//! Keeps one viewer or tenant from taking more than a quarter of the table.
//!
//! The records of each owner are counted in a count-min sketch with two rows. Its estimate is never
//! too low, and it is too high only if both of an owner's counters are shared with busy owners.
//! Uses are counted apart from the records that can be evicted.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Table;
use super::layout::checksum;
use crate::counts::record::{Record, halves};

impl Table<'_> {
    /// Returns true if the record's viewer or tenant has a quarter of the slots, or more.
    pub(super) fn has_reached_quota(&self, record: &Record) -> bool {
        let quota = self.layout.slot_count as u64 / 4;
        self.quota_counters(record)
            .any(|counters| counters.iter().all(|counter| counter.load(Relaxed) >= quota))
    }

    /// Adds `change` to the counts of the record's viewer and tenant. The caller must have the lock.
    pub(super) fn count_for_quota(&self, record: &Record, change: i64) {
        for counter in self.quota_counters(record).flatten() {
            counter.store(counter.load(Relaxed).saturating_add_signed(change), Relaxed);
        }
    }

    /// Returns the two counters of the record's viewer, and the two of its tenant if it has one.
    fn quota_counters(&self, record: &Record) -> impl Iterator<Item = [&AtomicU64; 2]> {
        let columns = self.layout.quota_counters.as_chunks::<2>().0;
        let is_use = record.kind.is_use();
        let owners = [record.owner.viewer, record.owner.tenant].into_iter().zip(0..);
        owners.filter(|&(owner, _)| owner != 0).filter_map(move |(owner, role)| {
            let (first, second) = halves(checksum([owner.into(), role, is_use.into(), self.seed]));
            let column = |hash: u32| columns.get((hash as usize).checked_rem(columns.len())?);
            Some([&column(first)?[0], &column(second)?[1]])
        })
    }
}
