//! The table that requests look into. It is made of plain words, so that processes can share it.
//!
//! Readers take no lock. There is one writer at a time, which may die at any moment: it adds to the
//! live half an entry at a time, or fills the other half and then makes that the live one.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use super::file::{List, MOST_LINES, Progress, Report, TOO_LARGE};
use crate::token::link::{Link, LinkId, Viewer};

/// Where the words before the halves stand. Each half has its own count of slots and of entries.
const GENERATION: usize = 0;
const SLOTS: usize = 1;
const ENTRIES: usize = 3;
const READ_AT: usize = 5;
const READER: usize = 6;
/// With this many words to a page of up to 64 KiB, each half starts on one.
const PAGE: usize = 8192;

/// Memory for a table. It starts as zeroes.
pub trait Words: Send + Sync {
    /// All of it.
    fn words(&self) -> &[AtomicU64];

    /// Makes `range`, which is whole pages, zeroes again, and gives its memory back if it can.
    fn clear(&self, range: Range<usize>) {
        zero(self.words().get(range).unwrap_or_default());
    }
}

/// Writes zeroes over the words that are not.
pub fn zero(words: &[AtomicU64]) {
    words.iter().filter(|word| word.load(Relaxed) != 0).for_each(|word| word.store(0, Relaxed));
}

impl Words for Box<[AtomicU64]> {
    fn words(&self) -> &[AtomicU64] {
        self
    }
}

/// The links and viewers that are revoked.
pub struct Revocations {
    memory: Box<dyn Words>,
    /// The words that each half may take.
    half_len: usize,
}

/// An open-addressed table, whose slots are an id's first eight bytes, and then its last four and
/// its time. A slot's first word is zero while it is free.
#[derive(Clone, Copy)]
pub(super) struct Half<'t> {
    slots: &'t [[AtomicU64; 2]],
    entries: &'t AtomicU64,
}

impl Revocations {
    /// The words that [`Revocations::in_memory`] needs. Only those that entries use are touched.
    pub const WORDS: usize = PAGE + 2 * half_len(MOST_LINES);

    /// An empty table, in [`Revocations::WORDS`] words.
    pub fn in_memory(memory: Box<dyn Words>) -> Self {
        Self { memory, half_len: half_len(MOST_LINES) }
    }

    /// A table that revokes nothing, and never will.
    pub fn none() -> Self {
        Self::on_heap(0)
    }

    /// A table of what the list at `path` says now.
    pub fn read(path: &Path) -> Result<(Self, Report), String> {
        let (mut list, mut report) = (List::open(path)?, Report::default());
        let table = Self::on_heap(half_len(list.count_on(&Progress::default())?));
        table.read_afresh(&mut list, &mut report, |_, _| Ok(true))?;
        Ok((table, report))
    }

    /// How many links and viewers are listed.
    pub fn count(&self) -> u64 {
        self.live().len() as u64
    }

    /// When the table was last found true to its file, in Unix seconds.
    pub fn read_at(&self) -> &AtomicU64 {
        self.word(READ_AT)
    }

    /// For processes to agree on who writes.
    pub fn reader(&self) -> &AtomicU64 {
        self.word(READER)
    }

    pub(crate) fn holds(&self, link: &Link, now: u64) -> bool {
        let keys = [link.seal.id(), link.viewer.map(Viewer::key)];
        loop {
            let generation = self.word(GENERATION).load(Acquire);
            let half = self.half(generation);
            let found =
                keys.iter().flatten().any(|&key| half.until(key).is_some_and(|until| now <= until));
            // The half may have been cleared meanwhile, but only after the other became live.
            fence(Acquire);
            if self.word(GENERATION).load(Relaxed) == generation {
                return found;
            }
        }
    }

