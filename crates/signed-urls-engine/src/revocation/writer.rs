//! The single writer of a shared table, and how another process takes over from it.
//!
//! A writer can be stopped at any instruction, and resume long after it was replaced. Two rules
//! make that harmless, without relying on a clock:
//!
//! - Only a region's owner writes to it or discards it. A region gets a new owner only when the old
//!   one has released it or has exited. So the successor of a stopped writer works on a copy.
//! - A table is published by compare-and-swap on the live version, and a successor starts by
//!   incrementing that version. So a writer that was replaced can publish nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use super::entry::Entry;
use super::host::{Host, INTERRUPTED, check_interrupt};
use super::shared::{SharedMemory, SharedTable, Version};
use super::table::{BUCKETS_PER_CHUNK, Layout, Table};

/// The owner word of an unused region. The word of a region in use is its owner's process id.
const FREE: u64 = 0;
/// The owner word of a region that its owner gave up while it was live. Its table is intact, so the
/// next writer can use it without copying.
const RELEASED: u64 = u64::MAX;

/// The right to change a shared table, which lasts until another process takes over.
pub(super) struct Writer<M: SharedMemory> {
    version: Version,
    mapping: M::Mapping,
    region: Region<M>,
}

/// A region that this process owns until the value is dropped.
struct Region<M: SharedMemory> {
    shared: Arc<SharedTable<M>>,
    index: usize,
}

impl<M: SharedMemory> Writer<M> {
    /// Makes this process the table's writer, whatever the current writer is doing. The live table
    /// is reused if its owner has released it or has exited, and is copied otherwise.
    pub fn take_over(shared: &Arc<SharedTable<M>>, host: &dyn Host) -> Result<Self, String> {
        let previous = shared.live_version();
        let version = previous.next();
        if !shared.swap_live_version(previous, version) {
            return Err(INTERRUPTED.into());
        }
        let Some((index, words)) = version.location() else {
            return Self::new_unpublished(shared, version, Layout::for_entries(0, 0), host)?
                .publish();
        };
        let mapping = shared.memory.map(index, words).map_err(mapping_error)?;
        if let Some(region) = Region::claim_abandoned(shared, index, host) {
            return Self { version, mapping, region }.ensure_current();
        }
        let old = Table::new(mapping.as_ref());
        let layout = Layout::for_entries(old.listed_len(), old.retained_len());
        let copy = Self::new_unpublished(shared, version, layout, host)?;
        copy.table().copy_from(old, host)?;
        copy.publish()
    }

    /// Returns false once another process has taken over.
    pub fn is_current(&self) -> bool {
        self.region.shared.live_version() == self.version
    }

    /// Returns this writer's table, which is the live one unless another process has taken over.
    pub fn table(&self) -> Table<'_> {
        Table::new(self.mapping.as_ref())
    }

    /// Adds an entry to the live table. If the table has to grow, it gets room for
    /// `expected_entries` more.
    pub fn insert(
        &mut self,
        entry: &Entry,
        expected_entries: usize,
        host: &dyn Host,
    ) -> Result<(), String> {
        if !self.is_current() {
            return Err(INTERRUPTED.into());
        }
        let table = self.table();
        if table.must_grow_for(entry) {
            let layout =
                Layout::for_entries(table.listed_len() + expected_entries, table.retained_len());
            self.rebuild(layout, host, |old, new| new.copy_from(old, host).map(|()| true))?;
        }
        self.table().insert(entry)
    }

    /// Calls `fill` with the live table and a new, empty one. Publishes the new table if `fill`
    /// returns true, and returns whether it did.
    pub fn rebuild(
        &mut self,
        layout: Layout,
        host: &dyn Host,
        fill: impl FnOnce(Table, Table) -> Result<bool, String>,
    ) -> Result<bool, String> {
        let unpublished = Self::new_unpublished(&self.region.shared, self.version, layout, host)?;
        let is_complete = fill(self.table(), unpublished.table())?;
        if is_complete {
            *self = unpublished.publish()?;
        }
        Ok(is_complete)
    }

    /// Frees the regions that earlier writers have left behind.
    pub fn collect_garbage(&self, host: &dyn Host) {
        free_abandoned(&self.region.shared, host);
    }

    /// Creates an empty table in a free region, to be published as the successor of `version`.
    fn new_unpublished(
        shared: &Arc<SharedTable<M>>,
        version: Version,
        layout: Layout,
        host: &dyn Host,
    ) -> Result<Self, String> {
        free_abandoned(shared, host);
        let region = (0..shared.region_owners().len())
            .find_map(|index| Region::claim(shared, index, host, |owner| owner == FREE))
            .ok_or("no memory for its table: stopped workers hold all of it")?;
        let mapping =
            shared.memory.map(region.index, layout.word_count()).map_err(mapping_error)?;
        // The fence ensures that a reader that sees any of the following writes also sees that the
        // region's old table is no longer live.
        fence(Release);
        for chunk in mapping.as_ref().chunks(2 * BUCKETS_PER_CHUNK) {
            check_interrupt(host)?;
            chunk.iter().for_each(|word| word.store(0, Relaxed));
        }
        layout.initialize(mapping.as_ref());
        Ok(Self { version, mapping, region })
    }

    /// Makes this writer's table the live one. Fails if another process has taken over.
    fn publish(mut self) -> Result<Self, String> {
        let next = self.version.next_at(self.region.index, self.mapping.as_ref().len());
        if !self.region.shared.swap_live_version(self.version, next) {
            return Err(INTERRUPTED.into());
        }
        self.version = next;
        Ok(self)
    }

    fn ensure_current(self) -> Result<Self, String> {
        if self.is_current() { Ok(self) } else { Err(INTERRUPTED.into()) }
    }
}

