//! The hash table of revoked links and viewers. It consists only of `AtomicU64` words, so that it
//! can live in shared memory.
//!
//! A table has a header and two hash sets. The listed set contains the entries of the file. The
//! retained set is usually empty. When `revoke` or `sync` recreates a missing file, the entries
//! that were in force until then move to the retained set. A retained entry is restored when the
//! file lists its id with the same or a later time. The next table then leaves it out of the
//! retained set, so that deleting its line lifts the revocation.
//!
//! Readers take no lock. There is one writer, which may die or be stopped at any instruction.

use std::num::NonZeroU64;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::entry::Entry;
use super::file::{MAX_LINES, Progress, TOO_LARGE};
use super::host::{Host, check_interrupt};
use super::lookup::Query;
use super::marker::CreationId;
use crate::token::link::LinkId;

// The indexes of the header's words.
const LISTED_BUCKETS: usize = 0;
const RETAINED_BUCKETS: usize = 1;
const LISTED_LEN: usize = 2;
const RETAINED_LEN: usize = 3;
/// The index of the word that counts the ids that are in both sets.
const OVERLAP_LEN: usize = 4;
const CREATION_ID: usize = 5;
const HAS_EXTRA_ENTRIES: usize = 6;
const HAS_PROGRESS: usize = 7;
/// The index of the word that counts the retained entries that have been restored.
const RESTORED_LEN: usize = 8;
const PROGRESS: usize = 9;
pub(super) const HEADER_WORDS: usize = 16;
const _: () = assert!(PROGRESS + Progress::WORDS <= HEADER_WORDS);

/// The minimum number of buckets in a set, chosen so that the table of an empty list fills 4 KiB.
const MIN_BUCKETS: usize = (512 - HEADER_WORDS) / 2;
const MAX_BUCKETS: usize = buckets_for(MAX_LINES);

/// The size in words of the table for a list of [`MAX_LINES`] entries, with none retained.
pub const MAX_LIST_WORDS: usize = HEADER_WORDS + 2 * MAX_BUCKETS;
/// The size in words of the largest table, which has [`MAX_LINES`] entries in each of its two sets.
pub const MAX_TABLE_WORDS: usize = HEADER_WORDS + 4 * MAX_BUCKETS;

/// How many buckets are copied or cleared between two calls to the host.
pub(super) const BUCKETS_PER_CHUNK: usize = 4096;

/// The number of buckets in each set.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    listed: usize,
    retained: usize,
}

/// A view of a table's words.
#[derive(Clone, Copy)]
pub(super) struct Table<'t> {
    header: &'t [AtomicU64; HEADER_WORDS],
    listed: IdSet<'t>,
    retained: IdSet<'t>,
}

/// Records which part of the file a table contains. The state is stored in the table's header, so
/// that another process can take over without parsing the file again.
#[derive(Clone, Copy, Default)]
pub(super) struct FileState {
    /// The prefix of the file whose entries are all in the table, if one is known.
    pub progress: Option<Progress>,
    /// True if the listed set may also contain entries that are not in that prefix.
    pub has_extra_entries: bool,
    /// The id in the file's header, if `revoke` or `sync` created the file.
    pub creation_id: Option<CreationId>,
}

/// An open-addressed hash set of ids, each with the last second of its revocation.
///
/// A bucket has two words. The head contains the id's first eight bytes, or zero if the bucket is
/// free. The tail contains the id's last four bytes in its upper half and the time in its lower
/// half, where `u32::MAX` means forever.
#[derive(Clone, Copy)]
struct IdSet<'t> {
    buckets: &'t [[AtomicU64; 2]],
    len: &'t AtomicU64,
}

/// An id as a bucket stores it: its first eight bytes, and its last four.
type Key = (u64, u32);

impl Layout {
    /// Returns a layout for these numbers of entries, with room for about a quarter more.
    pub fn for_entries(listed: usize, retained: usize) -> Self {
        let buckets = |entries: usize| buckets_for(entries.min(MAX_LINES));
        Self {
            listed: buckets(listed),
            retained: if retained == 0 { 0 } else { buckets(retained) },
        }
    }

    /// Returns the size of a table with this layout, in words.
    pub fn word_count(self) -> usize {
        HEADER_WORDS + 2 * (self.listed + self.retained)
    }

    /// Creates an empty table in `words`, which must all be zero.
    pub fn initialize(self, words: &[AtomicU64]) -> Table<'_> {
        let header = Table::new(words).header;
        header[LISTED_BUCKETS].store(self.listed as u64, Relaxed);
        header[RETAINED_BUCKETS].store(self.retained as u64, Relaxed);
        Table::new(words)
    }
}

