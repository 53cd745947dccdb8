//! What `sync` knows of the list's file, so that it writes only what is new, and can restore a list
//! that is deleted. It keeps one entry in memory for each link or viewer in the file.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use signed_urls_engine::revocation::{Entry, MAX_LINE_LEN, Target, read_entries};
use xxhash_rust::xxh3::Xxh3;

use super::clock::Time;
use super::list::{List, Stamp};

const FOR_GOOD: u64 = u64::MAX;
const FEW_BYTES: u64 = 1 << 20;
/// How long an editor may have the file away while it saves.
const SAVING: Duration = Duration::from_millis(300);
/// For how many seconds an expired entry stays listed. It keeps an old link `revoked` rather than
/// `expired`, and no entry in force is lost to a clock that is ahead by less than this.
const RETENTION: u64 = 7 * 86_400;
/// A longer list keeps no expired entries, so that they cannot crowd out new ones.
const MAX_LINES_FOR_RETENTION: usize = 1_000_000;

/// The last second of each revocation.
type Listed = HashMap<Target, u64>;

pub struct Ledger {
    pub path: PathBuf,
    /// The revocations in the file.
    listed: Listed,
    lines: usize,
    /// The file of which those are true. None if it must be read.
    stamp: Option<Stamp>,
    /// Of its bytes.
    checksum: Xxh3,
    /// The id in the file's header, if a command created the file.
    creation_id: Option<String>,
    has_read_file: bool,
    /// The first time that is over for any line.
    soonest: u64,
    /// The file is not pruned before this uptime.
    rests_until: Duration,
    /// The latest end of any entry that was skipped or forgotten for having expired.
    latest_dropped: Option<u64>,
    events: Vec<Event>,
}

/// Something that `sync` must report or act on.
#[derive(Debug, PartialEq)]
pub enum Event {
    /// The list was missing from the start, and has been created.
    Created,
    /// The list went missing, and this many of its entries have been written to a new one.
    Restored(usize),
    /// Another program has removed an entry that was in force.
    EntriesRemoved,
    /// The clock has gone back, and an entry that was dropped as expired is in force after all.
    ClockWentBack,
}

