//! The counts behind `maxClients`, `maxStreams` and `maxUses`.
//!
//! Each count is a [`Record`] in a hash table of atomic words. A [`CountStore`] supplies the words,
//! a lock and a clock, so nothing here knows whether the memory is an nginx zone, a state file or a
//! test's vector.
//!
//! A request is first checked with `Counts::check`, which changes nothing. Once the server has
//! admitted it, `Counts::add` checks it again and counts it. Only a new record or a use needs the
//! lock, so a stream that is playing never waits for another process.
//!
//! | File | Job |
//! | --- | --- |
//! | `clients.rs`, `streams.rs`, `uses.rs` | The rules of one limit each. |
//! | `record.rs` | What is stored, how two versions of it are merged, and its bytes in Redis. |
//! | `table/` | The hash table, and its layout in memory. |
//! | `replication.rs` | What `signed-urls sync` needs to share the counts between machines. |
//! | `file.rs` | Formats, checks and copies the content of a state file. |

mod clients;
pub mod file;
mod record;
mod replication;
mod request;
mod streams;
#[cfg(feature = "tools")]
pub(crate) mod summary;
mod table;
#[cfg(test)]
pub(crate) mod testing;
mod uses;

use std::sync::atomic::AtomicU64;

pub use self::record::{Kind, Record};
pub use self::replication::StoredRecord;
pub(crate) use self::request::{ClientLimit, CountedRequest, StreamLimit, UseLimit};
pub use self::table::layout::format;
use self::table::{Table, Writer};
pub(crate) use self::uses::Reservation;
use crate::wire::reason::{CheckResult, Reason};

/// The memory in which a machine keeps its counts, with its lock and a clock.
pub trait CountStore {
    /// Returns the memory, which [`format()`] has prepared. It is empty if there is none.
    fn words(&self) -> &[AtomicU64];

    /// Calls `work` with the lock that all writers of the memory share. If the lock cannot be had
    /// in time, `work` is not called.
    fn with_lock(&self, work: &mut dyn FnMut());

    /// Returns true if the memory outlasts a restart, which the counts of `maxUses` must.
    fn is_persistent(&self) -> bool;

    /// Returns the Unix time in milliseconds.
    fn now_ms(&self) -> u64;

    /// Reports that an address or a stream was forgotten early, to make room for another record.
    fn on_eviction(&self) {}
}

/// A machine's counts at one moment.
pub struct Counts<'s> {
    store: &'s dyn CountStore,
    table: Table<'s>,
}

impl<'s> Counts<'s> {
    /// Returns the counts in `store` at the store's present time, or `None` if its memory has no
    /// table.
    pub fn open(store: &'s dyn CountStore) -> Option<Self> {
        Some(Self { store, table: Table::open(store.words(), store.now_ms())? })
    }

    /// Returns how many records the table has room for.
    pub fn capacity(&self) -> usize {
        self.table.layout.slot_count
    }

    /// Returns about how many records the table has. Records are spread evenly, so a few thousand
    /// slots stand for all.
    pub fn estimated_len(&self) -> usize {
        let sample = self.capacity().min(8192);
        let used = (0..sample).filter_map(|index| self.table.entry(index)).count();
        (used as u64 * self.capacity() as u64 / sample as u64) as usize
    }

    /// Refuses `request` if it would exceed one of its limits.
    pub(crate) fn check(&self, request: &CountedRequest) -> CheckResult {
        if let Some(limit) = &request.clients {
            self.check_client(request, limit)?;
        }
        if let Some(limit) = &request.streams {
            self.check_stream(request, limit)?;
        }
        request.uses.as_ref().map_or(Ok(()), |limit| self.check_use(request, limit))
    }

    /// Counts `request`, or refuses it if other requests have reached a limit since the check. A
    /// reservation must be passed to [`Counts::finish`] or [`Counts::give_back`].
    pub(crate) fn add(&self, request: &CountedRequest) -> CheckResult<Option<Reservation>> {
        if let Some(limit) = &request.clients {
            self.add_client(request, limit)?;
        }
        if let Some(limit) = &request.streams {
            self.add_stream(request, limit)?;
        }
        request.uses.as_ref().map_or(Ok(None), |limit| self.reserve_use(request, limit))
    }

    /// Runs `work` with the store's lock.
    fn locked<T>(&self, work: impl FnOnce(&Writer) -> CheckResult<T>) -> CheckResult<T> {
        let (mut work, mut result) = (Some(work), Err(Reason::CountsLocked));
        self.store.with_lock(&mut || {
            if let Some(work) = work.take() {
                result = work(&Writer::new(&self.table, &|| self.store.on_eviction()));
            }
        });
        result
    }
}
