//! Notices and reads the changes in one key directory.
//!
//! The directory may have far too many files to check all of them several times a second. So the
//! scanner relies on three things:
//!
//! - The system's notifications name the files that have changed.
//! - If the directory itself has changed and no notification has come, it is listed again.
//! - All files are checked in turn, slowly. That finds an edit in place on a file system that sends no
//!   events, or behind a symbolic link.
//!
//! While the directory has too many files, no new ones are read. Those that are known are still
//! followed, so that a key can be withdrawn.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::host::{Host, Interrupted, Notification, check_interrupt};
use super::pending::{Change, NEVER_SETTLES, Observation, PendingChanges};
use super::snapshot::DirectoryCopy;
use crate::document::key_files::{
    self, Changes, KeyFile, KeyFiles, MAX_TOTAL_SIZE, SHARD_COUNT, TOO_LARGE,
};
use crate::document::stamp::Revision;

/// The slow poll checks 1,000 files a second, which takes about 0.3% of a core.
const POLL_TIME_PER_FILE: Duration = Duration::from_millis(1);
/// The slow poll checks each file no more often than this.
const MIN_POLL_CYCLE: Duration = Duration::from_secs(1);
/// A faulty directory is listed again after this long if it has changed.
const MIN_RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// A faulty directory is listed again after this long in any case.
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// Keeps the copy of one key directory up to date.
pub struct DirectoryScanner {
    path: PathBuf,
    /// The files as they were last read. They are kept while the directory is faulty.
    files: KeyFiles,
    /// Whether the directory is faulty. It is `None` until the directory is first read.
    state: Option<Result<(), String>>,
    /// A different state that the last listing has found.
    pending_state: Option<(Result<(), String>, Change)>,
    pending: PendingChanges,
    /// The directory's own revision at the last scan, or `None` before the first.
    revision: Option<Revision>,
    /// True if a notification came at the last scan. A change to the directory can show one scan
    /// later than its notification.
    was_notified: bool,
    /// The directory's revision at the last listing, and the time of that.
    last_listing: (Revision, Instant),
    /// The shard that the slow poll checks next, and when.
    next_poll: (usize, Instant),
}

impl DirectoryScanner {
    /// Creates a scanner that starts from `files`, if the directory has been read before.
    pub fn new(path: PathBuf, files: Option<KeyFiles>, now: Instant) -> Self {
        Self {
            path,
            state: files.is_some().then_some(Ok(())),
            files: files.unwrap_or_default(),
            pending_state: None,
            pending: PendingChanges::default(),
            revision: None,
            was_notified: false,
            last_listing: (Revision::UNKNOWN, now),
            next_poll: (0, now),
        }
    }

    /// Returns the directory as it was last read, or `None` before it is first read.
    pub fn copy(&self) -> Option<DirectoryCopy> {
        Some(DirectoryCopy { fault: self.state.clone()?.err(), files: self.files.clone() })
    }

    pub fn pending(&self) -> impl Iterator<Item = &Change> {
        self.pending.iter().chain(self.pending_state.iter().map(|(_, change)| change))
    }

    /// Finds the changes since the last scan, and records them as pending.
    pub fn scan(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        // The revision is read first, so that the notification for any change in it has come.
        let revision = Revision::of(&self.path);
        let earlier_revision = self.revision.replace(revision);
        let Notification::Names(names) = host.notification(&self.path) else {
            return self.scan_all(earlier_revision.is_none(), host);
        };
        let was_notified = std::mem::replace(&mut self.was_notified, !names.is_empty());
        let has_changed = earlier_revision != Some(revision);
        let is_searchable = || key_files::check_searchable(&self.path).is_ok();
        let must_scan_all = if self.is_faulty() {
            let (listed_revision, listed_at) = self.last_listing;
            let is_same = revision == listed_revision;
            host.now() >= listed_at + if is_same { MAX_RETRY_INTERVAL } else { MIN_RETRY_INTERVAL }
        } else {
            let is_unexplained = names.is_empty() && !was_notified;
            has_changed && (is_unexplained || !is_searchable())
        };
        // Kubernetes changes all files at once, by replacing the link `..data` to their directory.
        let has_new_subdirectory = || names.iter().any(|name| self.path.join(name).is_dir());
        if earlier_revision.is_none() || must_scan_all || has_new_subdirectory() {
            return self.scan_all(earlier_revision.is_none(), host);
        }
        if self.is_faulty() && !is_searchable() {
            self.pending.retain(|_| false);
            return Ok(());
        }
        for name in names.iter().filter(|name| !key_files::is_hidden(name)) {
            if !self.is_faulty() || self.files.get(name).is_some() {
                self.observe(name, false, host)?;
            }
        }
        self.poll_slowly(host)
    }

    /// Reads the changes that have settled by `time`.
    pub fn read_settled(&mut self, time: Instant, host: &dyn Host) -> Result<(), Interrupted> {
        let is_first_read = self.state.is_none();
        if let Some((state, _)) =
            self.pending_state.take_if(|(_, change)| change.settles_at <= time)
        {
            self.state = Some(state);
        }
        let settled = self.pending.take_settled(time);
        if settled.is_empty() {
            return Ok(());
        }
        let (mut changes, mut total_size) = (Changes::new(), self.files.total_size());
        for (name, change) in settled {
            check_interrupt(host)?;
            let mut file = KeyFile::read(&self.path, &name, |path| host.open(path));
            let revision = file.as_ref().map_or(Revision::ABSENT, |file| file.revision);
            if !self.pending.confirm(&name, change, revision, host.now()) {
                continue;
            }
            total_size -= self.files.get(&name).map_or(0, |old| old.size());
            if total_size + file.as_ref().map_or(0, KeyFile::size) > MAX_TOTAL_SIZE {
                file = Some(KeyFile::unreadable(&name, TOO_LARGE));
                if is_first_read {
                    self.set_faulty(TOO_LARGE.into());
                }
            }
            total_size += file.as_ref().map_or(0, KeyFile::size);
            changes.push((name, file.map(Into::into)));
        }
        self.apply(changes);
        Ok(())
    }

