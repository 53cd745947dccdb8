//! Maintains the list's file for `sync`, together with a copy of its entries in memory.
//!
//! The copy has one entry for each link or viewer in the file. It lets `sync` write only new
//! entries, and restore a list that has been deleted.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use signed_urls_engine::revocation::{
    CreationId, Entry, FileStamp, MAX_LINE_LEN, Target, read_entries,
};
use xxhash_rust::xxh3::Xxh3;

use super::age::LineAges;
use super::clock::ClockReading;
use super::list::LockedList;
use super::replay::{Unrevocation, expiry};
use super::text_format::TextFormat;
use crate::server::Id;

/// The expiry of an entry that has no `until`.
const FOREVER: u64 = u64::MAX;
/// If another program appends this many bytes or more, the whole file is parsed again.
const MAX_INCREMENTAL_BYTES: u64 = 1 << 20;
/// How long to wait before a missing file is recreated. An editor may move it away while saving.
const EDITOR_SAVE_DELAY: Duration = Duration::from_millis(300);
/// How long an expired entry stays in the list. Meanwhile an old link is still reported as
/// `revoked` rather than `expired`, and a clock that is ahead by less than this removes no entry in
/// force.
const RETENTION_SECONDS: u64 = 7 * 86_400;
/// A list with more lines than this keeps no expired entries, so that they cannot crowd out new
/// ones.
const MAX_LINES_FOR_RETENTION: usize = 1_000_000;

/// Maps each revoked link or viewer to the last second of its revocation.
type ExpiryByTarget = HashMap<Target, u64>;

/// The list's file, and what `sync` last read from it or wrote to it.
pub struct TrackedList {
    pub path: PathBuf,
    pub ages: LineAges,
    /// The revocations in the file.
    expiries: ExpiryByTarget,
    lines: usize,
    /// The stamp of the file that the other fields describe, or `None` if the file must be read
    /// again.
    stamp: Option<FileStamp>,
    /// The running checksum of the file's content.
    checksum: Xxh3,
    /// The id in the file's header, if a command created the file.
    creation_id: Option<CreationId>,
    /// The ids of the lists that the file has been before. A list with one of these ids was put back
    /// by the user, and not created by a command.
    past_ids: Vec<CreationId>,
    has_read_file: bool,
    /// The earliest expiry of any entry, which determines when there is something to prune.
    earliest_expiry: u64,
    /// The file is not pruned before this uptime.
    next_prune_at: Duration,
    /// The latest expiry of any entry that was skipped or removed because it had expired. If the
    /// clock goes back to this time, such an entry is in force again.
    latest_dropped_expiry: Option<u64>,
    events: Vec<Event>,
}

/// Something that `sync` must report or act on.
#[derive(Debug, PartialEq)]
pub enum Event {
    /// The list was already missing when `sync` started, and has been created.
    Created,
    /// The list went missing, and this many of its entries have been written to a new one.
    Restored(usize),
    /// Another program has removed an entry that was in force.
    EntriesRemoved,
    /// This many lines have been removed for the stream's `unrevoke` items.
    Unrevoked(usize),
    /// The `unrevoke` item with this id has left a line in the list, because it may be newer.
    Kept(Id, Entry),
    /// An `unrevoke` has been applied to a list from whose predecessor nginx may retain entries.
    MayBeRetained,
    /// The clock has gone back, and an entry that was dropped as expired is in force after all.
    ClockWentBack,
}

