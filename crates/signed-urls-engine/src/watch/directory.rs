//! Notices and reads the changes in one key directory.
//!
//! The directory may have far too many files to look at all of them several times a second. So the
//! scanner relies on three things:
//!
//! - The system's notifications name the files that have changed.
//! - If the directory itself has changed and no notification has come, it is listed again.
//! - All files are looked at in turn, slowly. That finds an edit in place on a file system that sends
//!   no events, or behind a symbolic link.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::host::{Host, Interrupted, Notification, check_interrupt};
use super::pending::{Change, Look, PendingChanges};
use crate::document::key_files::{self, KeyFile, KeyFiles, SHARD_COUNT, check_total_size};
use crate::document::stamp::Revision;

/// The slow poll looks at 1,000 files a second, which takes about 0.3% of a core.
const POLL_TIME_PER_FILE: Duration = Duration::from_millis(1);
/// The slow poll looks at each file no more often than this.
const MIN_POLL_CYCLE: Duration = Duration::from_secs(1);
/// A directory that cannot be used is listed this often, even if it does not seem to have changed.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps the copy of one key directory up to date.
pub struct DirectoryScanner {
    path: PathBuf,
    /// The files as they were last read. They are kept while the directory cannot be used, so that
    /// only the difference has to be read afterwards.
    files: KeyFiles,
    /// Whether the directory can be used. It is `None` until the directory is first read.
    state: Option<Result<(), String>>,
    /// A different state that the last listing has found.
    pending_state: Option<(Result<(), String>, Change)>,
    pending: PendingChanges,
    /// The directory's own revision at the last look, or `None` before the first.
    revision: Option<Revision>,
    /// True if a notification came at the last look. A change to the directory can show one look
    /// later than its notification.
    was_notified: bool,
    listed_at: Instant,
    /// The shard that the slow poll looks at next, and when.
    next_poll: (usize, Instant),
}

impl DirectoryScanner {
    /// Creates a scanner that starts from `copy`, if the directory has been read before.
    pub fn new(path: PathBuf, copy: Option<KeyFiles>, now: Instant) -> Self {
        Self {
            path,
            state: copy.is_some().then_some(Ok(())),
            files: copy.unwrap_or_default(),
            pending_state: None,
            pending: PendingChanges::default(),
            revision: None,
            was_notified: false,
            listed_at: now,
            next_poll: (0, now),
        }
    }

    /// Returns the directory's files or why it cannot be used, or `None` before it is first read.
    pub fn copy(&self) -> Option<Result<KeyFiles, String>> {
        Some(self.state.clone()?.map(|()| self.files.clone()))
    }

    pub fn pending(&self) -> impl Iterator<Item = &Change> {
        self.pending.iter().chain(self.pending_state.iter().map(|(_, change)| change))
    }

    /// Looks for changes, and records them as pending.
    pub fn look(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        // The revision is read first, so that the notification for any change in it has come.
        let revision = Revision::of(&self.path);
        let earlier_revision = self.revision.replace(revision);
        let names = match host.notification(&self.path) {
            Notification::Names(names) => Some(names),
            Notification::Rescan => None,
        };
        let is_notified = names.as_ref().is_some_and(|names| !names.is_empty());
        let was_notified = std::mem::replace(&mut self.was_notified, is_notified);
        let has_changed = earlier_revision != Some(revision);
        let must_list = earlier_revision.is_none()
            || has_changed && (!is_notified && !was_notified || !self.path.is_dir())
            || !self.is_listable()
                && (has_changed || host.now() >= self.listed_at + RETRY_INTERVAL);
        // Kubernetes changes all files at once, by replacing the link `..data` to their directory.
        let leads_to_other_files = |name: &OsString| self.path.join(name).is_dir();
        match names.filter(|names| !must_list && !names.iter().any(leads_to_other_files)) {
            None => self.look_at_all(earlier_revision.is_none(), host),
            Some(_) if !self.is_listable() => Ok(()),
            Some(names) => {
                let mut visible = names.iter().filter(|name| !key_files::is_hidden(name));
                visible.try_for_each(|name| self.look_at(name, false, host))?;
                self.poll_slowly(host)
            }
        }
    }

