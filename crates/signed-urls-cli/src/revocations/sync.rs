//! `signed-urls sync`, which copies revocations from a Redis stream to the policy's list.
//!
//! It only adds the stream's entries and removes expired ones, so no failure or loss of data in
//! Redis can lift a revocation.

use std::fmt;
use std::io::{self, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use signed_urls_engine::revocation::Entry;

use super::arguments::SyncArguments;
use super::clock::{Clock, ClockReading};
use super::creation::created_warning;
use super::reader::StreamReader;
use super::stream::{Item, Server};
use super::tracked_list::{Event, TrackedList};
use super::{Secrets, load_policy};
use crate::{CommandResult, now};

/// The delay before a failed connection or write is retried.
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// The maximum number of warnings about individual items until the reader has next caught up.
const MAX_ITEM_WARNINGS: usize = 20;

pub fn run(arguments: &SyncArguments) -> CommandResult {
    let server = Server::from_flag_or_env(arguments.redis.as_deref())?;
    let server = server.ok_or("give --redis URL, or set SIGNED_URLS_REDIS")?;
    let (_, path) = load_policy(&arguments.config, Secrets::Unused, None)?;
    let mut syncer = Syncer {
        server: &server,
        tracked_list: TrackedList::new(path),
        clock: Clock::default(),
        started: Instant::now(),
        read_error: OngoingError::default(),
        write_error: OngoingError::default(),
        prune_error: OngoingError::default(),
    };
    loop {
        syncer.refresh();
        let cause = server
            .connect()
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
    clock: Clock,
    started: Instant,
    read_error: OngoingError,
    write_error: OngoingError,
    prune_error: OngoingError,
}

/// The current error of one operation, if any. It is logged once, however long it lasts.
#[derive(Default)]
struct OngoingError(Option<String>);

impl Syncer<'_> {
    /// Follows the stream until the connection fails, and returns the cause.
    fn follow(&mut self, mut reader: StreamReader) -> String {
        let (mut warning_count, mut is_behind) = (0, true);
        loop {
            let items = match reader.next_items() {
                Ok(items) => items,
                Err(cause) => return cause,
            };
            self.read_error.clear();
            self.add_with_retries(&parse_entries(&items, &mut warning_count));
            if self.report_events() {
                reader.rewind();
                is_behind = true;
            } else if reader.is_up_to_date() {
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
                Event::EntriesRemoved => log(
                    "warning: entries have left the list; those that are in the stream come back",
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

impl OngoingError {
    fn report(&mut self, text: String) {
        if self.0.as_ref() != Some(&text) {
            log(format_args!("error: {text}"));
            self.0 = Some(text);
        }
    }

    /// Clears the error, and returns true if there was one.
    fn clear(&mut self) -> bool {
        self.0.take().is_some()
    }
}

/// Returns the entries of the valid items, and warns about items that are invalid or probably
/// mistaken.
fn parse_entries(items: &[Item], warning_count: &mut usize) -> Vec<Entry> {
    let mut warn = |item: &Item, effect: &str, cause: &str| {
        *warning_count += 1;
        if *warning_count <= MAX_ITEM_WARNINGS {
            log(format_args!("warning: the stream's entry {} {effect}: {cause}", item.id));
        }
    };
    let entry = |item: &Item| {
        let entry = item.entry().inspect_err(|cause| warn(item, "revokes nothing", cause)).ok()?;
        if let Some((effect, cause)) = item.warning(&entry) {
            warn(item, effect, cause);
        }
        Some(entry)
    };
    items.iter().filter_map(entry).collect()
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if the log's disk is
/// full.
fn log(text: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}
