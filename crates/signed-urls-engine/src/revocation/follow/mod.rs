//! Keeps a shared table up to date with its file, by polling the file.
//!
//! Appended lines take effect at once. Any other change may be an editor halfway through saving, so
//! no revocation is lifted until the file has settled, that is, stayed unchanged for a moment.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::file::{LineReport, ListFile};
use super::host::{DefaultHost, Event, Host, INTERRUPTED};
use super::marker::CreationId;
use super::shared::{SharedMemory, SharedTable};
use super::table::FileState;
use super::update::Update;
use super::writer::Writer;
use crate::document::stamp::FileStamp;

/// A file that has not changed for this long is assumed to be completely written.
const SETTLE_TIME: Duration = Duration::from_millis(150);
/// An empty file must stay unchanged for longer, because saving in place starts by truncating it.
const EMPTY_FILE_SETTLE_TIME: Duration = Duration::from_millis(550);
/// How long to wait for a rewritten file to settle before its entries are merged into the table
/// anyway. The same delay applies between a merge and the rebuild that removes the extra entries.
const MAX_SETTLE_WAIT: Duration = Duration::from_millis(350);
/// File timestamps are coarse, so a file that was modified this recently may change again without
/// getting a new stamp.
const RECENT_CHANGE_WINDOW: Duration = Duration::from_secs(2);
/// How often a recently modified or unreadable file is read again although its stamp is the same.
const REREAD_INTERVAL: Duration = Duration::from_millis(500);

/// Watches one list's file and applies its changes to the shared table. Polling makes this follower
/// the table's writer, and replaces any other writer.
pub struct Follower<M: SharedMemory> {
    path: PathBuf,
    table: Arc<SharedTable<M>>,
    writer: Option<Writer<M>>,
    history: PollHistory,
}

/// What the polls have found since this follower became the writer.
#[derive(Default)]
struct PollHistory {
    /// The file's latest stamp, and when that stamp was first seen.
    last_stamp: Option<(FileStamp, Instant)>,
    /// When the file must be read again even if its stamp is the same.
    reread_at: Option<Instant>,
    /// When a poll first found that the file had changed other than by appending. It is cleared
    /// once the file's entries are in the table.
    rewritten_since: Option<Instant>,
    /// When the table began to need a rebuild: after a merge, which leaves entries that may no
    /// longer be in the file, or after retained entries were restored to the file.
    needs_rebuild_since: Option<Instant>,
    /// Why the last read failed.
    failure: Option<String>,
}

impl<M: SharedMemory> Follower<M> {
    /// Creates a follower. It does not become the table's writer until it polls.
    pub fn new(path: PathBuf, table: Arc<SharedTable<M>>) -> Self {
        Self { path, table, writer: None, history: PollHistory::default() }
    }

    /// Fills a new table from the file. If the file has only just changed, this waits up to half a
    /// second for it to settle. An error is a message for the user.
    pub fn load(&self) -> Result<LineReport, String> {
        let (path, host, mut report) = (&self.path, &DefaultHost, LineReport::default());
        let writer = &mut Writer::take_over(&self.table, host)?;
        // Read again until the file has settled, because it may be half saved, and a new table has
        // no earlier entries to keep in force meanwhile.
        for attempts_left in (0..4).rev() {
            let stamp = FileStamp::of(path);
            let list = ListFile::open(path, host)?;
            let mut update = Update { list, writer, host, report: &mut report };
            let creation_id = update.list.creation_id()?;
            if !update.append()? {
                *update.report = LineReport::default();
                update.merge()?;
            }
            let state = writer.table().state();
            writer.table().set_state(FileState { creation_id, ..state });
            let has_settled = |stamp: FileStamp| !stamp.was_modified_within(settle_time(stamp));
            if attempts_left == 0 || stamp == FileStamp::of(path) && stamp.is_some_and(has_settled)
            {
                break;
            }
            std::thread::sleep(SETTLE_TIME);
        }
        self.record_read_time();
        Ok(report)
    }

    /// Checks the file, and updates the table if the file has changed. A failure removes no entry
    /// from the table.
    pub fn poll(&mut self, now: Instant, host: &dyn Host) {
        if self.is_superseded() {
            self.release();
        }
        let (stamp, history) = (FileStamp::of(&self.path), &mut self.history);
        let has_changed = stamp != history.last_stamp.map(|(stamp, _)| stamp);
        if has_changed {
            history.last_stamp = stamp.map(|stamp| (stamp, now));
        }
        let is_reread_due = history.reread_at.is_some_and(|reread_at| reread_at <= now);
        if has_changed || is_reread_due || self.has_pending_work() {
            let mut report = LineReport::default();
            let failure = self.update(now, host, &mut report).err();
            if !report.is_empty() && failure.is_none() {
                host.report(Event::LineWarnings(report));
            }
            if self.is_superseded() || failure.as_deref() == Some(INTERRUPTED) {
                return self.release();
            }
            let is_recent =
                stamp.is_some_and(|stamp| stamp.was_modified_within(RECENT_CHANGE_WINDOW));
            self.history.reread_at =
                (is_recent || failure.is_some()).then_some(now + REREAD_INTERVAL);
            if self.history.failure != failure {
                self.history.failure.clone_from(&failure);
                failure.into_iter().for_each(|cause| host.report(Event::Failure(cause)));
            }
        }
        if let Some(writer) = &self.writer {
            writer.collect_garbage(host);
        }
        if self.history.failure.is_none() && self.history.rewritten_since.is_none() {
            self.record_read_time();
        }
    }

