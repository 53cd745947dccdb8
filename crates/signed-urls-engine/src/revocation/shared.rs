//! One list's table, shared between processes.
//!
//! The list's memory has several regions, each with room for a table, and a few control words. One
//! word names the live table. A process maps only as much of a region as that table fills.
//!
//! Readers take no lock that another process can hold. They read the live table, and start again
//! if it was replaced meanwhile. `writer.rs` has the other side.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Mutex, PoisonError};

use super::lookup::Query;
use super::table::{HEADER_WORDS, MAX_TABLE_WORDS, Table};

/// The most regions that a list can use. A stopped writer keeps up to two of them.
pub const MAX_REGIONS: usize = 1 << REGION_BITS;
/// The number of control words.
pub const CONTROL_WORDS: usize = FIRST_OWNER + MAX_REGIONS;

/// The positions of the control words.
const LIVE_VERSION: usize = 0;
const READ_AT: usize = 1;
const FIRST_OWNER: usize = 2;

const REGION_BITS: u32 = 4;
const SIZE_BITS: u32 = 27;
const _: () = assert!(MAX_TABLE_WORDS < 1 << SIZE_BITS);

/// The shared memory of one list.
pub trait SharedMemory: Send + Sync {
    /// The start of a region, mapped into this process.
    type Mapping: AsRef<[AtomicU64]> + Send;

    /// The control words, which start as zeroes.
    fn control(&self) -> &[AtomicU64; CONTROL_WORDS];

    /// The number of regions, from 3 to [`MAX_REGIONS`].
    fn region_count(&self) -> usize;

    /// Maps the first `words` words of a region.
    fn map(&self, region: usize, words: usize) -> io::Result<Self::Mapping>;

    /// Gives a region's pages back to the system, if possible. Its content is then undefined.
    fn discard(&self, region: usize);

    /// True only if it is certain that this process can no longer write to the memory.
    fn has_exited(&self, process_id: u32) -> bool;
}

/// A list's table, as one process sees it.
pub struct SharedTable<M: SharedMemory> {
    pub(super) memory: M,
    /// The table that this process last read. The writer has a mapping of its own.
    mapped: Mutex<Option<(Version, M::Mapping)>>,
}

/// Names a table by its region and size, with a generation that each change of it increments.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Version(u64);

impl<M: SharedMemory> SharedTable<M> {
    /// There is no table in `memory` until a [`Follower`](super::Follower) has made one.
    pub fn new(memory: M) -> Self {
        Self { memory, mapped: Mutex::new(None) }
    }

    /// Whether the link or its viewer is revoked. It fails if the live table cannot be mapped.
    pub fn contains(&self, query: &Query) -> io::Result<bool> {
        self.with_live_table(|table| table.contains(query))
    }

    /// How many links and viewers are revoked, or zero if the live table cannot be mapped.
    pub fn count(&self) -> u64 {
        self.with_live_table(|table| table.count() as u64).unwrap_or(0)
    }

    /// When the table was last found to match its file, in Unix seconds.
    pub fn read_at(&self) -> &AtomicU64 {
        &self.memory.control()[READ_AT]
    }

    pub(super) fn live_version(&self) -> Version {
        Version(self.memory.control()[LIVE_VERSION].load(SeqCst))
    }

    /// Makes `new` the live version, unless that is no longer `old`.
    pub(super) fn swap_live_version(&self, old: Version, new: Version) -> bool {
        self.memory.control()[LIVE_VERSION].compare_exchange(old.0, new.0, SeqCst, SeqCst).is_ok()
    }

    /// One word for each region, which says who may write to it.
    pub(super) fn region_owners(&self) -> &[AtomicU64] {
        let owners = &self.memory.control()[FIRST_OWNER..];
        owners.get(..self.memory.region_count()).unwrap_or(owners)
    }

    fn with_live_table<T>(&self, visit: impl Fn(Table) -> T) -> io::Result<T> {
        let mut mapped = self.mapped.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let version = self.live_version();
            let (region, words) = version.location().ok_or(io::ErrorKind::NotFound)?;
            // The old mapping goes first, which frees its address space for the new one.
            mapped.take_if(|(old, _)| old.location() != version.location());
            let (_, mapping) = match &mut *mapped {
                Some(mapped) => mapped,
                None => mapped.insert((version, self.memory.map(region, words)?)),
            };
            let result = visit(Table::new(mapping.as_ref()));
            // The region may have been reused meanwhile, but only after another became live.
            fence(Acquire);
            if self.memory.control()[LIVE_VERSION].load(Relaxed) == version.0 {
                return Ok(result);
            }
        }
    }
}

impl Version {
    const GENERATION_STEP: u64 = 1 << (REGION_BITS + SIZE_BITS);

    /// The table's region and its size in words. None before the first table is published.
    pub fn location(self) -> Option<(usize, usize)> {
        let bits = (self.0 % Self::GENERATION_STEP) as usize;
        Some((bits % MAX_REGIONS, bits / MAX_REGIONS)).filter(|&(_, words)| words >= HEADER_WORDS)
    }

    /// The next generation, with the same table.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(Self::GENERATION_STEP))
    }

    /// The next generation, with another table.
    pub fn next_at(self, region: usize, words: usize) -> Self {
        Self(self.next().0 & !(Self::GENERATION_STEP - 1) | (words * MAX_REGIONS + region) as u64)
    }
}