impl<M: SharedMemory> Region<M> {
    /// Takes a region whose owner has released it or has exited.
    fn claim_abandoned(
        shared: &Arc<SharedTable<M>>,
        index: usize,
        host: &dyn Host,
    ) -> Option<Self> {
        Self::claim(shared, index, host, |owner| {
            owner == RELEASED || owner != FREE && shared.memory.has_exited(owner as u32)
        })
    }

    /// Makes this process the owner of a region, if `is_available` accepts the region's owner word.
    fn claim(
        shared: &Arc<SharedTable<M>>,
        index: usize,
        host: &dyn Host,
        is_available: impl Fn(u64) -> bool,
    ) -> Option<Self> {
        let claim = |owner| is_available(owner).then(|| host.process_id().into());
        shared.region_owners().get(index)?.fetch_update(SeqCst, SeqCst, claim).ok()?;
        Some(Self { shared: Arc::clone(shared), index })
    }

    fn owner(&self) -> Option<&AtomicU64> {
        self.shared.region_owners().get(self.index)
    }
}

impl<M: SharedMemory> Drop for Region<M> {
    fn drop(&mut self) {
        // Only its owner can make a region live, so this region cannot become live after the check.
        let is_live = is_live(&self.shared, self.index);
        if !is_live {
            self.shared.memory.discard(self.index);
        }
        if let Some(owner) = self.owner() {
            owner.store(if is_live { RELEASED } else { FREE }, SeqCst);
        }
    }
}

/// Frees every abandoned region except the live one, by claiming it and dropping the claim.
fn free_abandoned<M: SharedMemory>(shared: &Arc<SharedTable<M>>, host: &dyn Host) {
    for index in (0..shared.region_owners().len()).filter(|&index| !is_live(shared, index)) {
        drop(Region::claim_abandoned(shared, index, host));
    }
}

fn is_live<M: SharedMemory>(shared: &SharedTable<M>, region: usize) -> bool {
    shared.live_version().location().is_some_and(|(live, _)| live == region)
}

