//! Keeps a shared table up to date with its file.
//!
//! Appended lines take effect at once. Any other change may be an editor half-way through saving,
//! so no revocation is lifted until the file has been left alone for a moment.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::file::{List, Report};
use super::host::{Event, Host, INTERRUPTED, Standalone};
use super::marker::CreationId;
use super::shared::{Memory, SharedTable};
use super::stamp::{STILL, Stamp};
use super::table::FileState;
use super::update::Update;
use super::writer::Writer;

/// How long new entries wait for a rewritten file to be left alone.
const PATIENCE: Duration = Duration::from_millis(350);
/// A file's times are coarse, so one that changed this recently may change again unseen.
const RECENT: Duration = Duration::from_secs(2);
/// How often such a file is read all the same, and one that could not be read.
const AGAIN: Duration = Duration::from_millis(500);

/// Follows one list. Polling makes it the table's writer, in place of any other.
pub struct Follower<M: Memory> {
    path: PathBuf,
    table: Arc<SharedTable<M>>,
    writer: Option<Writer<M>>,
    history: History,
}

/// What the earlier polls of this writer have found.
#[derive(Default)]
struct History {
    /// The file's last stamp, and since when it has had that.
    seen: Option<(Stamp, Instant)>,
    /// When the file must be read although its stamp is the same.
    due: Option<Instant>,
    /// Since when the file has been known to differ from what the table has of it.
    rewritten: Option<Instant>,
    /// Since when the table has had entries that the file may have lost.
    merged: Option<Instant>,
    /// Why the last read failed.
    failure: Option<String>,
}

impl<M: Memory> Follower<M> {
    /// A follower that has not yet taken the table over.
    pub fn new(path: PathBuf, table: Arc<SharedTable<M>>) -> Self {
        Self { path, table, writer: None, history: History::default() }
    }

    /// Fills a new table from the file. The error is its cause, in words. If the file has only just
    /// changed, this waits for up to half a second.
    pub fn load(&self) -> Result<Report, String> {
        let (path, host, mut report) = (&self.path, &Standalone, Report::default());
        let writer = &mut Writer::take_over(&self.table, host)?;
        // The file may be half saved, and a new table has no last list to keep in force.
        for attempts_left in (0..4).rev() {
            let stamp = Stamp::of(path);
            let list = List::open(path, host)?;
            let mut update = Update { list, writer, host, report: &mut report };
            let creation = update.list.creation()?;
            if !update.append()? {
                *update.report = Report::default();
                update.merge()?;
            }
            let state = writer.table().state();
            writer.table().set_state(FileState { creation, ..state });
            let is_still = |stamp: Stamp| !stamp.is_younger_than(stamp.rest());
            if attempts_left == 0 || stamp == Stamp::of(path) && stamp.is_some_and(is_still) {
                break;
            }
            std::thread::sleep(STILL);
        }
        self.note_up_to_date();
        Ok(report)
    }

    /// Checks the file, and updates the table if it has changed. After a failure, the table has
    /// lost nothing.
    pub fn poll(&mut self, now: Instant, host: &dyn Host) {
        if self.is_superseded() {
            self.release();
        }
        let (stamp, history) = (Stamp::of(&self.path), &mut self.history);
        let has_changed = stamp != history.seen.map(|(stamp, _)| stamp);
        if has_changed {
            history.seen = stamp.map(|stamp| (stamp, now));
        }
        let is_due = history.due.is_some_and(|due| due <= now);
        if has_changed || is_due || self.is_busy() {
            let mut report = Report::default();
            let failure = self.update(now, host, &mut report).err();
            if !report.is_empty() && failure.is_none() {
                host.report(Event::FaultyLines(report));
            }
            if self.is_superseded() || failure.as_deref() == Some(INTERRUPTED) {
                return self.release();
            }
            let is_recent = stamp.is_some_and(|stamp| stamp.is_younger_than(RECENT));
            self.history.due = (is_recent || failure.is_some()).then_some(now + AGAIN);
            if self.history.failure != failure {
                self.history.failure.clone_from(&failure);
                failure.into_iter().for_each(|cause| host.report(Event::Failure(cause)));
            }
        }
        if let Some(writer) = &self.writer {
            writer.collect_garbage(host);
        }
        if self.history.failure.is_none() && self.history.rewritten.is_none() {
            self.note_up_to_date();
        }
    }

    /// True while there is work to do even if the file stays as it is. The next poll should then
    /// come in a tenth of a second.
    pub fn is_busy(&self) -> bool {
        let History { rewritten, merged, failure, .. } = &self.history;
        failure.is_none() && (self.writer.is_none() || rewritten.or(*merged).is_some())
    }

    /// True if the last poll put all of the file's entries in force, or could not read the file.
    pub fn has_caught_up(&self) -> bool {
        self.history.failure.is_some() || self.writer.is_some() && self.history.rewritten.is_none()
    }

    /// Stops being the table's writer, until the next poll.
    pub fn release(&mut self) {
        (self.writer, self.history) = (None, History::default());
    }

    fn is_superseded(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| !writer.is_current())
    }

    fn update(&mut self, now: Instant, host: &dyn Host, report: &mut Report) -> Result<(), String> {
        let Self { path, table, writer, history } = self;
        let writer = match writer {
            Some(writer) => writer,
            None => writer.insert(Writer::take_over(table, host)?),
        };
        let state = writer.table().state();
        if history.seen.is_none() && state.creation == Some(CreationId::UNNAMED) {
            writer.table().set_state(FileState { creation: Some(CreationId::DELETED), ..state });
        }
        let mut update = Update { list: List::open(path, host)?, writer, host, report };
        let creation = update.list.creation()?;
        if creation.is_some() && creation != state.creation {
            update.retain_all(creation).or_else(|cause| update.merge_after(cause))?;
            history.merged = None;
        } else if state.has_extra || creation != state.creation {
            history.merged.get_or_insert(now);
        }

        let stamp = history.seen.map(|(stamp, _)| stamp);
        let is_unchanged = || Stamp::of(path) == stamp;
        if update.append()? {
            history.rewritten = None;
            if history.merged.is_some_and(|since| now - since >= PATIENCE) {
                // The faulty lines have been reported already.
                let mut update = Update { report: &mut Report::default(), ..update };
                if update.replace(creation, is_unchanged)? {
                    history.merged = None;
                }
            }
            return Ok(());
        }
        let since = *history.rewritten.get_or_insert(now);
        let Some((stamp, changed)) = history.seen else { return Ok(()) };
        let is_replaced = now - changed >= stamp.rest()
            && update.replace(creation, is_unchanged).or_else(|cause| {
                history.merged = Some(now);
                update.merge_after(cause)
            })?;
        if is_replaced {
            (history.rewritten, history.merged) = (None, None);
        } else if now - since >= PATIENCE && stamp.len > 0 {
            update.merge()?;
            (history.rewritten, history.merged) = (None, Some(now));
        }
        Ok(())
    }

    fn note_up_to_date(&self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.table.read_at().store(now.as_secs(), Relaxed);
    }
}

#[cfg(test)]
mod tests;