    /// Replaces all entries with those of `list`, if `is_sound` then agrees.
    pub(super) fn read_afresh(
        &self,
        list: &mut List,
        report: &mut Report,
        is_sound: impl FnOnce(&mut List, &Progress) -> Result<bool, String>,
    ) -> Result<Option<Progress>, String> {
        let mut progress = Progress::default();
        let replaced = self.replace(list.count_on(&progress)?, |half| {
            list.read_on(&mut progress, report, |entry| half.add(entry.target.key(), entry.until))?;
            is_sound(list, &progress)
        })?;
        Ok(replaced.then_some(progress))
    }

    /// Adds the entries that follow `progress` in `list`.
    pub(super) fn read_on(
        &self,
        list: &mut List,
        progress: &mut Progress,
        report: &mut Report,
    ) -> Result<(), String> {
        let (mut live, mut lines) = (self.live(), list.count_on(progress)?);
        list.read_on(progress, report, |entry| {
            // It grows only when it must: a file that is read again is mostly in it already.
            let (key, can_grow) = (entry.target.key(), 2 * live.slots.len() < self.half_len);
            if live.len() >= live.room() && can_grow && live.until(key).is_none() {
                self.replace(live.len() + lines, |half| live.copy_to(half).map(|()| true))?;
                live = self.live();
            }
            lines = lines.saturating_sub(1);
            live.add(key, entry.until)
        })
    }

    /// Has `fill` write the idle half, which is sized for `entries`, and makes it live if that says so.
    fn replace(
        &self,
        entries: usize,
        fill: impl FnOnce(Half) -> Result<bool, String>,
    ) -> Result<bool, String> {
        let next = self.word(GENERATION).load(Acquire) + 1;
        // A writer may have died in it.
        self.clear(next);
        self.word(SLOTS + side(next))
            .store((half_len(entries).min(self.half_len) / 2) as u64, Relaxed);
        // Whenever the writer dies, the size covers all that it has written.
        fence(Release);
        let filled = fill(self.half(next));
        if filled == Ok(true) {
            self.word(GENERATION).store(next, Release);
        }
        self.clear(if filled == Ok(true) { next + 1 } else { next });
        filled
    }

    fn clear(&self, generation: u64) {
        // A reader that sees any of this also sees that the half is no longer live.
        fence(Release);
        let start = PAGE + side(generation) * self.half_len;
        self.memory.clear(start..start + 2 * self.half(generation).slots.len());
        self.word(SLOTS + side(generation)).store(0, Release);
        self.word(ENTRIES + side(generation)).store(0, Relaxed);
    }

    /// It has only the half that is filled first.
    fn on_heap(half_len: usize) -> Self {
        let memory: Box<[_]> =
            std::iter::repeat_with(AtomicU64::default).take(PAGE + half_len).collect();
        Self { memory: Box::new(memory), half_len }
    }

    /// A table with both halves, each for `entries`.
    #[cfg(test)]
    pub(super) fn for_tests(entries: usize) -> Self {
        Self { half_len: half_len(entries), ..Self::on_heap(2 * half_len(entries)) }
    }

    /// Only for the writer, or for a figure that may be out of date.
    fn live(&self) -> Half<'_> {
        self.half(self.word(GENERATION).load(Acquire))
    }

    fn half(&self, generation: u64) -> Half<'_> {
        let start = PAGE + side(generation) * self.half_len;
        let len = 2 * self.word(SLOTS + side(generation)).load(Relaxed) as usize;
        let slots = self.memory.words().get(start..start + len).unwrap_or_default().as_chunks().0;
        Half { slots, entries: self.word(ENTRIES + side(generation)) }
    }

    fn word(&self, at: usize) -> &AtomicU64 {
        self.memory.words().get(at).unwrap_or_else(|| unreachable!("a table has its first page"))
    }
}

impl<'t> Half<'t> {
    fn len(self) -> usize {
        self.entries.load(Relaxed) as usize
    }

    /// How many entries it takes. With more, a search for what is not there would grow long.
    fn room(self) -> usize {
        self.slots.len() / 5 * 4
    }