impl Ledger {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            listed: Listed::new(),
            lines: 0,
            stamp: None,
            checksum: Xxh3::new(),
            creation_id: None,
            has_read_file: false,
            soonest: FOR_GOOD,
            rests_until: Duration::ZERO,
            latest_dropped: None,
            events: Vec::new(),
        }
    }

    /// Appends those of `entries` that revoke more than the file does, and counts them. It also
    /// notices what others have done to the file, and creates a missing one.
    pub fn add(&mut self, entries: &[Entry], time: Time) -> io::Result<usize> {
        if self.latest_dropped.take_if(|until| *until >= time.now).is_some() {
            self.events.push(Event::ClockWentBack);
        }
        let cutoff = self.cutoff(time);
        let skipped = entries.iter().map(end).filter(|&end| end < cutoff);
        self.latest_dropped = self.latest_dropped.max(skipped.max());
        let is_new = |listed: &Listed, entry: &Entry| {
            end(entry) >= cutoff && !covers(listed, &entry.target, end(entry))
        };
        if self.is_current() && !entries.iter().any(|entry| is_new(&self.listed, entry)) {
            return Ok(0);
        }
        let list = self.lock(time)?;
        let mut seen = HashMap::new();
        let mut is_latest = |entry: &Entry| {
            let latest = seen.entry(entry.target.clone()).or_insert(0);
            std::mem::replace(latest, end(entry).max(*latest)) < end(entry)
        };
        let new: Vec<_> = entries
            .iter()
            .filter(|entry| is_new(&self.listed, entry) && is_latest(entry))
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

    /// Notices what others have done to the file, and restores a deleted one. It does not create a
    /// list that it has never read, since that would let nginx start with nothing revoked.
    pub fn refresh(&mut self, time: Time) -> io::Result<()> {
        if !self.is_current() && (self.has_read_file || self.path.exists()) {
            self.lock(time)?;
        }
        Ok(())
    }

    /// What has happened since the last call.
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Drops the entries that expired long enough ago, if it is time for that. None if it is not.
    pub fn prune(&mut self, time: Time) -> Option<io::Result<bool>> {
        if !time.is_settled || time.uptime < self.rests_until || self.soonest >= self.cutoff(time) {
            return None;
        }
        let pruned = self.lock(time).and_then(|list| {
            let cutoff = self.cutoff(time);
            let has_dropped = self.soonest < cutoff && list.prune(cutoff)?;
            let dropped = self.listed.extract_if(|_, until| *until < cutoff);
            self.latest_dropped = self.latest_dropped.max(dropped.map(|(_, until)| until).max());
            self.soonest = self.listed.values().copied().min().unwrap_or(FOR_GOOD);
            Ok(has_dropped)
        });
        // nginx reads all of a new file, so the longer that is, the longer the rest.
        self.rests_until =
            time.uptime + Duration::from_millis((1000 + self.lines as u64).min(3_600_000));
        Some(pruned)
    }

    /// An entry that ended before this time does not belong in the list.
    fn cutoff(&self, time: Time) -> u64 {
        time.now.saturating_sub(if self.lines > MAX_LINES_FOR_RETENTION { 0 } else { RETENTION })
    }

    fn is_current(&self) -> bool {
        self.path.metadata().is_ok_and(|about| Some(Stamp::of(&about)) == self.stamp)
    }

    /// Locks the file, and makes the ledger true to it.
    fn lock(&mut self, time: Time) -> io::Result<List> {
        if self.has_read_file && !self.path.exists() {
            std::thread::sleep(SAVING);
        }
        // Deleting the file takes nothing back, and Redis may no longer have what it held.
        let list = List::lock(&self.path, self.listed.iter().map(to_entry))?;
        if list.is_new {
            let restored = Event::Restored(self.listed.len());
            self.events.push(if self.has_read_file { restored } else { Event::Created });
        }
        let stamp = list.stamp()?;
        if self.stamp != Some(stamp) {
            let before = self.stamp.take().map_or(0, |it| it.len);
            if self.read_on(&list, before, stamp.len)? {
                self.stamp = Some(stamp);
            } else {
                self.read(&list, time)?;
            }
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
            line.len() <= MAX_LINE_LEN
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

    /// Reads the whole file. After an error, the ledger has forgotten no entry.
    fn read(&mut self, list: &List, time: Time) -> io::Result<()> {
        let (stamp, creation_id) = (list.stamp()?, list.creation_id()?);
        self.checksum.reset();
        list.pieces(0..stamp.len, |piece| self.checksum.update(piece))?;
        self.lines = list.count_lines()?;
        let mut fresh = Listed::with_capacity(self.listed.len());
        read_entries(&self.path, |entry| insert(&mut fresh, entry)).map_err(io::Error::other)?;
        if !list.is_in_place()? {
            return Err(io::Error::other("another program replaced it meanwhile"));
        }
        let missing = self.listed.iter().filter(|&(target, &until)| !covers(&fresh, target, until));
        if let Some(latest) = missing.clone().map(|(_, &until)| until).max() {
            if creation_id.is_some() && creation_id != self.creation_id {
                // The list was deleted, and `revoke` created another before `sync` could.
                list.append(missing.clone().map(to_entry), self.lines)?;
                self.events.push(Event::Restored(missing.count()));
                self.creation_id = creation_id;
                drop(fresh);
                return self.read(list, time);
            } else if latest >= time.now {
                self.events.push(Event::EntriesRemoved);
            } else {
                self.latest_dropped = self.latest_dropped.max(Some(latest));
            }
        }
        self.soonest = fresh.values().copied().min().unwrap_or(FOR_GOOD);
        (self.listed, self.creation_id) = (fresh, creation_id);
        (self.stamp, self.has_read_file) = (Some(stamp), true);
        Ok(())
    }

    fn note(&mut self, entry: Entry) {
        self.soonest = self.soonest.min(end(&entry));
        insert(&mut self.listed, entry);
    }
}

fn insert(listed: &mut Listed, entry: Entry) {
    let end = end(&entry);
    let until = listed.entry(entry.target).or_insert(end);
    *until = end.max(*until);
}

/// True if `target` is revoked until `until` or later.
fn covers(listed: &Listed, target: &Target, until: u64) -> bool {
    listed.get(target).is_some_and(|&listed_until| listed_until >= until)
}

fn to_entry((target, &until): (&Target, &u64)) -> Entry {
    Entry { target: target.clone(), until: (until != FOR_GOOD).then_some(until) }
}

fn end(entry: &Entry) -> u64 {
    entry.until.unwrap_or(FOR_GOOD)
}

#[cfg(test)]
mod tests {
    use std::{fs, iter};

    use tempfile::TempDir;

    use super::*;
    use crate::revocations::clock::Clock;

    const NOW: u64 = 1_800_000_000;
    const DAY: u64 = 86_400;
    const YEAR: u64 = 365 * DAY;

    /// A ledger in a directory of its own, with a clock that the test sets.
    struct Fixture {
        ledger: Ledger,
        clock: Clock,
        uptime: u64,
        _directory: TempDir,
    }

    impl Fixture {
        fn new(list: &str) -> Self {
            let directory = TempDir::new().unwrap();
            let ledger = Ledger::new(directory.path().join("list"));
            fs::write(&ledger.path, list).unwrap();
            Self { ledger, clock: Clock::default(), uptime: 0, _directory: directory }
        }

        /// Runs as `sync` does for so many seconds, with a system clock that is `ahead`.
        fn run(&mut self, seconds: u64, ahead: u64, stream: &[Entry]) -> Vec<Event> {
            for _ in 0..seconds {
                let uptime = Duration::from_secs(self.uptime);
                let time = self.clock.observe(NOW + self.uptime + ahead, uptime);
                self.ledger.add(stream, time).unwrap();
                self.ledger.prune(time).transpose().unwrap();
                self.uptime += 1;
            }
            self.ledger.take_events()
        }

        fn viewers(&self) -> Vec<String> {
            let mut viewers = Vec::new();
            read_entries(&self.ledger.path, |entry| viewers.push(entry.target.id())).unwrap();
            viewers.sort();
            viewers
        }
    }

    fn entry(viewer: &str, until: u64) -> Entry {
        Entry { target: Target::Viewer(viewer.into()), until: Some(until) }
    }

    #[test]
    fn a_clock_that_is_briefly_ahead_drops_and_skips_nothing() {
        for ahead in [DAY, YEAR] {
            let mut sync = Fixture::new(&entry("local", NOW + 3600).to_string());
            sync.run(700, 0, &[]);
            sync.run(3, ahead, &[entry("streamed", NOW + 3600)]);
            assert_eq!(sync.run(700, 0, &[]), []);
            assert_eq!(sync.viewers(), ["local", "streamed"]);
        }
    }

    #[test]
    fn a_start_a_day_ahead_drops_and_skips_nothing() {
        let mut sync = Fixture::new(&entry("local", NOW + 3600).to_string());
        sync.run(3, DAY, &[entry("streamed", NOW + 3600)]);
        assert_eq!(sync.viewers(), ["local", "streamed"]);
    }

    #[test]
    fn a_start_a_year_ahead_drops_nothing_and_has_the_stream_read_again() {
        let mut sync = Fixture::new(&entry("local", NOW + 3600).to_string());
        assert_eq!(sync.run(3, YEAR, &[entry("streamed", NOW + 3600)]), []);
        assert_eq!(sync.run(700, 0, &[]), [Event::ClockWentBack]);
        assert_eq!(sync.viewers(), ["local"]);
    }

    #[test]
    fn entries_pruned_under_a_lasting_error_have_the_stream_read_again() {
        let mut sync = Fixture::new(&entry("a", NOW + 3600).to_string());
        sync.run(700, YEAR, &[]);
        assert_eq!(sync.viewers(), [""; 0]);
        assert_eq!(sync.run(1, 0, &[]), [Event::ClockWentBack]);
    }

    #[test]
    fn an_expired_entry_stays_for_a_week() {
        let (recent, old) = (entry("recent", NOW - 6 * DAY), entry("old", NOW - 8 * DAY));
        let mut sync = Fixture::new(&format!("{recent}\n{old}\n"));
        let stream = [entry("recent-2", NOW - 6 * DAY), entry("old-2", NOW - 8 * DAY)];
        assert_eq!(sync.run(700, 0, &stream), []);
        assert_eq!(sync.viewers(), ["recent", "recent-2"]);
    }

    #[test]
    fn a_long_list_keeps_no_expired_entry() {
        let (expired, in_force) = (entry("expired", NOW - 1), entry("in-force", NOW + 3600));
        let padding = "\n".repeat(MAX_LINES_FOR_RETENTION);
        let mut sync = Fixture::new(&format!("{expired}\n{in_force}\n{padding}"));
        sync.run(700, 0, &[]);
        assert_eq!(sync.viewers(), ["in-force"]);
    }

    #[test]
    fn a_list_that_another_command_created_gets_the_old_entries_and_can_then_be_edited() {
        let mut sync = Fixture::new("viewer old\n");
        sync.run(1, 0, &[]);
        let path = sync.ledger.path.clone();
        fs::remove_file(&path).unwrap();
        List::lock(&path, iter::once(entry("new", NOW + 3600))).unwrap();
        assert_eq!(sync.run(1, 0, &[]), [Event::Restored(1)]);
        assert_eq!(sync.viewers(), ["new", "old"]);

        fs::write(&path, fs::read_to_string(&path).unwrap().replace("viewer old\n", "")).unwrap();
        assert_eq!(sync.run(1, 0, &[]), [Event::EntriesRemoved]);
        assert_eq!(sync.viewers(), ["new"]);
    }
}