    /// Returns true while there is work to do even if the file does not change. The caller should
    /// then poll again in a tenth of a second.
    pub fn has_pending_work(&self) -> bool {
        let PollHistory { rewritten_since, needs_rebuild_since, failure, .. } = &self.history;
        failure.is_none()
            && (self.writer.is_none() || rewritten_since.or(*needs_rebuild_since).is_some())
    }

    /// Returns true if the last poll put all of the file's entries in force, or could not read the
    /// file.
    pub fn has_caught_up(&self) -> bool {
        self.history.failure.is_some()
            || self.writer.is_some() && self.history.rewritten_since.is_none()
    }

    /// Stops being the table's writer, until the next poll.
    pub fn release(&mut self) {
        (self.writer, self.history) = (None, PollHistory::default());
    }

    fn is_superseded(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| !writer.is_current())
    }

    /// Reads the file, and appends to, merges into or replaces the table, depending on how the file
    /// has changed and whether it has settled.
    fn update(
        &mut self,
        now: Instant,
        host: &dyn Host,
        report: &mut LineReport,
    ) -> Result<(), String> {
        let Self { path, table, writer, history } = self;
        let writer = match writer {
            Some(writer) => writer,
            None => writer.insert(Writer::take_over(table, host)?),
        };
        let state = writer.table().state();
        if history.last_stamp.is_none() && state.creation_id == Some(CreationId::WITHOUT_ID) {
            writer.table().set_state(FileState { creation_id: Some(CreationId::DELETED), ..state });
        }
        let mut update = Update { list: ListFile::open(path, host)?, writer, host, report };
        let creation_id = update.list.creation_id()?;
        // A list that still lacked retained entries is not recorded, so it can never replace
        // another. Such a list can return by itself, when a volume that hid it is unmounted.
        if let Some(previous_id) = state.creation_id.filter(|&id| Some(id) != creation_id)
            && update.writer.table().unrestored_len() == 0
        {
            table.record_past_id(previous_id);
        }
        let is_recreated =
            creation_id.is_some_and(|id| Some(id) != state.creation_id && !table.is_past_id(id));
        if is_recreated {
            update.retain_all(creation_id).or_else(|cause| update.merge_and_fail(cause))?;
            history.needs_rebuild_since = None;
        } else if state.has_extra_entries || creation_id != state.creation_id {
            history.needs_rebuild_since.get_or_insert(now);
        }

        let appended = update.append();
        if is_recreated {
            // Report this even if the read has failed, because the next poll will not.
            host.report(Event::Recreated {
                retained: update.writer.table().unrestored_len() as u64,
            });
        }
        let stamp = history.last_stamp.map(|(stamp, _)| stamp);
        let is_unchanged = || FileStamp::of(path) == stamp;
        if appended? {
            if update.writer.table().restored_len() > 0 {
                history.needs_rebuild_since.get_or_insert(now);
            }
            history.rewritten_since = None;
            if history.needs_rebuild_since.is_some_and(|since| now - since >= MAX_SETTLE_WAIT) {
                // Discard this read's report, because the invalid lines have been reported already.
                let mut update = Update { report: &mut LineReport::default(), ..update };
                if update.replace(creation_id, is_unchanged)? {
                    history.needs_rebuild_since = None;
                }
            }
            return Ok(());
        }
        let since = *history.rewritten_since.get_or_insert(now);
        let Some((stamp, changed_at)) = history.last_stamp else { return Ok(()) };
        let is_replaced = now - changed_at >= settle_time(stamp)
            && update.replace(creation_id, is_unchanged).or_else(|cause| {
                history.needs_rebuild_since = Some(now);
                update.merge_and_fail(cause)
            })?;
        if is_replaced {
            (history.rewritten_since, history.needs_rebuild_since) = (None, None);
        } else if now - since >= MAX_SETTLE_WAIT && stamp.len > 0 {
            update.merge()?;
            (history.rewritten_since, history.needs_rebuild_since) = (None, Some(now));
        }
        Ok(())
    }

    fn record_read_time(&self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.table.read_at().store(now.as_secs(), Relaxed);
    }
}

#[cfg(test)]
mod tests;

/// Returns how long a file must keep `stamp` before it counts as completely written.
fn settle_time(stamp: FileStamp) -> Duration {
    if stamp.len == 0 { EMPTY_FILE_SETTLE_TIME } else { SETTLE_TIME }
}