impl<'t> Table<'t> {
    /// Interprets `words` as a table. Any content must be tolerated, because a reader can race with
    /// the writer that reuses the memory.
    pub fn new(words: &'t [AtomicU64]) -> Self {
        let (header, remaining) = words
            .split_first_chunk::<HEADER_WORDS>()
            .unwrap_or_else(|| unreachable!("every layout has a header"));
        let mut remaining = remaining.as_chunks().0;
        let mut set = |buckets: &AtomicU64, len| IdSet {
            buckets: remaining.split_off(..buckets.load(Relaxed) as usize).unwrap_or_default(),
            len,
        };
        Self {
            header,
            listed: set(&header[LISTED_BUCKETS], &header[LISTED_LEN]),
            retained: set(&header[RETAINED_BUCKETS], &header[RETAINED_LEN]),
        }
    }

    /// Returns true if the query's link or viewer is revoked at the query's time.
    pub fn contains(self, query: &Query) -> bool {
        query.keys.iter().flatten().any(|&id| {
            let is_revoked_in =
                |set: IdSet| set.until(key_of(id)).is_some_and(|until| query.now <= until);
            is_revoked_in(self.listed) || is_revoked_in(self.retained)
        })
    }

    /// Returns the number of distinct ids in the two sets together.
    pub fn count(self) -> usize {
        let overlap = self.header[OVERLAP_LEN].load(Relaxed) as usize;
        self.listed.len().saturating_add(self.retained.len()).saturating_sub(overlap)
    }

    pub fn listed_len(self) -> usize {
        self.listed.len()
    }

    pub fn retained_len(self) -> usize {
        self.retained.len()
    }

    /// Returns the number of retained entries that have been restored to the file.
    pub fn restored_len(self) -> usize {
        self.header[RESTORED_LEN].load(Relaxed) as usize
    }

    /// Returns the number of retained entries that the file still lacks.
    pub fn unrestored_len(self) -> usize {
        self.retained.len().saturating_sub(self.restored_len())
    }

    /// Returns the number of revocations that would be lifted or shortened if `successor` replaced
    /// this table, among those that only the retained set keeps in force.
    pub fn count_retained_missing_from(
        self,
        successor: Table,
        host: &dyn Host,
    ) -> Result<usize, String> {
        let (sets, mut count) = ([self.listed, successor.listed, successor.retained], 0);
        self.retained.for_each(host, |key, until| {
            count += usize::from(!sets.iter().any(|set| set.covers(key, until)));
            Ok(())
        })?;
        Ok(count)
    }

    /// Returns true if `entry` is new and the table should grow before it is inserted. Lookups
    /// become slow in a set that is more than 80% full.
    pub fn must_grow_for(self, entry: &Entry) -> bool {
        let buckets = self.listed.buckets.len();
        self.listed.len() >= buckets / 5 * 4
            && buckets < MAX_BUCKETS
            && self.listed.until(key_of(entry.target.key())).is_none()
    }

    /// Adds an entry to the listed set. A time after the year 2106 does not fit in 32 bits, and is
    /// stored as forever.
    pub fn insert(self, entry: &Entry) -> Result<(), String> {
        let until = entry.until.and_then(|until| until.try_into().ok()).unwrap_or(u32::MAX);
        self.insert_key(key_of(entry.target.key()), until)
    }

    /// Fills this empty table with the entries and the state of `other`.
    pub fn copy_from(self, other: Table, host: &dyn Host) -> Result<(), String> {
        // Copy the state first. The previous writer may still be adding to `other`, and a later
        // state could cover entries that this copy has missed.
        self.set_state(other.state());
        self.copy_retained_from(other, host)?;
        other.listed.for_each(host, |key, until| self.insert_key(key, until))
    }

    /// Copies the retained entries of `other` into this table's retained set, except those that this
    /// table's listed set has restored. The listed set must be complete.
    pub fn retain_unrestored_of(self, other: Table, host: &dyn Host) -> Result<(), String> {
        other.retained.for_each(host, |key, until| {
            if !self.listed.covers(key, until) {
                self.retained.insert(key, until)?;
                self.header[OVERLAP_LEN]
                    .fetch_add(self.listed.until(key).is_some().into(), Relaxed);
            }
            Ok(())
        })
    }