    fn until(self, key: LinkId) -> Option<u64> {
        let [head, rest] = self.slot_for(split(key))?;
        let until = (head.load(Acquire) != 0).then(|| rest.load(Relaxed))?;
        // A free slot may have been taken since it was found.
        let is_ours = (head.load(Relaxed), (until >> 32) as u32) == split(key);
        is_ours.then_some(if until as u32 == u32::MAX { u64::MAX } else { (until as u32).into() })
    }

    /// A time after 2106 counts as for good.
    fn add(self, key: LinkId, until: Option<u64>) -> Result<(), String> {
        self.put(split(key), until.and_then(|until| until.try_into().ok()).unwrap_or(u32::MAX))
    }

    fn copy_to(self, other: Half) -> Result<(), String> {
        let slots = self.slots.iter().map(|[head, rest]| (head.load(Relaxed), rest.load(Relaxed)));
        let mut used = slots.filter(|&(head, _)| head != 0);
        used.try_for_each(|(head, rest)| other.put((head, (rest >> 32) as u32), rest as u32))
    }

    fn put(self, key: (u64, u32), until: u32) -> Result<(), String> {
        let [head, rest] = self.slot_for(key).ok_or(TOO_LARGE)?;
        let value = u64::from(key.1) << 32 | u64::from(until);
        if head.load(Relaxed) != 0 {
            // Of two entries for one id, the later time wins.
            rest.store(rest.load(Relaxed).max(value), Relaxed);
            return Ok(());
        }
        let entries = self.entries.load(Relaxed);
        if entries as usize >= self.slots.len() / 16 * 15 {
            return Err("it grew while it was read".into());
        }
        rest.store(value, Relaxed);
        head.store(key.0, Release);
        self.entries.store(entries + 1, Relaxed);
        Ok(())
    }

    /// The slot that holds `key`, or else the free one where it belongs.
    fn slot_for(self, key: (u64, u32)) -> Option<&'t [AtomicU64; 2]> {
        // A list may hold ids that are no hashes, such as 1, 2, 3.
        let mixed = xxhash_rust::xxh3::xxh3_64_with_seed(&key.0.to_le_bytes(), key.1.into());
        let start = ((u128::from(mixed) * self.slots.len() as u128) >> 64) as usize;
        let (before, after) = self.slots.split_at_checked(start)?;
        after.iter().chain(before).find(|[head, rest]| match head.load(Acquire) {
            0 => true,
            head => (head, (rest.load(Relaxed) >> 32) as u32) == key,
        })
    }
}

/// The first half is the one that is filled first.
fn side(generation: u64) -> usize {
    generation.is_multiple_of(2).into()
}

/// The words for `entries`, and for a quarter more to be added.
const fn half_len(entries: usize) -> usize {
    (entries / 5 * 16 + PAGE).next_multiple_of(PAGE)
}

