//! `signed-urls sync`. It only ever adds what the stream holds, and drops what is over, so nothing
//! that befalls Redis can let a link in again.

use std::fmt;
use std::io::{self, Write};
use std::thread::sleep;
use std::time::Duration;

use signed_urls::revocation::Entry;

use super::arguments::Follow;
use super::ledger::Ledger;
use super::stream::{Item, Server, Stream};
use super::{Secrets, load};
use crate::Outcome;

/// Between two tries of what has failed.
const PAUSE: Duration = Duration::from_millis(500);
/// So many faulty items are named, of those that are read without a pause.
const MOST_FAULTS: usize = 20;

pub fn run(arguments: &Follow) -> Outcome {
    let server = Server::named(arguments.redis.as_deref())?;
    let server = server.ok_or("give --redis URL, or set SIGNED_URLS_REDIS")?;
    let (_, path) = load(&arguments.config, Secrets::Unused)?;
    let mut keeper = Keeper {
        server: &server,
        ledger: Ledger::new(path),
        reading: Trouble::default(),
        writing: Trouble::default(),
        pruning: Trouble::default(),
    };
    loop {
        // Each connection reads the stream from its start, since it may be another one by now.
        let cause = server.connect().map_or_else(|cause| cause, |stream| keeper.follow(stream));
        keeper.reading.begin(format!("cannot read {server}: {cause}; the list stays as it is"));
        keeper.prune();
        sleep(PAUSE);
    }
}

struct Keeper<'s> {
    server: &'s Server,
    ledger: Ledger,
    reading: Trouble,
    writing: Trouble,
    pruning: Trouble,
}

/// What is wrong now. It is said once, however long it lasts.
#[derive(Default)]
struct Trouble(Option<String>);

impl Keeper<'_> {
    /// Follows the stream until the connection fails, and returns the cause.
    fn follow(&mut self, mut stream: Stream) -> String {
        let (mut faults, mut is_behind) = (0, true);
        loop {
            let items = match stream.next_items() {
                Ok(items) => items,
                Err(cause) => return cause,
            };
            self.reading.end();
            self.write(&entries(&items, &mut faults));
            if self.ledger.take_loss() {
                say("warning: entries have left the list; those that are in the stream come back");
                stream.rewind();
                is_behind = true;
            } else if items.is_empty() {
                if std::mem::take(&mut faults) > MOST_FAULTS {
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
            let added = self.ledger.add(entries);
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

    fn prune(&mut self) {
        let Some(pruned) = self.ledger.prune() else { return };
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
    let entry = |item: &Item| {
        let warn = |cause: &&str| {
            *faults += 1;
            if *faults <= MOST_FAULTS {
                say(format_args!(
                    "warning: the stream's entry {} revokes nothing: {cause}",
                    item.id.escape_debug()
                ));
            }
        };
        item.entry().inspect_err(warn).ok()
    };
    items.iter().filter_map(entry).collect()
}

/// Unlike `eprintln!`, it outlives a log on a full disk.
fn say(text: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}