    /// Copies the retained set of `other` into the retained set of this empty table.
    fn copy_retained_from(self, other: Table, host: &dyn Host) -> Result<(), String> {
        other.retained.for_each(host, |key, until| self.retained.insert(key, until).map(drop))
    }

    /// Copies both sets of `other` into the retained set of this empty table.
    pub fn retain_all_of(self, other: Table, host: &dyn Host) -> Result<(), String> {
        self.copy_retained_from(other, host)?;
        other.listed.for_each(host, |key, until| self.retained.insert(key, until).map(drop))
    }

    /// Reads the file state from the header.
    pub fn state(self) -> FileState {
        let has_extra_entries = self.header[HAS_EXTRA_ENTRIES].load(SeqCst) != 0;
        let mut progress = [0; Progress::WORDS];
        for (value, word) in progress.iter_mut().zip(&self.header[PROGRESS..]) {
            *value = word.load(Acquire);
        }
        let has_progress = self.header[HAS_PROGRESS].load(Acquire) != 0;
        FileState {
            progress: has_progress.then(|| Progress::from_words(progress)),
            has_extra_entries,
            creation_id: NonZeroU64::new(self.header[CREATION_ID].load(Acquire)).map(CreationId),
        }
    }

    /// Writes the file state to the header. `has_extra_entries` is set during the write, so that if
    /// the writer dies halfway, its successor rebuilds the table.
    pub fn set_state(self, state: FileState) {
        self.header[HAS_EXTRA_ENTRIES].store(1, SeqCst);
        self.header[CREATION_ID].store(state.creation_id.map_or(0, |id| id.0.get()), Release);
        self.header[HAS_PROGRESS].store(state.progress.is_some().into(), Release);
        let progress = state.progress.unwrap_or_default().to_words();
        for (value, word) in progress.into_iter().zip(&self.header[PROGRESS..]) {
            word.store(value, Release);
        }
        self.header[HAS_EXTRA_ENTRIES].store(state.has_extra_entries.into(), SeqCst);
    }

    fn insert_key(self, key: Key, until: u32) -> Result<(), String> {
        let Some(retained_until) = self.retained.until(key) else {
            return self.listed.insert(key, until).map(drop);
        };
        let is_restored = || self.listed.until(key) >= Some(retained_until);
        let was_restored = is_restored();
        let is_new = self.listed.insert(key, until)?;
        self.header[OVERLAP_LEN].fetch_add(is_new.into(), Relaxed);
        self.header[RESTORED_LEN].fetch_add((is_restored() && !was_restored).into(), Relaxed);
        Ok(())
    }
}

impl<'t> IdSet<'t> {
    fn len(self) -> usize {
        self.len.load(Relaxed) as usize
    }

    /// Returns the last second in which `key` is revoked, or `None` if the set does not contain it.
    fn until(self, key: Key) -> Option<u64> {
        let [head, tail] = self.find_bucket(key)?;
        let value = (head.load(Acquire) != 0).then(|| tail.load(Relaxed))?;
        // Compare the key again, because the writer may have filled a free bucket with another key
        // since `find_bucket` returned it.
        let is_same_key = (head.load(Relaxed), (value >> 32) as u32) == key;
        is_same_key.then_some(if value as u32 == u32::MAX {
            u64::MAX
        } else {
            (value as u32).into()
        })
    }

    /// Returns true if the set revokes `key` until the stored time `until` or later.
    fn covers(self, key: Key, until: u32) -> bool {
        self.until(key) >= Some(until.into())
    }

    /// Inserts `key` or extends its time, and returns true if the key is new. Fails if the set is
    /// full.
    fn insert(self, key: Key, until: u32) -> Result<bool, String> {
        let [head, tail] = self.find_bucket(key).ok_or(TOO_LARGE)?;
        let value = u64::from(key.1) << 32 | u64::from(until);
        if head.load(Relaxed) != 0 {
            // Of two entries for one id, the later time wins.
            tail.store(tail.load(Relaxed).max(value), Relaxed);
            return Ok(false);
        }
        if self.len() >= self.buckets.len() / 16 * 15 {
            let is_largest = self.buckets.len() >= MAX_BUCKETS;
            return Err(if is_largest { TOO_LARGE } else { "it grew while it was read" }.into());
        }
        tail.store(value, Relaxed);
        head.store(key.0, Release);
        self.len.store(self.len() as u64 + 1, Relaxed);
        Ok(true)
    }

