//! Keeps a table true to its file.
//!
//! Lines that are added hold at once. Any other change may be an editor half-way through saving,
//! so nothing is let in again until the file has been left alone for a moment.

use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::file::{List, Progress, Report};
use super::table::Revocations;

/// A file that has not changed for so long is taken to be whole.
const STILL: Duration = Duration::from_millis(150);
/// How long new entries wait for that.
const PATIENCE: Duration = Duration::from_millis(350);
/// A file's times are coarse, so one that changed this recently may change again unseen.
const RECENT: Duration = Duration::from_secs(2);
/// How often such a file is looked at all the same, and one that could not be read.
const AGAIN: Duration = Duration::from_millis(500);

/// The one writer of a table.
#[derive(Clone)]
pub struct Follower {
    path: PathBuf,
    table: Arc<Revocations>,
    /// What the table holds of the file. None if that is not known.
    progress: Option<Progress>,
    /// The file's last stamp, and since when it has had that.
    seen: (Option<Stamp>, Instant),
    /// When the file must be looked at although its stamp is the same.
    due: Option<Instant>,
    /// Since when the file has been known to differ from `progress`.
    rewritten: Option<Instant>,
    /// Since when the table has held entries that the file may have lost.
    merged: Option<Instant>,
    /// Why the last look failed.
    failure: Option<String>,
}

/// What changes when a file does.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    len: u64,
    modified: Option<SystemTime>,
    /// Its device and inode, and when that last changed.
    identity: (u64, u64, i64, i64),
}

impl Follower {
    /// Fills `table` from the list at `path`. The error is its cause, in words.
    pub fn start(path: PathBuf, table: Arc<Revocations>) -> Result<(Self, Report), String> {
        let (mut report, now) = (Report::default(), Instant::now());
        let progress = table.read_afresh(&mut List::open(&path)?, &mut report, |_, _| Ok(true))?;
        let follower = Self {
            path,
            table,
            progress,
            seen: (None, now),
            due: None,
            rewritten: None,
            merged: None,
            failure: None,
        };
        follower.note_truth();
        Ok((follower, report))
    }

    /// For a follower that takes over a table which another may have changed.
    pub fn forget(&mut self) {
        (self.progress, self.seen.0) = (None, None);
    }

    /// Looks at the file, which is to be done every tenth of a second. After an error the table is
    /// as it was. A cause is given once, however long it lasts.
    pub fn look(&mut self, now: Instant) -> Result<Report, String> {
        let stamp = Stamp::of(&self.path);
        let has_changed = stamp != self.seen.0;
        if has_changed {
            self.seen = (stamp, now);
        }
        let is_busy = self.failure.is_none() && self.rewritten.or(self.merged).is_some();
        let mut report = Report::default();
        if has_changed || is_busy || stamp.is_none() || self.due.is_some_and(|due| due <= now) {
            let outcome = self.catch_up(now, &mut report);
            let is_recent =
                stamp.and_then(|it| it.modified?.elapsed().ok()).is_some_and(|age| age < RECENT);
            self.due = (is_recent || outcome.is_err()).then_some(now + AGAIN);
            let before = std::mem::replace(&mut self.failure, outcome.clone().err());
            if before != self.failure {
                outcome?;
            }
        }
        if self.failure.is_none() && self.rewritten.is_none() {
            self.note_truth();
        }
        Ok(report)
    }

    /// The list's file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The table that it writes.
    pub fn table(&self) -> &Arc<Revocations> {
        &self.table
    }

    fn catch_up(&mut self, now: Instant, report: &mut Report) -> Result<(), String> {
        let mut list = List::open(&self.path)?;
        if let Some(progress) = &mut self.progress
            && list.continues(progress)?
        {
            self.rewritten = None;
            self.table.read_on(&mut list, progress, report)?;
            return match self.merged {
                Some(since) if now - since >= PATIENCE => {
                    self.replace(&mut list, &mut Report::default())
                }
                _ => Ok(()),
            };
        }
        let since = *self.rewritten.get_or_insert(now);
        if now - self.seen.1 >= STILL {
            self.replace(&mut list, report)?;
        }
        if self.rewritten.is_some() && now - since >= PATIENCE {
            // It never rests. What it says holds beside what it said.
            let mut progress = Progress::default();
            self.table.read_on(&mut list, &mut progress, report)?;
            (self.progress, self.rewritten, self.merged) = (Some(progress), None, Some(now));
        }
        Ok(())
    }

    /// Makes the table hold just what `list` does, unless that is rewritten meanwhile.
    fn replace(&mut self, list: &mut List, report: &mut Report) -> Result<(), String> {
        let is_whole = |list: &mut List, read: &Progress| match (
            Stamp::of(&self.path) == self.seen.0,
            &self.progress,
        ) {
            (true, _) => Ok(true),
            // It may be added to all the time.
            (false, Some(before)) if self.merged.is_some() => {
                Ok(list.continues(before)? && list.continues(read)?)
            }
            (false, _) => Ok(false),
        };
        match self.table.read_afresh(list, report, is_whole)? {
            Some(progress) => {
                (self.progress, self.rewritten, self.merged) = (Some(progress), None, None)
            }
            None => *report = Report::default(),
        }
        Ok(())
    }

    fn note_truth(&self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.table.read_at().store(now.as_secs(), Relaxed);
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let about = path.metadata().ok()?;
        Some(Self { len: about.len(), modified: about.modified().ok(), identity: identity(&about) })
    }
}

#[cfg(unix)]
fn identity(about: &Metadata) -> (u64, u64, i64, i64) {
    use std::os::unix::fs::MetadataExt;
    (about.dev(), about.ino(), about.ctime(), about.ctime_nsec())
}

#[cfg(not(unix))]
fn identity(_: &Metadata) -> (u64, u64, i64, i64) {
    Default::default()
}