/// Zero marks a free slot, so the ids that start with it go with those that start with the most.
fn split(key: LinkId) -> (u64, u32) {
    let [head @ .., a, b, c, d] = key.0;
    let head = u64::from_be_bytes(head);
    (if head == 0 { u64::MAX } else { head }, u32::from_be_bytes([a, b, c, d]))
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::sync::atomic::AtomicBool;

    use super::*;
    use crate::revocation::testing::{Scratch, id, lines, link, listed};

    fn fill(table: &Revocations, numbers: Range<u64>) {
        let add = |half: Half| numbers.clone().try_for_each(|number| half.add(id(number), None));
        assert_eq!(table.replace(numbers.clone().count(), |it| add(it).map(|()| true)), Ok(true));
    }

    fn read(text: &str) -> Revocations {
        Revocations::read(&Scratch::with(text).path).unwrap().0
    }

    #[test]
    fn an_entry_holds_through_its_last_second_and_the_later_of_two_wins() {
        let [a, b, c, d] = [1, 2, 3, 4].map(id);
        let table = read(&format!(
            "link {a} 50\nlink {a} 40\nlink {b} 40\nlink {b} 50\nlink {c}\nlink {c} 9\nlink {d} 5000000000"
        ));
        let at = |now| [1, 2, 3, 4, 5].map(|number| table.holds(&link(number), now));
        assert_eq!(at(50), [true, true, true, true, false]);
        assert_eq!(at(51), [false, false, true, true, false]);
        assert_eq!((at(4_999_999_999), table.count()), (at(51), 4));
    }

    #[test]
    fn a_viewer_is_not_a_link_nor_another_viewer() {
        let table = read(&format!("viewer ann%20lee\nviewer {}", id(1)));
        let holds =
            |name: &str| table.holds(&Link { viewer: Viewer::new(name.as_bytes()), ..link(1) }, 0);
        assert_eq!(["ann lee", "ann+lee"].map(holds), [true; 2]);
        assert_eq!(["Ann lee", "ann", "ann%20lee", ""].map(holds), [false; 4]);
    }

    #[test]
    fn ids_that_are_no_hashes_are_told_apart() {
        let table = read(&lines(0..20_000));
        assert_eq!(listed(&table, 0..40_000), Vec::from_iter(0..20_000));
        assert_eq!(listed(&Revocations::none(), 0..9), [0; 0]);
    }

    #[test]
    fn it_grows_for_new_entries_and_not_for_those_that_it_has() {
        let table = Revocations::for_tests(50_000);
        let add = |numbers| {
            let file = Scratch::with(&lines(numbers));
            let mut list = List::open(&file.path).unwrap();
            table.read_on(&mut list, &mut Progress::default(), &mut Report::default()).unwrap();
            table.live().slots.len()
        };
        let first = add(0..10_000);
        assert_eq!(add(0..10_001), first);
        assert!(add(10_000..40_000) > first);
        assert_eq!((listed(&table, 0..50_000), table.count()), ((0..40_000).collect(), 40_000));
    }

    #[test]
    fn a_full_table_refuses_an_entry_and_loses_none() {
        let (table, file) = (Revocations::for_tests(0), Scratch::with(&lines(0..5000)));
        let mut list = List::open(&file.path).unwrap();
        let outcome = table.read_on(&mut list, &mut Progress::default(), &mut Report::default());
        assert!(outcome.is_err() && table.count() > 3000);
        assert_eq!(listed(&table, 0..5000), Vec::from_iter(0..table.count()));
    }

    #[test]
    fn a_writer_that_dies_or_gives_up_leaves_no_trace() {
        let table = Revocations::for_tests(20_000);
        fill(&table, 0..10);
        let spoil = |half: Half| (100..10_000).try_for_each(|number| half.add(id(number), None));
        assert_eq!(table.replace(10_000, |half| spoil(half).map(|()| false)), Ok(false));
        let dies = || table.replace(10_000, |half| panic!("killed after {:?}", spoil(half)));
        assert!(catch_unwind(AssertUnwindSafe(dies)).is_err());
        assert_eq!(listed(&table, 0..10_000), Vec::from_iter(0..10));
        for numbers in [5..15, 0..3, 10_000..20_000] {
            fill(&table, numbers.clone());
            assert_eq!(listed(&table, 0..20_000), Vec::from_iter(numbers));
        }
    }

    #[test]
    fn a_reader_never_sees_a_table_in_the_making() {
        let (table, is_done) = (Revocations::for_tests(5000), AtomicBool::new(false));
        fill(&table, 0..1);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (0..1000).for_each(|round| fill(&table, 0..1 + round % 3 * 2000));
                is_done.store(true, Relaxed);
            });
            while !is_done.load(Relaxed) {
                assert!(table.holds(&link(0), 0) && !table.holds(&link(9999), 0));
            }
        });
    }
}