impl TrackedList {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            ages: LineAges::default(),
            expiries: ExpiryByTarget::new(),
            lines: 0,
            stamp: None,
            checksum: Xxh3::new(),
            creation_id: None,
            past_ids: Vec::new(),
            has_read_file: false,
            earliest_expiry: FOREVER,
            next_prune_at: Duration::ZERO,
            latest_dropped_expiry: None,
            events: Vec::new(),
        }
    }

    /// Appends the entries that are not yet in the file or that extend a revocation, and returns
    /// their number. Also picks up changes that other programs have made, and creates a missing
    /// file.
    pub fn add(&mut self, entries: &[Entry], time: ClockReading) -> io::Result<usize> {
        if self.latest_dropped_expiry.take_if(|until| *until >= time.now).is_some() {
            self.events.push(Event::ClockWentBack);
        }
        let cutoff = self.cutoff(time);
        let skipped = entries.iter().map(expiry).filter(|&expiry| expiry < cutoff);
        self.latest_dropped_expiry = self.latest_dropped_expiry.max(skipped.max());
        let is_new = |expiries: &ExpiryByTarget, entry: &Entry| {
            expiry(entry) >= cutoff && !covers(expiries, &entry.target, expiry(entry))
        };
        if self.is_current() && !entries.iter().any(|entry| is_new(&self.expiries, entry)) {
            return Ok(0);
        }
        let list = self.lock(time)?;
        let mut batch_expiries = HashMap::new();
        let mut extends_batch_expiry = |entry: &Entry| {
            let latest = batch_expiries.entry(entry.target.clone()).or_insert(0);
            std::mem::replace(latest, expiry(entry).max(*latest)) < expiry(entry)
        };
        let new: Vec<_> = entries
            .iter()
            .filter(|entry| is_new(&self.expiries, entry) && extends_batch_expiry(entry))
            .cloned()
            .collect();
        let count = new.len();
        if count > 0 {
            let (bytes, lines) = list.append(&new, self.lines)?;
            self.lines += lines;
            new.into_iter().for_each(|entry| self.record(entry));
            let (old_len, new_stamp) =
                (self.stamp.take().map_or(0, |stamp| stamp.len), list.stamp()?);
            list.for_each_chunk(old_len..new_stamp.len, |chunk| self.checksum.update(chunk))?;
            // A shell's `>>` takes no lock and may have appended too. In that case, leave the stamp
            // unset so that the file is read again.
            self.stamp = (new_stamp.len == old_len + bytes).then_some(new_stamp);
            if self.stamp.is_some() {
                self.ages.note_own_change(&list.metadata()?, new_stamp.len, self.checksum.digest());
            }
        }
        Ok(count)
    }

    /// Returns true if the file, when it was last read, revoked `entry`'s target for as long.
    pub fn contains(&self, entry: &Entry) -> bool {
        covers(&self.expiries, &entry.target, expiry(entry))
    }

    /// Removes the lines that `unrevocations` take back. The revocations that followed them in the
    /// stream are written in the same step, so that those are in force throughout.
    pub fn unrevoke(
        &mut self,
        unrevocations: &[&Unrevocation],
        time: ClockReading,
    ) -> io::Result<()> {
        let list = self.lock(time)?;
        let metadata = list.metadata()?;
        let by_key: HashMap<_, _> =
            unrevocations.iter().map(|&item| (item.target.key(), item)).collect();
        let (mut removed, mut kept, mut added) = (Vec::new(), Vec::new(), Vec::new());
        let rewritten = list.rewrite(|old| {
            let format = TextFormat::detect(old);
            let latest_write_time = self.ages.latest_write_times(&metadata, old);
            let mut text = format.remove(old, |entry, end| {
                let Some(&item) = by_key.get(&entry.target.key()) else { return false };
                let is_older = latest_write_time(end) <= item.time;
                if is_older { &mut removed } else { &mut kept }.push((item, entry));
                is_older
            });
            let changed: HashMap<_, _> =
                removed.iter().map(|(item, _)| (item.id.0, item)).collect();
            for entry in changed.values().filter_map(|item| item.later.clone()) {
                text.extend(format.missing_line_end(&text));
                text.extend(format.line(&entry.to_string()));
                added.push(entry);
            }
            (!removed.is_empty()).then_some(text)
        })?;
        for (_, entry) in &removed {
            self.expiries.remove(&entry.target);
        }
        for (item, entry) in kept {
            if item.later.as_ref().is_none_or(|later| expiry(later) < expiry(&entry)) {
                self.events.push(Event::Kept(item.id, entry.clone()));
            }
            self.record(entry);
        }
        added.into_iter().for_each(|entry| self.record(entry));
        self.events.extend((!removed.is_empty()).then_some(Event::Unrevoked(removed.len())));
        self.events.extend(self.creation_id.map(|_| Event::MayBeRetained));
        rewritten.map_or(Ok(()), |(list, len)| self.adopt(&list, len))
    }

    /// Picks up changes that other programs have made to the file, and restores a deleted file. A
    /// list that has never been read is not created, because nginx could then start with nothing
    /// revoked.
    pub fn refresh(&mut self, time: ClockReading) -> io::Result<()> {
        if !self.is_current() && (self.has_read_file || self.path.exists()) {
            self.lock(time)?;
        }
        Ok(())
    }

    /// Returns the events since the last call.
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Removes the entries that expired long enough ago, and returns whether the file had any.
    /// Returns `None` if pruning is not due.
    pub fn prune(&mut self, time: ClockReading) -> Option<io::Result<bool>> {
        if !time.is_settled
            || time.uptime < self.next_prune_at
            || self.earliest_expiry >= self.cutoff(time)
        {
            return None;
        }
        let pruned = self.lock(time).and_then(|list| {
            let cutoff = self.cutoff(time);
            let mut rewritten = None;
            if self.earliest_expiry < cutoff {
                rewritten = list.rewrite(|old| TextFormat::detect(old).prune(old, cutoff))?;
            }
            let dropped = self.expiries.extract_if(|_, until| *until < cutoff);
            self.latest_dropped_expiry =
                self.latest_dropped_expiry.max(dropped.map(|(_, until)| until).max());
            self.earliest_expiry = self.expiries.values().copied().min().unwrap_or(FOREVER);
            rewritten.map_or(Ok(false), |(list, len)| self.adopt(&list, len).map(|()| true))
        });
        // nginx parses the whole file after each pruning, so a longer list is pruned less often.
        self.next_prune_at =
            time.uptime + Duration::from_millis((1000 + self.lines as u64).min(3_600_000));
        Some(pruned)
    }

    /// Returns the time before which an entry must have expired to be left out of the list.
    fn cutoff(&self, time: ClockReading) -> u64 {
        time.now.saturating_sub(if self.lines > MAX_LINES_FOR_RETENTION {
            0
        } else {
            RETENTION_SECONDS
        })
    }

    /// Returns true if the file has not changed since it was last read or written here.
    fn is_current(&self) -> bool {
        self.stamp.is_some() && FileStamp::of(&self.path) == self.stamp
    }

    /// Locks the file, creating it if it is missing, and brings the copy in memory up to date.
    fn lock(&mut self, time: ClockReading) -> io::Result<LockedList> {
        if self.has_read_file && !self.path.exists() {
            std::thread::sleep(EDITOR_SAVE_DELAY);
        }
        // Recreate a missing file with all known entries. Deleting the file must lift no
        // revocation, and Redis may no longer have those entries.
        let list = LockedList::lock(&self.path, self.expiries.iter().map(to_entry))?;
        if list.is_new {
            let restored = Event::Restored(self.expiries.len());
            self.events.push(if self.has_read_file { restored } else { Event::Created });
        }
        let stamp = list.stamp()?;
        if self.stamp != Some(stamp) {
            let old_len = self.stamp.take().map_or(0, |stamp| stamp.len);
            if self.read_appended_lines(&list, old_len, stamp.len)? {
                self.stamp = Some(stamp);
            } else {
                self.read_and_restore(&list, time)?;
            }
            let (len, checksum) = (self.stamp.unwrap_or(stamp).len, self.checksum.digest());
            if list.is_new && len == stamp.len {
                self.ages.note_own_change(&list.metadata()?, len, checksum);
            } else {
                self.ages.note_outside_change(&list.metadata()?, len, checksum);
            }
        }
        Ok(list)
    }

    /// Takes note of a file of `len` bytes that has just been written here, without parsing it.
    fn adopt(&mut self, list: &LockedList, len: u64) -> io::Result<()> {
        self.stamp = None;
        let stamp = list.stamp()?;
        self.checksum.reset();
        list.for_each_chunk(0..len, |chunk| self.checksum.update(chunk))?;
        self.lines = list.count_lines()?;
        self.ages.note_own_change(&list.metadata()?, len, self.checksum.digest());
        self.stamp = (stamp.len == len).then_some(stamp);
        Ok(())
    }

    /// Parses only the appended lines, because parsing a long list again after each `revoke` would
    /// delay the stream. Returns false unless the sole change is a small addition of complete lines
    /// of printable ASCII.
    fn read_appended_lines(
        &mut self,
        list: &LockedList,
        old_len: u64,
        len: u64,
    ) -> io::Result<bool> {
        if old_len == 0 || !(old_len..old_len + MAX_INCREMENTAL_BYTES).contains(&len) {
            return Ok(false);
        }
        let tail = list.read(old_len - 1, len - old_len + 1)?;
        let [b'\n', added @ ..] = tail.as_slice() else { return Ok(false) };
        let lines = || added.split_inclusive(|&byte| byte == b'\n');
        let is_plain_ascii = |line: &[u8]| {
            let text = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n"));
            line.len() <= MAX_LINE_LEN
                && text.is_some_and(|text| text.iter().all(|byte| matches!(byte, b' '..=b'~')))
        };
        let mut checksum = Xxh3::new();
        list.for_each_chunk(0..old_len, |chunk| checksum.update(chunk))?;
        if checksum.digest() != self.checksum.digest() || !lines().all(is_plain_ascii) {
            return Ok(false);
        }
        self.checksum.update(added);
        self.lines += lines().count();
        lines().filter_map(|line| Entry::parse(line).ok()?).for_each(|entry| self.record(entry));
        Ok(true)
    }

    /// Parses the whole file. If another command has recreated the file, this also appends the
    /// known entries that the new file lacks. After an error, the copy in memory has lost no entry.
    fn read_and_restore(&mut self, list: &LockedList, time: ClockReading) -> io::Result<()> {
        let (stamp, creation_id) = (list.stamp()?, list.creation_id()?);
        self.checksum.reset();
        list.for_each_chunk(0..stamp.len, |chunk| self.checksum.update(chunk))?;
        self.lines = list.count_lines()?;
        let mut in_file = ExpiryByTarget::with_capacity(self.expiries.len());
        read_entries(&self.path, |entry| insert(&mut in_file, entry)).map_err(io::Error::other)?;
        if !list.is_still_at_path()? {
            return Err(io::Error::other("another program replaced it meanwhile"));
        }
        if let Some(id) =
            self.creation_id.filter(|id| id.is_unique() && !self.past_ids.contains(id))
        {
            self.past_ids.push(id);
        }
        let is_recreated = creation_id
            .is_some_and(|id| Some(id) != self.creation_id && !self.past_ids.contains(&id));
        let missing =
            self.expiries.iter().filter(|&(target, &until)| !covers(&in_file, target, until));
        if let Some(latest) = missing.clone().map(|(_, &until)| until).max() {
            if is_recreated {
                // The list was deleted, and `revoke` created another before `sync` could.
                list.append(missing.clone().map(to_entry), self.lines)?;
                self.events.push(Event::Restored(missing.count()));
                self.creation_id = creation_id;
                drop(in_file);
                return self.read_and_restore(list, time);
            } else if latest >= time.now {
                self.events.push(Event::EntriesRemoved);
            } else {
                self.latest_dropped_expiry = self.latest_dropped_expiry.max(Some(latest));
            }
        }
        self.earliest_expiry = in_file.values().copied().min().unwrap_or(FOREVER);
        (self.expiries, self.creation_id) = (in_file, creation_id);
        (self.stamp, self.has_read_file) = (Some(stamp), true);
        Ok(())
    }

    /// Adds an entry that is in the file to the copy in memory.
    fn record(&mut self, entry: Entry) {
        self.earliest_expiry = self.earliest_expiry.min(expiry(&entry));
        insert(&mut self.expiries, entry);
    }
}

