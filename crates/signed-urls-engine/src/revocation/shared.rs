//! The layout of one revocation list's shared memory, and lookups in it from any process.
//!
//! The memory consists of a few control words and several regions, each with room for one table. A
//! word is an `AtomicU64`. One control word identifies the live table, which is the one that
//! lookups use. A process maps only as much of a region as that table fills.
//!
//! Readers take no lock that another process can hold. They read the live table, and retry if it
//! was replaced meanwhile. The code that changes the table is in `writer.rs`.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Mutex, PoisonError};

use super::host::DefaultHost;
use super::lookup::Query;
use super::marker::CreationId;
use super::table::{HEADER_WORDS, MAX_TABLE_WORDS, Table};

/// The maximum number of regions for one list. A writer whose process is stopped keeps up to two.
pub const MAX_REGIONS: usize = 1 << REGION_BITS;
/// The number of control words.
pub const CONTROL_WORDS: usize = FIRST_OWNER + MAX_REGIONS;

// The indexes of the control words. The words from `FIRST_OWNER` on give each region's owner.
const LIVE_VERSION: usize = 0;
const READ_AT: usize = 1;
/// The index of the word that counts the creation ids that were ever recorded.
const PAST_ID_COUNT: usize = 2;
const FIRST_PAST_ID: usize = 3;
const FIRST_OWNER: usize = FIRST_PAST_ID + MAX_PAST_IDS;

/// The number of earlier creation ids that are remembered. A list whose id has been forgotten counts
/// as newly created, and so lifts no revocation.
const MAX_PAST_IDS: usize = 32;

/// The width of the region's index in a [`Version`].
const REGION_BITS: u32 = 4;
/// The width of the table's size in a [`Version`].
const SIZE_BITS: u32 = 27;
const _: () = assert!(MAX_TABLE_WORDS < 1 << SIZE_BITS);

/// The shared memory of one list.
pub trait SharedMemory: Send + Sync {
    /// The start of a region, mapped into this process.
    type Mapping: AsRef<[AtomicU64]> + Send;

    /// Returns the control words, which are initially zero.
    fn control(&self) -> &[AtomicU64; CONTROL_WORDS];

    /// Returns the number of regions, from 3 to [`MAX_REGIONS`].
    fn region_count(&self) -> usize;

    /// Maps the first `words` words of a region.
    fn map(&self, region: usize, words: usize) -> io::Result<Self::Mapping>;

    /// Gives a region's pages back to the system, if possible. Its content is then undefined.
    fn discard(&self, region: usize);

    /// Returns true only if the given process has certainly exited, and so can no longer write to
    /// the memory.
    fn has_exited(&self, process_id: u32) -> bool;
}

/// A list's table, as one process sees it.
pub struct SharedTable<M: SharedMemory> {
    pub(super) memory: M,
    /// This process's mapping of the table that it last read. The writer has a separate mapping.
    mapped: Mutex<Option<(Version, M::Mapping)>>,
}

/// Identifies a table. From the lowest bits up, it packs the index of the table's region, the
/// table's size in words, and a generation number that every takeover and every new table
/// increments.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Version(u64);

impl<M: SharedMemory> SharedTable<M> {
    /// Wraps `memory`. Lookups fail until a [`Follower`](super::Follower) has published a table in
    /// it.
    pub fn new(memory: M) -> Self {
        Self { memory, mapped: Mutex::new(None) }
    }

    /// Returns true if the link or its viewer is revoked. Fails if the live table cannot be mapped.
    pub fn contains(&self, query: &Query) -> io::Result<bool> {
        self.with_live_table(|table| table.contains(query))
    }

    /// Returns the number of links and viewers in the live table, or zero if it cannot be mapped.
    pub fn count(&self) -> u64 {
        self.with_live_table(|table| table.count() as u64).unwrap_or(0)
    }

    /// Returns the number of revocations that are in force although the file lacks them, because a
    /// command recreated the file. Returns zero if the live table cannot be mapped.
    pub fn retained_count(&self) -> u64 {
        self.with_live_table(|table| table.unrestored_len() as u64).unwrap_or(0)
    }

