//! What `sync` knows of the list's file, so that it writes only what is new.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use signed_urls::revocation::{Entry, LONGEST_LINE, Target, read_entries};
use xxhash_rust::xxh3::Xxh3;

use super::list::{List, Stamp};
use crate::now;

const FOR_GOOD: u64 = u64::MAX;
const FEW_BYTES: u64 = 1 << 20;
/// How long an editor may have the file away while it saves.
const SAVING: Duration = Duration::from_millis(300);

pub struct Ledger {
    pub path: PathBuf,
    /// The last second of each revocation in the file.
    listed: HashMap<Target, u64>,
    lines: usize,
    /// The file of which those are true. None if it must be read.
    stamp: Option<Stamp>,
    /// Of its bytes.
    checksum: Xxh3,
    /// The first time that is over for any line.
    soonest: u64,
    /// It is not pruned before this.
    rests_until: Instant,
    has_lost: bool,
}

impl Ledger {
    pub fn new(path: PathBuf) -> Self {
        let (listed, rests_until) = (HashMap::new(), Instant::now());
        Self {
            path,
            listed,
            lines: 0,
            stamp: None,
            checksum: Xxh3::new(),
            soonest: FOR_GOOD,
            rests_until,
            has_lost: false,
        }
    }

    /// Appends those of `entries` that revoke more than the file does, and counts them. It also
    /// notices what others have done to the file, and creates a missing one.
    pub fn add(&mut self, entries: &[Entry]) -> io::Result<usize> {
        let now = now();
        if self.is_current() && !entries.iter().any(|entry| self.lacks(entry, now)) {
            return Ok(0);
        }
        let list = self.lock()?;
        let mut seen = HashMap::new();
        let mut is_latest = |entry: &Entry| {
            let latest = seen.entry(entry.target.clone()).or_insert(0);
            std::mem::replace(latest, end(entry).max(*latest)) < end(entry)
        };
        let new: Vec<_> = entries
            .iter()
            .filter(|entry| self.lacks(entry, now) && is_latest(entry))
            .cloned()
            .collect();
        let count = new.len();
        if count > 0 {
            let (bytes, lines) = list.append(&new, self.lines)?;
            self.lines += lines;
            new.into_iter().for_each(|entry| self.note(entry));
            let (before, after) = (self.stamp.take().map_or(0, |it| it.len), list.stamp()?);
            list.pieces(before..after.len, |piece| self.checksum.update(piece))?;
            // `>>` takes no lock, and may have added more.
            self.stamp = (after.len == before + bytes).then_some(after);
        }
        Ok(count)
    }

    /// True once after another program has taken out an entry that still held.
    pub fn take_loss(&mut self) -> bool {
        std::mem::take(&mut self.has_lost)
    }

    /// Drops the entries whose time is over, if it is time for that. None if it is not.
    pub fn prune(&mut self) -> Option<io::Result<bool>> {
        // nginx keeps its last list while the file is missing, and an empty one would end that.
        if Instant::now() < self.rests_until || !self.path.exists() {
            return None;
        }
        if self.is_current() && self.soonest >= now() {
            return None;
        }
        let pruned = self.lock().and_then(|list| {
            let now = now();
            let has_dropped = self.soonest < now && list.prune(now)?;
            self.listed.retain(|_, &mut until| until >= now);
            self.soonest = self.listed.values().copied().min().unwrap_or(FOR_GOOD);
            Ok(has_dropped)
        });
        // nginx reads all of a new file, so the longer that is, the longer the rest.
        self.rests_until =
            Instant::now() + Duration::from_millis((1000 + self.lines as u64).min(3_600_000));
        Some(pruned)
    }

    fn is_current(&self) -> bool {
        self.path.metadata().is_ok_and(|about| Some(Stamp::of(&about)) == self.stamp)
    }

    fn lacks(&self, entry: &Entry, now: u64) -> bool {
        end(entry) >= now && self.listed.get(&entry.target).is_none_or(|&until| until < end(entry))
    }

    /// Locks the file, and makes the ledger true to it.
    fn lock(&mut self) -> io::Result<List> {
        let is_gone = || !self.listed.is_empty() && !self.path.exists();
        if is_gone() {
            std::thread::sleep(SAVING);
        }
        let is_gone = is_gone();
        let list = List::lock(&self.path)?;
        if is_gone {
            // Deleting the file takes nothing back, and Redis may no longer have what it held.
            let entry = |(target, &until): (&Target, &u64)| Entry {
                target: target.clone(),
                until: (until != FOR_GOOD).then_some(until),
            };
            list.append(&Vec::from_iter(self.listed.iter().map(entry)), 0)?;
        }
        let stamp = list.stamp()?;
        if self.stamp != Some(stamp) {
            let before = self.stamp.take().map_or(0, |it| it.len);
            if !self.read_on(&list, before, stamp.len)? {
                self.read(&list, stamp.len)?;
            }
            self.stamp = Some(stamp);
        }
        Ok(list)
    }

    /// Reads just the new lines, if a few plain ones have been appended and nothing else has changed.
    /// Reading a long list again after each `revoke` would hold up the stream.
    fn read_on(&mut self, list: &List, before: u64, len: u64) -> io::Result<bool> {
        if before == 0 || !(before..before + FEW_BYTES).contains(&len) {
            return Ok(false);
        }
        let tail = list.read(before - 1, len - before + 1)?;
        let [b'\n', added @ ..] = tail.as_slice() else { return Ok(false) };
        let lines = || added.split_inclusive(|&byte| byte == b'\n');
        let is_plain = |line: &[u8]| {
            let text = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n"));
            line.len() <= LONGEST_LINE
                && text.is_some_and(|it| it.iter().all(|byte| matches!(byte, b' '..=b'~')))
        };
        let mut checksum = Xxh3::new();
        list.pieces(0..before, |piece| checksum.update(piece))?;
        if checksum.digest() != self.checksum.digest() || !lines().all(is_plain) {
            return Ok(false);
        }
        self.checksum.update(added);
        self.lines += lines().count();
        lines().filter_map(|line| Entry::parse(line).ok()?).for_each(|entry| self.note(entry));
        Ok(true)
    }

    fn read(&mut self, list: &List, len: u64) -> io::Result<()> {
        self.checksum.reset();
        list.pieces(0..len, |piece| self.checksum.update(piece))?;
        self.lines = list.count_lines()?;
        let fresh = HashMap::with_capacity(self.listed.len());
        let before = std::mem::replace(&mut self.listed, fresh);
        self.soonest = FOR_GOOD;
        let outcome = read_entries(&self.path.clone(), |entry| self.note(entry));
        let now = now();
        self.has_lost |= before
            .into_iter()
            .any(|(target, until)| self.lacks(&Entry { target, until: Some(until) }, now));
        outcome.map(drop).map_err(io::Error::other)
    }

    fn note(&mut self, entry: Entry) {
        let end = end(&entry);
        self.soonest = self.soonest.min(end);
        let until = self.listed.entry(entry.target).or_insert(end);
        *until = end.max(*until);
    }
}

fn end(entry: &Entry) -> u64 {
    entry.until.unwrap_or(FOR_GOOD)
}
