//! Changes that have been noticed, and that wait until their files have settled.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::document::stamp::{FileStamp, Revision};

/// A file is taken once it has been unchanged for this long.
pub const SETTLE_TIME: Duration = Duration::from_secs(1);
/// The cause that is given for a file that is not waited for any longer.
pub const NEVER_SETTLES: &str = "it keeps changing";

/// For how long a file that differed when watching began is waited for, if it keeps changing.
const MAX_INITIAL_WAIT: Duration = Duration::from_secs(3);
/// A file that has kept changing for this long is reported.
const REPORT_UNSETTLED_AFTER: Duration = Duration::from_secs(10);
/// The age that is assumed for a deletion when watching begins, if the directory has changed since.
/// With none, each takeover would start the wait again. What remains is still long enough for an
/// editor that renames a file away and writes a new one.
const MIN_AGE_OF_DELETION: Duration = Duration::from_millis(700);
/// How often a file is read, a second apart, before an error that may pass is believed.
const MAX_READ_ATTEMPTS: u8 = 3;

/// The files that differ from their copies in a snapshot, by name.
#[derive(Default)]
pub struct PendingChanges(FxHashMap<OsString, Change>);

/// A file's new revision, and when it will have settled.
#[derive(Clone, Copy)]
pub struct Change {
    revision: Revision,
    pub settles_at: Instant,
    /// If the file already differed when watching began, the time until which it is waited for. Such
    /// a change may be of any age.
    initial_deadline: Option<Instant>,
    /// When to report that the file still has not settled. It is `None` once that has been done.
    report_at: Option<Instant>,
    failed_reads: u8,
}

/// The circumstances in which a file's metadata is read.
#[derive(Clone, Copy)]
pub struct Observation {
    pub now: Instant,
    /// True if the file was not being watched until now. Only then does its `ctime` say for how long
    /// it has been unchanged, because the clock of a file server may be wrong.
    pub is_initial: bool,
}

impl PendingChanges {
    /// Compares the file at `path` with the revision of its copy, and records any difference under
    /// `name`.
    pub fn observe(&mut self, name: &OsStr, path: &Path, copy: Revision, observation: Observation) {
        let (revision, earlier) = (Revision::of(path), self.0.get(name));
        if revision == copy {
            self.0.remove(name);
        } else if earlier.is_none_or(|earlier| earlier.revision != revision) {
            let new = Change::new(path, observation);
            let Change { initial_deadline, report_at, .. } = *earlier.unwrap_or(&new);
            self.0.insert(name.into(), Change { revision, initial_deadline, report_at, ..new });
        }
    }

    /// Removes and returns the changes that have settled by `time`.
    pub fn take_settled(&mut self, time: Instant) -> Vec<(OsString, Change)> {
        self.0.extract_if(|_, change| change.settles_at <= time).collect()
    }

    /// Returns true if what has been read for `change` is to be used. `revision` is the one that the
    /// file had afterwards. Otherwise the change becomes pending again.
    pub fn confirm(
        &mut self,
        name: &OsStr,
        change: Change,
        revision: Revision,
        now: Instant,
    ) -> bool {
        let again = match revision {
            revision if revision == change.revision => return true,
            Revision::UNKNOWN if change.failed_reads + 1 == MAX_READ_ATTEMPTS => return true,
            Revision::UNKNOWN => Change { failed_reads: change.failed_reads + 1, ..change },
            revision => Change { revision, ..change },
        };
        self.0.insert(name.into(), Change { settles_at: now + SETTLE_TIME, ..again });
        false
    }

    /// Returns the files that have kept changing for too long since watching began. Their changes stay
    /// pending, but are no longer initial ones.
    pub fn expire_initial(&mut self, now: Instant) -> Vec<OsString> {
        let mut expired = Vec::new();
        for (name, change) in self.0.iter_mut().filter(|(_, change)| change.settles_at > now) {
            if change.initial_deadline.take_if(|deadline| *deadline <= now).is_some() {
                expired.push(name.clone());
            }
        }
        expired
    }

    /// Returns the files that have kept changing for a long time, each of them only once.
    pub fn take_unsettled(&mut self, now: Instant) -> impl Iterator<Item = &OsString> {
        self.0.iter_mut().filter_map(move |(name, change)| {
            change.report_at.take_if(|time| *time <= now && change.settles_at > now).map(|_| name)
        })
    }

    pub fn retain(&mut self, keep: impl Fn(&OsStr) -> bool) {
        self.0.retain(|name, _| keep(name));
    }

    pub fn names(&self) -> impl Iterator<Item = &OsString> {
        self.0.keys()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.0.values()
    }
}

impl Change {
    /// Returns a change of the file at `path`, which has just been noticed.
    pub fn new(path: &Path, Observation { now, is_initial }: Observation) -> Self {
        let age = || match FileStamp::of(path) {
            Some(stamp) => stamp.age(),
            // A missing file was deleted no later than its directory last changed.
            None => {
                let directory = path.ancestors().find_map(FileStamp::of);
                directory.map(FileStamp::age).unwrap_or_default().max(MIN_AGE_OF_DELETION)
            }
        };
        let age = if is_initial { age() } else { Duration::ZERO };
        Self {
            revision: Revision::UNKNOWN,
            settles_at: now + SETTLE_TIME.saturating_sub(age),
            initial_deadline: is_initial.then(|| now + MAX_INITIAL_WAIT),
            report_at: Some(now + REPORT_UNSETTLED_AFTER),
            failed_reads: 0,
        }
    }

    /// Returns true if the file already differed when watching began.
    pub fn is_initial(&self) -> bool {
        self.initial_deadline.is_some()
    }
}