    /// Stops waiting for the files that have kept changing since watching began. If `are_faulty`, they
    /// lose their keys until they settle. Returns true if that has changed the copy.
    pub fn expire_initial(&mut self, are_faulty: bool, now: Instant) -> bool {
        let names = self.pending.expire_initial(now).into_iter().filter(|_| are_faulty);
        let changes: Changes = names
            .map(|name| (name.clone(), Some(KeyFile::unreadable(&name, NEVER_SETTLES).into())))
            .collect();
        let has_changes = !changes.is_empty();
        if has_changes {
            self.apply(changes);
        }
        has_changes
    }

    /// Returns the files that have kept changing for a long time, each of them only once.
    pub fn take_unsettled(&mut self, now: Instant) -> impl Iterator<Item = PathBuf> {
        self.pending.take_unsettled(now).map(|name| self.path.join(name))
    }

    /// Applies the changes to the copy, but adds no file if the directory would have too many.
    fn apply(&mut self, mut changes: Changes) {
        let mut files = self.files.with_changes(changes.clone());
        if let Err(cause) = files.check_counts() {
            changes.retain(|(name, _)| self.files.get(name).is_some());
            files = self.files.with_changes(changes);
            self.set_faulty(cause);
        }
        self.files = files;
    }

    fn set_faulty(&mut self, cause: String) {
        (self.state, self.pending_state) = (Some(Err(cause)), None);
    }

    /// Returns true if the directory was last found faulty, even if that has yet to settle.
    fn is_faulty(&self) -> bool {
        let newest = self.pending_state.as_ref().map(|(state, _)| state).or(self.state.as_ref());
        newest.is_some_and(Result::is_err)
    }

    /// Lists the directory, and checks every file that it has or had.
    fn scan_all(&mut self, is_initial: bool, host: &dyn Host) -> Result<(), Interrupted> {
        let listing = self.list(host);
        self.last_listing = (self.revision.unwrap_or(Revision::UNKNOWN), host.now());
        let state = listing.as_ref().map(drop).map_err(String::clone);
        if state.is_err() {
            self.pending.retain(|name| self.files.get(name).is_some());
        }
        if key_files::check_searchable(&self.path).is_ok() {
            let mut names = FxHashSet::from_iter(listing.unwrap_or_default());
            let known = self.files.iter().map(|file| &file.name).chain(self.pending.names());
            let unlisted: Vec<_> = known.filter(|&name| !names.contains(name)).cloned().collect();
            names.extend(unlisted);
            names.iter().try_for_each(|name| self.observe(name, is_initial, host))?;
        } else {
            // The files of a directory that has vanished do not count as deleted one by one.
            self.pending.retain(|_| false);
        }
        if self.state.as_ref() == Some(&state) {
            self.pending_state = None;
        } else if self.pending_state.as_ref().is_none_or(|(pending, _)| *pending != state) {
            // The directory must not count as repaired before the files that it has now are read.
            let mut change = Change::new(&self.path, Observation { now: host.now(), is_initial });
            let times = self.pending.iter().map(|file| file.settles_at);
            change.settles_at = times.fold(change.settles_at, Instant::max);
            self.pending_state = Some((state, change));
        }
        Ok(())
    }

    /// Checks the files of each shard whose turn has come.
    fn poll_slowly(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        let now = host.now();
        let (mut index, mut due) = self.next_poll;
        due = now.checked_sub(MIN_POLL_CYCLE).map_or(due, |earliest| due.max(earliest));
        while due < now {
            let shard = self.files.shard(index);
            shard.iter().try_for_each(|file| self.observe(&file.name, false, host))?;
            due +=
                (POLL_TIME_PER_FILE * shard.len() as u32).max(MIN_POLL_CYCLE / SHARD_COUNT as u32);
            index = (index + 1) % SHARD_COUNT;
            if index == 0 && !self.is_faulty() {
                self.find_new_files(host)?;
            }
        }
        self.next_poll = (index, due);
        Ok(())
    }

    /// Finds the files that another machine has added while notifications came for other changes.
    fn find_new_files(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        let Ok(mut names) = self.list(host) else { return self.scan_all(false, host) };
        names.retain(|name| self.files.get(name).is_none());
        names.iter().try_for_each(|name| self.observe(name, false, host))
    }

    fn list(&self, host: &dyn Host) -> Result<Vec<OsString>, String> {
        // The call lets the host attend to its other files. An interruption shows at the next one.
        key_files::list_with_pauses(&self.path, || _ = host.should_continue())
    }

    fn observe(
        &mut self,
        name: &OsStr,
        is_initial: bool,
        host: &dyn Host,
    ) -> Result<(), Interrupted> {
        check_interrupt(host)?;
        let copy = self.files.get(name).map_or(Revision::ABSENT, |file| file.revision);
        let observation = Observation { now: host.now(), is_initial };
        self.pending.observe(name, &self.path.join(name), copy, observation);
        Ok(())
    }
}