    /// Reads the changes that have settled by `time`.
    pub fn read_settled(&mut self, time: Instant, host: &dyn Host) -> Result<(), Interrupted> {
        if let Some((state, _)) =
            self.pending_state.take_if(|(_, change)| change.settles_at <= time)
        {
            self.state = Some(state);
        }
        let (mut changes, mut size) = (Vec::new(), 0);
        for (name, change) in self.pending.take_settled(time) {
            check_interrupt(host)?;
            let file = KeyFile::read(&self.path, &name, |path| host.open(path));
            let revision = file.as_ref().map_or(Revision::ABSENT, |file| file.revision);
            size += file.as_ref().map_or(0, KeyFile::size);
            if let Err(cause) = check_total_size(size) {
                self.set_unusable(cause);
                return Ok(());
            }
            if self.pending.confirm(&name, change, revision, host.now()) {
                changes.push((name, file));
            }
        }
        if !changes.is_empty() {
            let files = self.files.with_changes(changes);
            match files.check_limits() {
                Ok(()) => self.files = files,
                Err(cause) => self.set_unusable(cause),
            }
        }
        Ok(())
    }

    fn set_unusable(&mut self, cause: String) {
        (self.state, self.pending_state) = (Some(Err(cause)), None);
        self.pending.retain(|_| false);
    }

    /// Returns false if the last listing has failed.
    fn is_listable(&self) -> bool {
        let newest = self.pending_state.as_ref().map(|(state, _)| state).or(self.state.as_ref());
        newest.is_some_and(Result::is_ok)
    }

    /// Lists the directory, and looks at every file that it has or had.
    fn look_at_all(&mut self, is_first: bool, host: &dyn Host) -> Result<(), Interrupted> {
        let listing = key_files::list(&self.path);
        self.listed_at = host.now();
        let state = listing.as_ref().map(drop).map_err(String::clone);
        match listing {
            // The files of a directory that has vanished do not count as deleted one by one.
            Err(_) => self.pending.retain(|_| false),
            Ok(listed) => {
                let mut names = FxHashSet::from_iter(listed);
                let known = self.files.iter().map(|file| &file.name).chain(self.pending.names());
                let missing: Vec<_> =
                    known.filter(|&name| !names.contains(name)).cloned().collect();
                names.extend(missing);
                names.iter().try_for_each(|name| self.look_at(name, is_first, host))?;
            }
        }
        if self.state.as_ref() == Some(&state) {
            self.pending_state = None;
        } else if self.pending_state.as_ref().is_none_or(|(pending, _)| *pending != state) {
            // The directory must not count as usable before the files that it has now are read.
            let own = Look { now: host.now(), is_first }.settles_at(&self.path);
            let settles_at =
                self.pending.iter().map(|change| change.settles_at).fold(own, Instant::max);
            let change =
                Change { revision: Revision::UNKNOWN, settles_at, is_from_first_look: is_first };
            self.pending_state = Some((state, change));
        }
        Ok(())
    }

    /// Looks at the files of each shard whose turn has come.
    fn poll_slowly(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        let now = host.now();
        let (mut index, mut due) = self.next_poll;
        due = now.checked_sub(MIN_POLL_CYCLE).map_or(due, |earliest| due.max(earliest));
        while due < now {
            let shard = self.files.shard(index);
            shard.iter().try_for_each(|file| self.look_at(&file.name, false, host))?;
            due +=
                (POLL_TIME_PER_FILE * shard.len() as u32).max(MIN_POLL_CYCLE / SHARD_COUNT as u32);
            index = (index + 1) % SHARD_COUNT;
            if index == 0 {
                self.look_for_new_files(host)?;
            }
        }
        self.next_poll = (index, due);
        Ok(())
    }

    /// Finds the files that another machine has added while notifications came for other changes.
    fn look_for_new_files(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        let Ok(mut names) = key_files::list(&self.path) else {
            return self.look_at_all(false, host);
        };
        names.retain(|name| self.files.get(name).is_none());
        names.iter().try_for_each(|name| self.look_at(name, false, host))
    }

    fn look_at(
        &mut self,
        name: &OsStr,
        is_first: bool,
        host: &dyn Host,
    ) -> Result<(), Interrupted> {
        check_interrupt(host)?;
        let copy = self.files.get(name).map_or(Revision::ABSENT, |file| file.revision);
        self.pending.look_at(name, &self.path.join(name), copy, Look { now: host.now(), is_first });
        Ok(())
    }
}