    fn for_each(
        self,
        host: &dyn Host,
        mut visit: impl FnMut(Key, u32) -> Result<(), String>,
    ) -> Result<(), String> {
        for chunk in self.buckets.chunks(BUCKETS_PER_CHUNK) {
            check_interrupt(host)?;
            let buckets = chunk.iter().map(|[head, tail]| (head.load(Acquire), tail.load(Relaxed)));
            for (head, tail) in buckets.filter(|&(head, _)| head != 0) {
                visit((head, (tail >> 32) as u32), tail as u32)?;
            }
        }
        Ok(())
    }

    /// Returns the bucket that contains `key`, or else the free bucket where it belongs.
    fn find_bucket(self, key: Key) -> Option<&'t [AtomicU64; 2]> {
        if self.buckets.is_empty() {
            return None;
        }
        // Hash the key, because a list may contain ids that are not evenly distributed, such as 1,
        // 2, 3.
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&key.0.to_le_bytes(), key.1.into());
        let start = ((u128::from(hash) * self.buckets.len() as u128) >> 64) as usize;
        let (before, after) = self.buckets.split_at_checked(start)?;
        after.iter().chain(before).find(|[head, tail]| match head.load(Acquire) {
            0 => true,
            head => (head, (tail.load(Relaxed) >> 32) as u32) == key,
        })
    }
}

const fn buckets_for(entries: usize) -> usize {
    entries / 5 * 8 + MIN_BUCKETS
}

/// Converts an id to a key. A head of zero marks a free bucket, so an id whose first eight bytes
/// are zero gets `u64::MAX` as its head.
fn key_of(id: LinkId) -> Key {
    let [head @ .., a, b, c, d] = id.0;
    let head = u64::from_be_bytes(head);
    (if head == 0 { u64::MAX } else { head }, u32::from_be_bytes([a, b, c, d]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::host::DefaultHost;
    use crate::revocation::testing::{entry, query, zeroes};

    #[test]
    fn a_full_table_refuses_an_entry_and_loses_none() {
        let layout = Layout::for_entries(0, 0);
        let words = zeroes(layout.word_count());
        let table = layout.initialize(&words);
        assert!((0..1000).try_for_each(|number| table.insert(&entry(number))).is_err());
        assert!(table.count() > 200);
        let revoked = (0..1000).filter(|&number| table.contains(&query(number)));
        assert_eq!(Vec::from_iter(revoked), Vec::from_iter(0..table.count() as u64));
    }

    #[test]
    fn an_id_that_is_retained_and_listed_counts_once_and_has_the_later_time() {
        let layout = Layout::for_entries(2, 2);
        let (old, new) = (zeroes(layout.word_count()), zeroes(layout.word_count()));
        let (old, new) = (layout.initialize(&old), layout.initialize(&new));
        let until = |number, time| Entry { until: Some(time), ..entry(number) };
        for entry in [until(1, 50), until(2, 10)] {
            old.insert(&entry).unwrap();
        }
        new.retain_all_of(old, &DefaultHost).unwrap();
        for entry in [until(1, 10), until(2, 50), until(3, 10)] {
            new.insert(&entry).unwrap();
        }
        assert_eq!(new.count(), 3);
        let revoked_at_50 =
            [1, 2, 3].map(|number| new.contains(&Query { now: 50, ..query(number) }));
        assert_eq!(revoked_at_50, [true, true, false]);
    }

    #[test]
    fn a_retained_entry_is_restored_only_by_the_same_or_a_later_time() {
        let layout = Layout::for_entries(4, 4);
        let words = [(); 3].map(|()| zeroes(layout.word_count()));
        let [first, second, third] = words.each_ref().map(|words| layout.initialize(words));
        let insert_all = |table: Table, times: [Option<u64>; 4]| {
            for (number, until) in (1..).zip(times) {
                table.insert(&Entry { until, ..entry(number) }).unwrap();
            }
        };
        insert_all(first, [Some(50), Some(50), Some(50), None]);
        second.retain_all_of(first, &DefaultHost).unwrap();
        assert_eq!(second.count_retained_missing_from(third, &DefaultHost), Ok(4));

        for table in [second, second, third] {
            insert_all(table, [Some(49), Some(50), None, Some(50)]);
        }
        assert_eq!((second.restored_len(), second.unrestored_len()), (2, 2));
        assert_eq!(second.count_retained_missing_from(third, &DefaultHost), Ok(2));

        third.retain_unrestored_of(second, &DefaultHost).unwrap();
        assert_eq!((third.retained_len(), third.count()), (2, 4));
        assert_eq!(second.count_retained_missing_from(third, &DefaultHost), Ok(0));
    }
}
