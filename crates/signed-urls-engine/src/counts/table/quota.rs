//! Keeps one viewer or tenant from taking more than a quarter of the table, and a tenant's viewer
//! from taking more than a quarter of that.
//!
//! The records of each owner are counted in a count-min sketch with two rows. Its estimate is never
//! too low, and it is too high only if both of an owner's counters are shared with busy owners.
//! Uses are counted apart from the records that can be evicted.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Table;
use super::layout::checksum;
use crate::counts::record::{Record, halves};

/// Which of a record's quotas is reached. Records are evicted in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum QuotaReached {
    Viewer,
    Tenant,
    Neither,
}

impl Table<'_> {
    /// Returns whether the record's viewer or tenant has all the slots that its quota allows.
    pub(super) fn quota_reached(&self, record: &Record) -> QuotaReached {
        let quarter = self.layout.slot_count as u64 / 4;
        let viewer_quota = if record.owner.tenant == 0 { quarter } else { quarter / 4 };
        let has_reached = |counters: Option<[&AtomicU64; 2]>, quota| {
            counters.is_some_and(|both| both.iter().all(|counter| counter.load(Relaxed) >= quota))
        };
        let [viewer, tenant] = self.quota_counters(record);
        if has_reached(viewer, viewer_quota) {
            QuotaReached::Viewer
        } else if has_reached(tenant, quarter) {
            QuotaReached::Tenant
        } else {
            QuotaReached::Neither
        }
    }

    /// Adds `change` to the counts of the record's viewer and tenant. The caller must have the lock.
    pub(super) fn count_for_quota(&self, record: &Record, change: i64) {
        for counter in self.quota_counters(record).into_iter().flatten().flatten() {
            counter.store(counter.load(Relaxed).saturating_add_signed(change), Relaxed);
        }
    }

    /// Returns the two counters of the record's viewer, and the two of its tenant if it has one.
    fn quota_counters(&self, record: &Record) -> [Option<[&AtomicU64; 2]>; 2] {
        let columns = self.layout.quota_counters.as_chunks::<2>().0;
        let is_use = record.kind.is_use();
        [(record.owner.viewer, 0), (record.owner.tenant, 1)].map(|(owner, role)| {
            if owner == 0 {
                return None;
            }
            let (first, second) = halves(checksum([owner.into(), role, is_use.into(), self.seed]));
            let column = |hash: u32| columns.get((hash as usize).checked_rem(columns.len())?);
            Some([&column(first)?[0], &column(second)?[1]])
        })
    }
}
