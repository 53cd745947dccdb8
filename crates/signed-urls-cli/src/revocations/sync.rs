//! `signed-urls sync`. It only ever adds what the stream holds, and drops what is over, so nothing
//! that befalls Redis can let a link in again.

use std::fmt;
use std::io::{self, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use signed_urls_engine::revocation::Entry;

use super::arguments::Follow;
use super::clock::{Clock, Time};
use super::creation::created_warning;
use super::ledger::{Event, Ledger};
use super::reader::Reader;
use super::stream::{Item, Server};
use super::{Secrets, load};
use crate::{Outcome, now};

/// Between two tries of what has failed.
const PAUSE: Duration = Duration::from_millis(500);
/// So many faulty items are named, of those that are read without a pause.
const MAX_FAULTS: usize = 20;

pub fn run(arguments: &Follow) -> Outcome {
    let server = Server::named(arguments.redis.as_deref())?;
    let server = server.ok_or("give --redis URL, or set SIGNED_URLS_REDIS")?;
    let (_, path) = load(&arguments.config, Secrets::Unused)?;
    let mut keeper = Keeper {
        server: &server,
        ledger: Ledger::new(path),
        clock: Clock::default(),
        started: Instant::now(),
        reading: Trouble::default(),
        writing: Trouble::default(),
        pruning: Trouble::default(),
    };
    loop {
        keeper.refresh();
        let cause = server
            .connect()
            .map_or_else(|cause| cause, |stream| keeper.follow(Reader::new(stream)));
        keeper.reading.begin(format!("cannot read {server}: {cause}; the list stays as it is"));
        keeper.prune();
        sleep(PAUSE);
    }
}

struct Keeper<'s> {
    server: &'s Server,
    ledger: Ledger,
    clock: Clock,
    started: Instant,
    reading: Trouble,
    writing: Trouble,
    pruning: Trouble,
}

/// What is wrong now. It is said once, however long it lasts.
#[derive(Default)]
struct Trouble(Option<String>);

impl Keeper<'_> {
    /// Follows the stream until the connection fails, and returns the cause.
    fn follow(&mut self, mut reader: Reader) -> String {
        let (mut faults, mut is_behind) = (0, true);
        loop {
            let items = match reader.next_items() {
                Ok(items) => items,
                Err(cause) => return cause,
            };
            self.reading.end();
            self.write(&entries(&items, &mut faults));
            if self.report_events() {
                reader.rewind();
                is_behind = true;
            } else if reader.is_up_to_date() {
                if std::mem::take(&mut faults) > MAX_FAULTS {
                    say("warning: more entries of the stream are faulty");
                }
                if std::mem::take(&mut is_behind) {
                    say(format_args!(
                        "{} is up to date with {}",
                        self.ledger.path.display(),
                        self.server
                    ));
                }
            }
            self.prune();
        }
    }

    /// Tries until it works, since Redis may lose the entries meanwhile.
    fn write(&mut self, entries: &[Entry]) {
        loop {
            let time = self.time();
            let added = self.ledger.add(entries, time);
            let path = self.ledger.path.display();
            match added {
                Ok(count) => {
                    if self.writing.end() || count > 0 {
                        say(format_args!("added {count} to {path}"));
                    }
                    return;
                }
                Err(error) => self.writing.begin(format!("cannot add to {path}: {error}")),
            }
            self.prune();
            sleep(PAUSE);
        }
    }

    /// Looks after the list while there is no connection. The next one reads the whole stream anyway.
    fn refresh(&mut self) {
        let time = self.time();
        match self.ledger.refresh(time) {
            Ok(()) => drop(self.writing.end()),
            Err(error) => {
                self.writing.begin(format!("cannot add to {}: {error}", self.ledger.path.display()))
            }
        }
        self.report_events();
    }

    /// Logs what the ledger has noticed. True if the stream must be read again.
    fn report_events(&mut self) -> bool {
        let mut must_reread = false;
        for event in self.ledger.take_events() {
            must_reread |= matches!(event, Event::EntriesRemoved | Event::ClockWentBack);
            match event {
                Event::Created => say(created_warning(&self.ledger.path)),
                Event::Restored(count) => say(format_args!(
                    "warning: {} went missing and was created again; restored {count} of its \
                    entries, all that sync knew of; append any others before nginx's next reload",
                    self.ledger.path.display()
                )),
                Event::EntriesRemoved => say(
                    "warning: entries have left the list; those that are in the stream come back",
                ),
                Event::ClockWentBack => say(
                    "warning: the clock has gone back; entries of the stream that seemed expired come back",
                ),
            }
        }
        must_reread
    }

    fn time(&mut self) -> Time {
        self.clock.observe(now(), self.started.elapsed())
    }

    fn prune(&mut self) {
        let time = self.time();
        let Some(pruned) = self.ledger.prune(time) else { return };
        let path = self.ledger.path.display();
        match pruned {
            Ok(false) => {}
            Ok(true) => {
                self.pruning.end();
                say(format_args!("dropped from {path} what is over"));
            }
            Err(error) => {
                self.pruning.begin(format!("cannot drop from {path} what is over: {error}"))
            }
        }
    }
}

impl Trouble {
    fn begin(&mut self, text: String) {
        if self.0.as_ref() != Some(&text) {
            say(format_args!("error: {text}"));
            self.0 = Some(text);
        }
    }

    /// True if there was any.
    fn end(&mut self) -> bool {
        self.0.take().is_some()
    }
}

fn entries(items: &[Item], faults: &mut usize) -> Vec<Entry> {
    let mut warn = |item: &Item, effect: &str, cause: &str| {
        *faults += 1;
        if *faults <= MAX_FAULTS {
            say(format_args!("warning: the stream's entry {} {effect}: {cause}", item.id));
        }
    };
    let entry = |item: &Item| {
        let entry = item.entry().inspect_err(|cause| warn(item, "revokes nothing", cause)).ok()?;
        if let Some(cause) = item.warning(&entry) {
            warn(item, "probably revokes nobody", cause);
        }
        Some(entry)
    };
    items.iter().filter_map(entry).collect()
}

/// Unlike `eprintln!`, it outlives a log on a full disk.
fn say(text: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}
