//! The part of `signed-urls sync` that copies revocations from a Redis stream to the policy's list.
//!
//! It removes an entry only when that has expired or an item of the stream takes it back, so no
//! failure or loss of data in Redis can lift a revocation.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use signed_urls_engine::revocation::Entry;

use super::age::unix_milliseconds;
use super::clock::{Clock, ClockReading};
use super::creation::{created_warning, retained_warning};
use super::reader::StreamReader;
use super::record::{self, Record};
use super::replay::{Arrival, Replay};
use super::stream::{BATCH_SIZE, Change, Stream};
use super::tracked_list::{Event, TrackedList};
use crate::log::{OngoingError, log};
use crate::now;
use crate::server::{Id, Item, Server};

/// The delay before a failed connection or write is retried.
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// The maximum number of warnings about individual items until the reader has next caught up.
const MAX_ITEM_WARNINGS: usize = 20;

/// Keeps the list at `path` up to date with `server`.
pub fn run(server: &Server, path: PathBuf) -> ! {
    let record_path = record::path_for(&path);
    let record = Record::load(&record_path).unwrap_or_else(|error| {
        log(format_args!(
            "warning: cannot read {}: {error}; starting a new one",
            record_path.display()
        ));
        Record::default()
    });
    let mut tracked_list = TrackedList::new(path);
    tracked_list.ages.checkpoint = record.checkpoint;
    let mut syncer = Syncer {
        server,
        tracked_list,
        record,
        record_path,
        has_unsaved_items: false,
        next_save_at: Instant::now(),
        next_unrevoke_at: Instant::now(),
        unrevoke_error: OngoingError::default(),
        record_error: OngoingError::default(),
        clock: Clock::default(),
        started: Instant::now(),
        read_error: OngoingError::default(),
        write_error: OngoingError::default(),
        prune_error: OngoingError::default(),
    };
    loop {
        syncer.refresh();
        let cause = Stream::connect(server)
            .map_or_else(|cause| cause, |stream| syncer.follow(StreamReader::new(stream)));
        syncer.read_error.report(format!("cannot read {server}: {cause}; the list stays as it is"));
        syncer.prune();
        sleep(RETRY_DELAY);
    }
}

/// The state of `sync` that lasts across connections to Redis.
struct Syncer<'s> {
    server: &'s Server,
    tracked_list: TrackedList,
    record: Record,
    record_path: PathBuf,
    /// True if `record` has applied items that its file lacks.
    has_unsaved_items: bool,
    next_save_at: Instant,
    next_unrevoke_at: Instant,
    unrevoke_error: OngoingError,
    record_error: OngoingError,
    clock: Clock,
    started: Instant,
    read_error: OngoingError,
    write_error: OngoingError,
    prune_error: OngoingError,
}

