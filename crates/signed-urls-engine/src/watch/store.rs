//! The shared memory of a watched policy: the last good snapshot, and what is known about its files.
//!
//! Any process may be stopped or killed at any instruction. A snapshot is written to a region that
//! only its writer owns, and is then published by one compare-and-swap. A reader decodes it, and tries
//! again if another was published meanwhile.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use super::encoding::Part;
use crate::revocation::{CONTROL_WORDS, MAX_REGIONS, SharedMemory};

// The indexes of the control words. The words from `FIRST_OWNER` on give each region's owner.
const LIVE: usize = 0;
const FAULT: usize = 1;
const GAP_COUNT: usize = 2;
const CHECKED_GAPS: usize = 3;
const CONFIRMED_GAPS: usize = 4;
const FIRST_OWNER: usize = 5;
const _: () = assert!(FIRST_OWNER + MAX_REGIONS <= CONTROL_WORDS);

// From its lowest bits up, the word `LIVE` has the snapshot's region, its size in words, a number
// that each publication increments, and one that each takeover increments. These are their units.
const SIZE_UNIT: u64 = MAX_REGIONS as u64;
const PUBLICATION_UNIT: u64 = SIZE_UNIT << 26;
const TAKEOVER_UNIT: u64 = PUBLICATION_UNIT << 22;

const WORD_SIZE: usize = size_of::<u64>();

/// One process's view of the shared memory.
pub struct Store<M>(M);

/// Identifies a published snapshot. The default stands for the snapshot that was read with the
/// server's configuration, which every process inherits and which is not in the shared memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SnapshotId(u64);

/// The right to publish, which lasts until another process takes over.
pub struct Writer(u64);

/// A region that this process owns until the value is dropped.
struct Region<'s, M: SharedMemory> {
    store: &'s Store<M>,
    index: usize,
}

impl<M: SharedMemory> Store<M> {
    pub fn new(memory: M) -> Self {
        Self(memory)
    }

    pub fn live_id(&self) -> SnapshotId {
        SnapshotId(self.word(LIVE).load(SeqCst) % TAKEOVER_UNIT)
    }

    /// Returns what `decode` makes of the parts of the live snapshot. If another snapshot is published
    /// meanwhile, `decode` may get any bytes, and is then called again.
    pub fn read<T>(
        &self,
        decode: impl Fn(&mut dyn Iterator<Item = Part>) -> T,
    ) -> io::Result<(SnapshotId, T)> {
        loop {
            let id = self.live_id();
            let mapping = self.0.map(id.region(), id.words())?;
            let mut words = mapping.as_ref();
            let decoded = decode(&mut std::iter::from_fn(|| read_part(&mut words)));
            // A region is reused only after another has become live, so the result is valid if the
            // same snapshot is still live.
            fence(Acquire);
            if self.live_id() == id {
                return Ok((id, decoded));
            }
        }
    }

    /// Makes this process the writer. The previous one can publish nothing afterwards, even if it
    /// was stopped just before it would have done so.
    pub fn take_over(&self) -> Writer {
        Writer(self.word(LIVE).fetch_add(TAKEOVER_UNIT, SeqCst).wrapping_add(TAKEOVER_UNIT))
    }

    pub fn is_writer(&self, writer: &Writer) -> bool {
        self.word(LIVE).load(SeqCst) == writer.0
    }

    /// Makes `parts` the live snapshot. Returns `None` if another process has taken over.
    pub fn publish(
        &self,
        writer: &mut Writer,
        parts: impl Iterator<Item = Part> + Clone,
    ) -> io::Result<Option<SnapshotId>> {
        // The parts are made twice, so that they need not all be in memory at once.
        let words: usize = parts.clone().map(|part| to_words(&part).count()).sum();
        if words as u64 >= PUBLICATION_UNIT / SIZE_UNIT {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let region = self.unused_regions().next();
        let region = region.ok_or_else(|| io::Error::other("stopped workers hold all of it"))?;
        let mapping = self.0.map(region.index, words)?;
        // The fence ensures that a reader that sees any of the following writes also sees that the
        // region's old snapshot is no longer live.
        fence(Release);
        let mut slots = mapping.as_ref().iter();
        for part in parts {
            to_words(&part).zip(&mut slots).for_each(|(word, slot)| slot.store(word, Relaxed));
        }
        let counters = (writer.0 - writer.0 % PUBLICATION_UNIT).wrapping_add(PUBLICATION_UNIT);
        let next = counters + words as u64 * SIZE_UNIT + region.index as u64;
        if self.word(LIVE).compare_exchange(writer.0, next, SeqCst, SeqCst).is_err() {
            return Ok(None);
        }
        writer.0 = next;
        // Dropping a region discards its content, which may have keys that are now withdrawn.
        self.unused_regions().for_each(drop);
        Ok(Some(SnapshotId(next % TAKEOVER_UNIT)))
    }

    /// Records a digest of the files' fault, or that they have none. Returns true if that is news.
    pub fn set_fault(&self, digest: Option<u64>) -> bool {
        let digest = digest.map_or(0, |digest| digest | 1);
        self.word(FAULT).swap(digest, SeqCst) != digest
    }

    pub fn has_fault(&self) -> bool {
        self.word(FAULT).load(SeqCst) != 0
    }

    /// Records that for some time no process has watched the files.
    pub fn add_gap(&self) {
        self.word(GAP_COUNT).fetch_add(1, SeqCst);
    }

    pub fn gap_count(&self) -> u64 {
        self.word(GAP_COUNT).load(SeqCst)
    }

    /// Records that all files have been read since this many gaps. They are `good` if the live
    /// snapshot is theirs.
    pub fn set_checked(&self, gap_count: u64, are_good: bool) {
        if are_good {
            self.word(CONFIRMED_GAPS).fetch_max(gap_count, SeqCst);
        }
        self.word(CHECKED_GAPS).fetch_max(gap_count, SeqCst);
    }

    /// Returns whether the files have been good at any time since this many gaps, or `None` if they
    /// have not been read since.
    pub fn were_good_after(&self, gap_count: u64) -> Option<bool> {
        let is_checked = self.word(CHECKED_GAPS).load(SeqCst) >= gap_count;
        is_checked.then(|| self.word(CONFIRMED_GAPS).load(SeqCst) >= gap_count)
    }

    /// Claims, one at a time, each region that is not live and whose owner, if any, has exited.
    fn unused_regions(&self) -> impl Iterator<Item = Region<'_, M>> {
        let claim = |owner: u64| {
            (owner == 0 || self.0.has_exited(owner as u32)).then(|| std::process::id().into())
        };
        (0..self.0.region_count())
            .filter(move |index| {
                self.word(FIRST_OWNER + index).fetch_update(SeqCst, SeqCst, claim).is_ok()
            })
            .map(|index| Region { store: self, index })
            .filter(|region| !region.is_live())
    }

