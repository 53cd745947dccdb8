//! The part of `signed-urls sync` that shares the counts of `maxClients`, `maxStreams` and `maxUses`.
//!
//! Merging a record is idempotent and commutative, so each record only has to reach every machine at
//! least once. Changes go through a short Redis stream, the feed. A machine that may have missed some,
//! or whose own may be missing from Redis, compares all of its records with those in Redis.
//!
//! | File | Job |
//! | --- | --- |
//! | `format.rs` | The keys and bytes in Redis. |
//! | `store.rs` | The Redis commands. |
//! | `state.rs` | The state file, and merging records into it. |
//! | `exchange.rs` | One round of sending and receiving changes. |
//! | `resync.rs` | The comparison of all records, in small steps. |
//!
//! Memory does not depend on the number of records: each step handles a bounded batch.

mod exchange;
mod format;
mod resync;
mod state;
mod store;

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use self::exchange::{Backlog, Exchange};
use self::state::State;
use self::store::Store;
use crate::log::OngoingError;
use crate::server::Server;

/// The time from the start of one round to the start of the next, unless there is more to do.
const ROUND_INTERVAL: Duration = Duration::from_millis(250);
/// The delay before a failed connection, or opening the state file, is retried.
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// Shares the counts in the state file at `path` through `server`.
pub fn sync(server: &Server, path: &Path) -> ! {
    let mut file_error = OngoingError::default();
    loop {
        match State::open(path) {
            Ok(state) => {
                file_error.clear();
                share(server, state);
            }
            Err(cause) => {
                file_error
                    .report(format!("cannot share the counts in {}: {cause}", path.display()));
                sleep(RETRY_DELAY);
            }
        }
    }
}

/// Runs rounds, and reconnects as needed, until the state file has to be opened again.
fn share(server: &Server, mut state: State) {
    let (mut exchange, mut store) = (Exchange::new(server), None);
    while state.is_usable() {
        let next_round = Instant::now() + ROUND_INTERVAL;
        let connected = store.take().map_or_else(|| Store::connect(server), Ok);
        let round = connected
            .and_then(|connected| exchange.round(store.insert(connected), &mut state, next_round));
        match round {
            Ok(Backlog::Remains) => {}
            Ok(Backlog::None) => sleep(next_round.saturating_duration_since(Instant::now())),
            Err(cause) => {
                store = None;
                exchange.on_disconnect(&cause);
                sleep(RETRY_DELAY);
            }
        }
    }
}