fn insert(expiries: &mut ExpiryByTarget, entry: Entry) {
    let expiry = expiry(&entry);
    let until = expiries.entry(entry.target).or_insert(expiry);
    *until = expiry.max(*until);
}

/// Returns true if `target` is revoked until `until` or later.
fn covers(expiries: &ExpiryByTarget, target: &Target, until: u64) -> bool {
    expiries.get(target).is_some_and(|&listed_expiry| listed_expiry >= until)
}

fn to_entry((target, &until): (&Target, &u64)) -> Entry {
    Entry { target: target.clone(), until: (until != FOREVER).then_some(until) }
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

    /// A tracked list in a temporary directory, with a simulated clock.
    struct Fixture {
        tracked_list: TrackedList,
        clock: Clock,
        uptime: u64,
        _directory: TempDir,
    }

    impl Fixture {
        fn new(list: &str) -> Self {
            let directory = TempDir::new().unwrap();
            let tracked_list = TrackedList::new(directory.path().join("list"));
            fs::write(&tracked_list.path, list).unwrap();
            Self { tracked_list, clock: Clock::default(), uptime: 0, _directory: directory }
        }

        /// Simulates `sync` for `seconds`, with a system clock that is `seconds_ahead` of the true
        /// time. Returns the events.
        fn run(&mut self, seconds: u64, seconds_ahead: u64, stream: &[Entry]) -> Vec<Event> {
            for _ in 0..seconds {
                let uptime = Duration::from_secs(self.uptime);
                let time = self.clock.observe(NOW + self.uptime + seconds_ahead, uptime);
                self.tracked_list.add(stream, time).unwrap();
                self.tracked_list.prune(time).transpose().unwrap();
                self.uptime += 1;
            }
            self.tracked_list.take_events()
        }

        fn viewers(&self) -> Vec<String> {
            let mut viewers = Vec::new();
            read_entries(&self.tracked_list.path, |entry| viewers.push(entry.target.id())).unwrap();
            viewers.sort();
            viewers
        }
    }

    fn entry(viewer: &str, until: u64) -> Entry {
        Entry { target: Target::Viewer(viewer.into()), until: Some(until) }
    }

    #[test]
    fn a_clock_that_is_briefly_ahead_drops_and_skips_nothing() {
        for seconds_ahead in [DAY, YEAR] {
            let mut fixture = Fixture::new(&entry("local", NOW + 3600).to_string());
            fixture.run(700, 0, &[]);
            fixture.run(3, seconds_ahead, &[entry("streamed", NOW + 3600)]);
            assert_eq!(fixture.run(700, 0, &[]), []);
            assert_eq!(fixture.viewers(), ["local", "streamed"]);
        }
    }

    #[test]
    fn starting_with_the_clock_a_day_ahead_drops_and_skips_nothing() {
        let mut fixture = Fixture::new(&entry("local", NOW + 3600).to_string());
        fixture.run(3, DAY, &[entry("streamed", NOW + 3600)]);
        assert_eq!(fixture.viewers(), ["local", "streamed"]);
    }

    #[test]
    fn starting_with_the_clock_a_year_ahead_drops_nothing_and_causes_a_reread_of_the_stream() {
        let mut fixture = Fixture::new(&entry("local", NOW + 3600).to_string());
        assert_eq!(fixture.run(3, YEAR, &[entry("streamed", NOW + 3600)]), []);
        assert_eq!(fixture.run(700, 0, &[]), [Event::ClockWentBack]);
        assert_eq!(fixture.viewers(), ["local"]);
    }

    #[test]
    fn entries_pruned_while_the_clock_stayed_ahead_cause_a_reread_of_the_stream() {
        let mut fixture = Fixture::new(&entry("a", NOW + 3600).to_string());
        fixture.run(700, YEAR, &[]);
        assert_eq!(fixture.viewers(), [""; 0]);
        assert_eq!(fixture.run(1, 0, &[]), [Event::ClockWentBack]);
    }

    #[test]
    fn an_expired_entry_stays_for_a_week() {
        let (recent, old) = (entry("recent", NOW - 6 * DAY), entry("old", NOW - 8 * DAY));
        let mut fixture = Fixture::new(&format!("{recent}\n{old}\n"));
        let stream = [entry("recent-2", NOW - 6 * DAY), entry("old-2", NOW - 8 * DAY)];
        assert_eq!(fixture.run(700, 0, &stream), []);
        assert_eq!(fixture.viewers(), ["recent", "recent-2"]);
    }

    #[test]
    fn a_long_list_keeps_no_expired_entry() {
        let (expired, in_force) = (entry("expired", NOW - 1), entry("in-force", NOW + 3600));
        let padding = "\n".repeat(MAX_LINES_FOR_RETENTION);
        let mut fixture = Fixture::new(&format!("{expired}\n{in_force}\n{padding}"));
        fixture.run(700, 0, &[]);
        assert_eq!(fixture.viewers(), ["in-force"]);
    }

    #[test]
    fn a_list_that_another_command_created_gets_the_old_entries_and_can_then_be_edited() {
        let mut fixture = Fixture::new("viewer old\n");
        fixture.run(1, 0, &[]);
        let path = fixture.tracked_list.path.clone();
        fs::remove_file(&path).unwrap();
        LockedList::lock(&path, iter::once(entry("new", NOW + 3600))).unwrap();
        assert_eq!(fixture.run(1, 0, &[]), [Event::Restored(1)]);
        assert_eq!(fixture.viewers(), ["new", "old"]);

        fs::write(&path, fs::read_to_string(&path).unwrap().replace("viewer old\n", "")).unwrap();
        assert_eq!(fixture.run(1, 0, &[]), [Event::EntriesRemoved]);
        assert_eq!(fixture.viewers(), ["new"]);
    }
}
