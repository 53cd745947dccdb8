//! The state file as `sync` uses it: noticing that it must be opened again, and merging into it.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use signed_urls_engine::counts::{Counts, Record, file};
use signed_urls_state::StateFile;

use crate::log::log;

/// How many records are merged under the lock at a time. nginx's workers wait for the same lock.
const RECORDS_PER_LOCK: usize = 100;
/// After this many records `sync` pauses, since workers poll for the lock and could keep missing it.
const RECORDS_PER_PAUSE: usize = 1000;
const PAUSE: Duration = Duration::from_micros(200);
/// The shortest time between two checks of the whole file for damage.
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// A large file is checked less often, so that this takes at most one part in 200 of the time.
const CHECK_INTERVAL_FACTOR: u32 = 200;

pub struct State {
    file: StateFile,
    next_check_at: Instant,
    merged_since_pause: usize,
    /// Why a record could not be merged, since this was last taken.
    pub merge_failure: Option<String>,
}

impl State {
    pub fn open(path: &Path) -> Result<Self, String> {
        let file = StateFile::open(path).map_err(|error| match error.is_not_found() {
            true => "it does not exist; waiting for nginx to create it".into(),
            false => error.to_string(),
        })?;
        let next_check_at = Instant::now() + MIN_CHECK_INTERVAL;
        Ok(Self { file, next_check_at, merged_since_pause: 0, merge_failure: None })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Returns false if the file has been removed, replaced or damaged.
    pub fn is_usable(&mut self) -> bool {
        if self.file.is_stale() {
            log(format_args!(
                "warning: {} was removed, replaced or cut short",
                self.path().display()
            ));
            return false;
        }
        let started = Instant::now();
        if started < self.next_check_at {
            return Counts::open(&self.file).is_some();
        }
        let is_intact = file::check(&self.file).is_ok();
        self.next_check_at =
            Instant::now() + MIN_CHECK_INTERVAL.max(CHECK_INTERVAL_FACTOR * started.elapsed());
        is_intact
    }

    /// Returns the counts as they are now. The file's length is checked each time, because reading a
    /// part that has been cut off would kill the process.
    pub fn counts(&self) -> Result<Counts<'_>, String> {
        let counts = (!self.file.is_truncated()).then(|| Counts::open(&self.file)).flatten();
        counts.ok_or_else(|| format!("{} is damaged", self.path().display()))
    }

    /// Merges other machines' records, and sets `merge_failure` if one of them is left out.
    pub fn merge(&mut self, records: &[Record]) -> Result<(), String> {
        for batch in records.chunks(RECORDS_PER_LOCK) {
            let merged = self.counts()?.merge(batch);
            match merged {
                Ok(left_out) if left_out.is_empty() => {}
                Ok(_) => {
                    let cause = "it has no room for other machines' counts; raise signed_urls_zone";
                    self.merge_failure = Some(cause.into());
                }
                Err(_) => self.merge_failure = Some("another process keeps its lock".into()),
            }
            self.merged_since_pause += batch.len();
            if self.merged_since_pause >= RECORDS_PER_PAUSE {
                self.merged_since_pause = 0;
                sleep(PAUSE);
            }
        }
        Ok(())
    }
}