impl Syncer<'_> {
    /// Follows the stream until the connection fails, and returns the cause.
    fn follow(&mut self, mut reader: StreamReader) -> String {
        let (mut warning_count, mut is_behind) = (0, true);
        let (mut replay, mut arrival) = (Replay::default(), Arrival::InOrder);
        loop {
            let (read_at, list_before) = (SystemTime::now(), self.tracked_list.ages.current);
            let mut batch = match reader.next_batch() {
                Ok(batch) => batch,
                Err(cause) => return cause,
            };
            self.read_error.clear();
            if batch.is_stream_lost {
                // The new items are still added, because Redis may lose them before the next read.
                // After a full batch, though, an unread item may take one of them back.
                (replay, arrival) = (Replay::default(), Arrival::InOrder);
                batch.backlog.clear();
                if batch.new.len() == BATCH_SIZE {
                    batch.new.clear();
                }
            }
            for (items, arrival) in [(&batch.backlog, Arrival::Backlog), (&batch.new, arrival)] {
                for change in parse_changes(items, &mut warning_count) {
                    let is_listed = |entry: &Entry| self.tracked_list.contains(entry);
                    replay.observe(change, arrival, &self.record, is_listed);
                }
            }
            self.add_with_retries(&replay.take_revocations(reader.last_unread()));
            arrival = Arrival::InOrder;
            let mut must_reread = false;
            if batch.is_stream_lost {
                replay = Replay::default();
            } else if batch.is_complete {
                self.unrevoke(&mut replay);
                must_reread = replay.start_reread();
                arrival = Arrival::After(unix_milliseconds(read_at));
                let ages = &mut self.tracked_list.ages;
                if !replay.has_pending() && ages.checkpoint != ages.current {
                    ages.checkpoint = list_before;
                }
            }
            self.save_record();
            if self.report_events() || must_reread {
                reader.rewind();
                (is_behind, arrival) = (true, Arrival::InOrder);
            } else if reader.is_up_to_date() && !replay.has_pending() {
                if std::mem::take(&mut warning_count) > MAX_ITEM_WARNINGS {
                    log("warning: more entries of the stream are faulty");
                }
                if std::mem::take(&mut is_behind) {
                    log(format_args!(
                        "{} is up to date with {}",
                        self.tracked_list.path.display(),
                        self.server
                    ));
                }
            }
            self.prune();
        }
    }

    /// Adds `entries` to the list, and retries until that succeeds. They cannot be left to be read
    /// again later, because Redis may lose them meanwhile.
    fn add_with_retries(&mut self, entries: &[Entry]) {
        loop {
            let time = self.time();
            let added = self.tracked_list.add(entries, time);
            let path = self.tracked_list.path.display();
            match added {
                Ok(count) => {
                    if self.write_error.clear() || count > 0 {
                        log(format_args!("added {count} to {path}"));
                    }
                    return;
                }
                Err(error) => self.write_error.report(format!("cannot add to {path}: {error}")),
            }
            self.prune();
            sleep(RETRY_DELAY);
        }
    }

    /// Applies the `unrevoke` items that are ready. After a failure they stay pending, so that they
    /// do not hold up new revocations.
    fn unrevoke(&mut self, replay: &mut Replay) {
        let started = Instant::now();
        if started < self.next_unrevoke_at || replay.unrevocations().next().is_none() {
            return;
        }
        let time = self.time();
        match self.tracked_list.unrevoke(&Vec::from_iter(replay.unrevocations()), time) {
            Ok(()) => {
                replay.record_applied(&mut self.record, time.now);
                self.has_unsaved_items = true;
                self.unrevoke_error.clear();
            }
            Err(error) => self.unrevoke_error.report(format!(
                "cannot remove from {}: {error}",
                self.tracked_list.path.display()
            )),
        }
        // Rewriting a long list is slow, so leave at least as much time for new revocations.
        self.next_unrevoke_at = Instant::now() + started.elapsed();
    }

    /// Writes the record if it has changed, spending at most a fifth of the time on that.
    fn save_record(&mut self) {
        let (checkpoint, started) = (self.tracked_list.ages.checkpoint, Instant::now());
        if !self.has_unsaved_items
            && (self.record.checkpoint == checkpoint || started < self.next_save_at)
        {
            return;
        }
        self.record.checkpoint = checkpoint;
        match self.record.save(&self.record_path) {
            Ok(()) => {
                self.has_unsaved_items = false;
                self.record_error.clear();
            }
            Err(error) if self.has_unsaved_items => self
                .record_error
                .report(format!("cannot write {}: {error}", self.record_path.display())),
            // Until something is taken back, `sync` does not need to write to the list's directory.
            Err(_) => {}
        }
        self.next_save_at = Instant::now() + 4 * started.elapsed();
    }

    /// Checks the list, and restores it if it was deleted, while there is no connection to Redis.
    /// No event needs a rewind here, because the next connection reads the whole stream anyway.
    fn refresh(&mut self) {
        let time = self.time();
        match self.tracked_list.refresh(time) {
            Ok(()) => drop(self.write_error.clear()),
            Err(error) => self
                .write_error
                .report(format!("cannot add to {}: {error}", self.tracked_list.path.display())),
        }
        self.report_events();
    }

    /// Logs the tracked list's events. Returns true if the stream must be read again.
    fn report_events(&mut self) -> bool {
        let mut must_reread = false;
        for event in self.tracked_list.take_events() {
            must_reread |= matches!(event, Event::EntriesRemoved | Event::ClockWentBack);
            match event {
                Event::Created => log(created_warning(&self.tracked_list.path)),
                Event::Restored(count) => log(format_args!(
                    "warning: {} went missing and was created again; restored {count} of its \
                    entries, all that sync knew of; append any others before nginx's next reload \
                    or restart",
                    self.tracked_list.path.display()
                )),
                Event::Unrevoked(count) => {
                    log(format_args!("removed {count} from {}", self.tracked_list.path.display()))
                }
                Event::Kept(id, entry) => log(format_args!(
                    "warning: kept {entry}, which may have been revoked here after the stream's \
                    entry {id} took it back; to lift it, run unrevoke again"
                )),
                Event::MayBeRetained => log(retained_warning(&self.tracked_list.path)),
                Event::EntriesRemoved => log(
                    "warning: entries have left the list; those that the stream still revokes come back",
                ),
                Event::ClockWentBack => log(
                    "warning: the clock has gone back; entries of the stream that seemed expired come back",
                ),
            }
        }
        must_reread
    }

    fn time(&mut self) -> ClockReading {
        self.clock.observe(now(), self.started.elapsed())
    }

    fn prune(&mut self) {
        let time = self.time();
        let Some(pruned) = self.tracked_list.prune(time) else { return };
        let path = self.tracked_list.path.display();
        match pruned {
            Ok(false) => {}
            Ok(true) => {
                self.prune_error.clear();
                log(format_args!("dropped from {path} what is over"));
            }
            Err(error) => {
                self.prune_error.report(format!("cannot drop from {path} what is over: {error}"))
            }
        }
    }
}

/// Returns what the valid items ask for, and warns about items that are invalid or probably
/// mistaken.
fn parse_changes(items: &[Item], warning_count: &mut usize) -> Vec<(Id, Change)> {
    let mut warn = |item: &Item, effect: &str, cause: &str| {
        *warning_count += 1;
        if *warning_count <= MAX_ITEM_WARNINGS {
            log(format_args!("warning: the stream's entry {} {effect}: {cause}", item.id));
        }
    };
    let change = |item: &Item| {
        let effect = if item.is_unrevocation() { "takes nothing back" } else { "revokes nothing" };
        let change = item.change().inspect_err(|cause| warn(item, effect, cause)).ok()?;
        if let Change::Revoke(entry) = &change
            && let Some((effect, cause)) = item.warning(entry)
        {
            warn(item, effect, cause);
        }
        Some((item.id, change))
    };
    items.iter().filter_map(change).collect()
}