    fn word(&self, index: usize) -> &AtomicU64 {
        self.0
            .control()
            .get(index)
            .unwrap_or_else(|| unreachable!("the index is a constant or a region's"))
    }
}

/// Returns the words that store a part: its length in bytes, and then its bytes.
fn to_words(part: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = part.as_chunks::<WORD_SIZE>();
    let last = std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0));
    let bytes = whole.iter().copied().chain((!rest.is_empty()).then_some(last));
    std::iter::once(part.len() as u64).chain(bytes.map(u64::from_ne_bytes))
}

/// Copies the part at the start of `words`, and advances `words` past it.
fn read_part(words: &mut &[AtomicU64]) -> Option<Part> {
    let len = usize::try_from(words.split_off_first()?.load(Relaxed)).ok()?;
    let stored = words.split_off(..len.div_ceil(WORD_SIZE))?;
    let chunks: Vec<_> = stored.iter().map(|word| word.load(Relaxed).to_ne_bytes()).collect();
    let mut part = Part::new(chunks.into_flattened());
    part.truncate(len);
    Some(part)
}

impl SnapshotId {
    fn region(self) -> usize {
        (self.0 % SIZE_UNIT) as usize
    }

    fn words(self) -> usize {
        (self.0 % PUBLICATION_UNIT / SIZE_UNIT) as usize
    }
}

impl Writer {
    /// Returns the snapshot that is live for as long as this writer has not been replaced.
    pub fn live_id(&self) -> SnapshotId {
        SnapshotId(self.0 % TAKEOVER_UNIT)
    }
}

impl<M: SharedMemory> Region<'_, M> {
    /// Only its owner can make a region live, so a false result stays true while this value exists.
    fn is_live(&self) -> bool {
        let id = self.store.live_id();
        id.words() != 0 && id.region() == self.index
    }
}

impl<M: SharedMemory> Drop for Region<'_, M> {
    fn drop(&mut self) {
        if !self.is_live() {
            self.store.0.discard(self.index);
        }
        self.store.word(FIRST_OWNER + self.index).store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::testing::TestMemory;

    fn read(store: &Store<TestMemory>) -> String {
        let join = |parts: &mut dyn Iterator<Item = Part>| {
            Vec::from_iter(parts.map(|part| part.escape_ascii().to_string())).join(" ")
        };
        store.read(join).unwrap().1
    }

    /// Returns each word of `text` as a part.
    fn parts(text: &str) -> impl Iterator<Item = Part> + Clone {
        text.split(' ').map(|word| Part::new(word.into()))
    }

    #[test]
    fn each_snapshot_has_a_new_id_and_regions_are_reused() {
        let store = Store::new(TestMemory::default());
        let (mut writer, mut ids) = (store.take_over(), vec![SnapshotId::default()]);
        for number in 0..20 {
            let id =
                store.publish(&mut writer, parts(&format!("snapshot {number}"))).unwrap().unwrap();
            assert_eq!(read(&store), format!("snapshot {number}"));
            assert!(!ids.contains(&id) && id == store.live_id());
            ids.push(id);
        }
    }

    #[test]
    fn a_writer_that_was_replaced_publishes_nothing() {
        let store = Store::new(TestMemory::default());
        let mut stopped = store.take_over();
        let id = store.publish(&mut stopped, parts("first")).unwrap();
        let successor = store.take_over();
        assert!(id == Some(successor.live_id()), "a takeover does not make workers load anything");
        assert!(store.publish(&mut stopped, parts("late")).unwrap().is_none());
        assert_eq!(read(&store), "first");
    }

    #[test]
    fn a_region_is_taken_from_its_owner_only_if_that_has_exited() {
        let store = Store::new(TestMemory::default());
        (0..4).for_each(|index| store.word(FIRST_OWNER + index).store(7, SeqCst));
        let mut writer = store.take_over();
        assert!(store.publish(&mut writer, parts("first")).is_err());
        store.0.exited_process_id.store(7, SeqCst);
        assert!(store.publish(&mut writer, parts("first")).unwrap().is_some());
    }
}