    /// Returns how many of the revocations that [`Self::retained_count`] counts are missing from
    /// `successor`, which must be another table.
    pub fn count_retained_missing_from(&self, successor: &Self) -> u64 {
        let count = self.with_live_table(|old| match old.unrestored_len() {
            0 => 0,
            all => {
                let count = |new: Table| old.count_retained_missing_from(new, &DefaultHost).ok();
                successor.with_live_table(count).ok().flatten().unwrap_or(all)
            }
        });
        count.unwrap_or(0) as u64
    }

    /// Returns the word that records when the table was last found to match its file, in Unix
    /// seconds.
    pub fn read_at(&self) -> &AtomicU64 {
        &self.memory.control()[READ_AT]
    }

    /// Returns true if a list with this creation id has been in force before.
    pub(super) fn is_past_id(&self, id: CreationId) -> bool {
        let past_ids = &self.memory.control()[FIRST_PAST_ID..FIRST_OWNER];
        past_ids.iter().any(|word| word.load(SeqCst) == id.0.get())
    }

    /// Records the creation id of a list that has been in force.
    pub(super) fn record_past_id(&self, id: CreationId) {
        if id.is_unique() && !self.is_past_id(id) {
            let control = self.memory.control();
            let slot = control[PAST_ID_COUNT].fetch_add(1, SeqCst) as usize % MAX_PAST_IDS;
            if let Some(word) = control.get(FIRST_PAST_ID + slot) {
                word.store(id.0.get(), SeqCst);
            }
        }
    }

    pub(super) fn live_version(&self) -> Version {
        Version(self.memory.control()[LIVE_VERSION].load(SeqCst))
    }

    /// Sets the live version to `new` if it is still `old`, and returns whether it was.
    pub(super) fn swap_live_version(&self, old: Version, new: Version) -> bool {
        self.memory.control()[LIVE_VERSION].compare_exchange(old.0, new.0, SeqCst, SeqCst).is_ok()
    }

    /// Returns one word for each region, which identifies the process that may write to that
    /// region.
    pub(super) fn region_owners(&self) -> &[AtomicU64] {
        let owners = &self.memory.control()[FIRST_OWNER..];
        owners.get(..self.memory.region_count()).unwrap_or(owners)
    }

    /// Calls `visit` with the live table, and calls it again if the live version changed meanwhile.
    fn with_live_table<T>(&self, visit: impl Fn(Table) -> T) -> io::Result<T> {
        let mut mapped = self.mapped.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let version = self.live_version();
            let (region, words) = version.location().ok_or(io::ErrorKind::NotFound)?;
            // Drop an outdated mapping first, to free its address space for the new one.
            mapped.take_if(|(old, _)| old.location() != version.location());
            let (_, mapping) = match &mut *mapped {
                Some(mapped) => mapped,
                None => mapped.insert((version, self.memory.map(region, words)?)),
            };
            let result = visit(Table::new(mapping.as_ref()));
            // A region is reused only after another has become live, so the result is valid if the
            // live version is still the same.
            fence(Acquire);
            if self.memory.control()[LIVE_VERSION].load(Relaxed) == version.0 {
                return Ok(result);
            }
        }
    }
}

impl Version {
    const GENERATION_STEP: u64 = 1 << (REGION_BITS + SIZE_BITS);

    /// Returns the table's region and its size in words, or `None` before the first table is
    /// published.
    pub fn location(self) -> Option<(usize, usize)> {
        let bits = (self.0 % Self::GENERATION_STEP) as usize;
        Some((bits % MAX_REGIONS, bits / MAX_REGIONS)).filter(|&(_, words)| words >= HEADER_WORDS)
    }

    /// Returns the next generation of the same table.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(Self::GENERATION_STEP))
    }

    /// Returns the next generation, for a new table of `words` words in `region`.
    pub fn next_at(self, region: usize, words: usize) -> Self {
        Self(self.next().0 & !(Self::GENERATION_STEP - 1) | (words * MAX_REGIONS + region) as u64)
    }
}