fn mapping_error(error: std::io::Error) -> String {
    format!("no memory for its table: {error}")
}

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::sync::atomic::AtomicBool;

    use super::*;
    use crate::revocation::testing::{
        TestHost, TestMemory, entry, new_shared_table, query, revoked_among,
    };

    type Shared = Arc<SharedTable<TestMemory>>;

    fn take_over(shared: &Shared, process_id: u32) -> Writer<TestMemory> {
        Writer::take_over(shared, &TestHost::new(process_id)).unwrap()
    }

    fn insert_all(table: Table, mut numbers: Range<u64>) -> Result<bool, String> {
        numbers.try_for_each(|number| table.insert(&entry(number))).map(|()| true)
    }

    fn fill(writer: &mut Writer<TestMemory>, process_id: u32, numbers: Range<u64>) {
        let layout = Layout::for_entries(numbers.clone().count(), 0);
        let host = TestHost::new(process_id);
        assert_eq!(writer.rebuild(layout, &host, |_, new| insert_all(new, numbers)), Ok(true));
    }

    fn regions_in_use(shared: &Shared) -> usize {
        shared.region_owners().iter().filter(|owner| owner.load(Relaxed) != FREE).count()
    }

    #[test]
    fn the_table_grows_for_new_entries_and_not_for_duplicates() {
        let (shared, host) = (new_shared_table(), TestHost::new(1));
        let mut writer = take_over(&shared, 1);
        let mut add = |numbers: Range<u64>| {
            numbers.for_each(|number| writer.insert(&entry(number), 1, &host).unwrap());
            writer.mapping.as_ref().len()
        };
        assert_eq!(add(0..100), 512);
        let size = add(0..2000);
        assert_eq!(add(0..2000), size);
        assert!(add(2000..5000) > size);
        assert_eq!(revoked_among(&shared, 0..6000), Vec::from_iter(0..5000));
        assert_eq!(shared.count(), 5000);
        assert_eq!(regions_in_use(&shared), 1);
    }

    #[test]
    fn a_replaced_writer_that_resumes_an_insert_changes_nothing() {
        let shared = new_shared_table();
        let mut stopped = take_over(&shared, 1);
        fill(&mut stopped, 1, 0..3);
        let mut successor = take_over(&shared, 2);
        assert_eq!(revoked_among(&shared, 0..20), [0, 1, 2]);
        // Rebuild often enough for the successor to use every region that is available to it.
        for _ in 0..8 {
            fill(&mut successor, 2, 0..4);
            stopped.table().insert(&entry(10)).unwrap();
            assert_eq!(revoked_among(&shared, 0..20), [0, 1, 2, 3]);
        }
        assert_eq!(stopped.insert(&entry(11), 1, &TestHost::new(1)), Err(INTERRUPTED.into()));
        drop(stopped);
        assert_eq!(revoked_among(&shared, 0..20), [0, 1, 2, 3]);
        assert_eq!(regions_in_use(&shared), 1);
    }

    #[test]
    fn a_replaced_writer_that_resumes_a_rebuild_cannot_publish() {
        let shared = new_shared_table();
        let (mut stopped, mut successor) = (take_over(&shared, 1), None);
        let outcome = stopped.rebuild(Layout::for_entries(5, 0), &TestHost::new(1), |_, new| {
            fill(successor.insert(take_over(&shared, 2)), 2, 0..2);
            insert_all(new, 10..15)
        });
        assert_eq!(outcome, Err(INTERRUPTED.into()));
        assert_eq!(revoked_among(&shared, 0..20), [0, 1]);
        assert!(successor.unwrap().is_current());
    }

    #[test]
    fn a_replaced_writer_that_resumes_a_takeover_cannot_publish() {
        let shared = new_shared_table();
        let mut first = take_over(&shared, 1);
        fill(&mut first, 1, 0..2);
        let other = Arc::clone(&shared);
        let interrupted_host =
            TestHost::new(2).on_pause(move || fill(&mut take_over(&other, 3), 3, 0..5));
        assert_eq!(Writer::take_over(&shared, &interrupted_host).err(), Some(INTERRUPTED.into()));
        assert_eq!(revoked_among(&shared, 0..20), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn the_live_table_of_a_dead_writer_is_reused_and_its_unpublished_table_is_freed() {
        let (shared, host) = (new_shared_table(), TestHost::new(1));
        let mut dead = take_over(&shared, 1);
        fill(&mut dead, 1, 0..3);
        let unpublished =
            Writer::new_unpublished(&shared, dead.version, Layout::for_entries(5, 0), &host)
                .unwrap();
        insert_all(unpublished.table(), 10..15).unwrap();
        let region = dead.region.index;
        std::mem::forget((dead, unpublished));
        shared.memory.exited_process_id.store(1, Relaxed);

        let mut successor = take_over(&shared, 2);
        assert_eq!(successor.region.index, region);
        successor.collect_garbage(&TestHost::new(2));
        assert_eq!(regions_in_use(&shared), 1);
        assert_eq!(revoked_among(&shared, 0..20), [0, 1, 2]);
        fill(&mut successor, 2, 5..7);
        assert_eq!(revoked_among(&shared, 0..20), [5, 6]);
    }

    #[test]
    fn with_no_free_region_a_takeover_fails_and_the_table_stays() {
        let shared = new_shared_table();
        let mut stopped = Vec::from_iter((1..=4).map(|process_id| take_over(&shared, process_id)));
        stopped[3].insert(&entry(1), 1, &TestHost::new(4)).unwrap();
        let cause = Writer::take_over(&shared, &TestHost::new(5)).err().unwrap();
        assert!(cause.contains("stopped workers"));
        assert_eq!(revoked_among(&shared, 0..9), [1]);
        stopped.remove(0);
        assert!(take_over(&shared, 5).is_current());
    }

    #[test]
    fn a_reader_that_cannot_map_the_live_table_gets_an_error_and_not_the_old_table() {
        let shared = new_shared_table();
        let mut writer = take_over(&shared, 1);
        assert!(!shared.contains(&query(0)).unwrap());
        fill(&mut writer, 1, 0..1);
        shared.memory.is_exhausted.store(true, Relaxed);
        assert!(shared.contains(&query(0)).is_err());
        shared.memory.is_exhausted.store(false, Relaxed);
        assert!(shared.contains(&query(0)).unwrap());
    }

    #[test]
    fn a_reader_never_sees_a_partial_table_while_two_writers_compete() {
        let (shared, is_done) = (new_shared_table(), AtomicBool::new(false));
        fill(&mut take_over(&shared, 1), 1, 0..1);
        let compete = |process_id| {
            let host = TestHost::new(process_id);
            for round in 0..500 {
                let Ok(mut writer) = Writer::take_over(&shared, &host) else { continue };
                let count = 1 + round % 3 * 500;
                let layout = Layout::for_entries(count as usize, 0);
                drop(writer.rebuild(layout, &host, |_, new| insert_all(new, 0..count)));
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::scope(|writers| {
                    drop([2, 3].map(|id| writers.spawn(move || compete(id))))
                });
                is_done.store(true, Relaxed);
            });
            while !is_done.load(Relaxed) {
                assert!(shared.contains(&query(0)).unwrap());
                assert!(!shared.contains(&query(9999)).unwrap());
            }
        });
    }
}
