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
        self.half(self.word(GENERATION).load(Acquire)).entries.load(Relaxed)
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
        let (live, more) =
            (self.half(self.word(GENERATION).load(Acquire)), list.count_on(progress)?);
        let entries = live.entries.load(Relaxed) as usize + more;
        if entries > live.room() {
            self.replace(entries, |half| live.copy_to(half).map(|()| true))?;
        }
        let live = self.half(self.word(GENERATION).load(Acquire));
        list.read_on(progress, report, |entry| live.add(entry.target.key(), entry.until))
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
        self.memory.clear(start..start + self.half_len);
        self.word(SLOTS + side(generation)).store(0, Relaxed);
        self.word(ENTRIES + side(generation)).store(0, Relaxed);
    }

    /// It has only the half that is filled first.
    fn on_heap(half_len: usize) -> Self {
        let memory: Box<[_]> =
            std::iter::repeat_with(AtomicU64::default).take(PAGE + half_len).collect();
        Self { memory: Box::new(memory), half_len }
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
