//! Changes that have been noticed, and that wait until their files have settled.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::document::stamp::{FileStamp, Revision};

/// A file is taken once it has been unchanged for this long.
pub const SETTLE_TIME: Duration = Duration::from_secs(1);

/// The files that differ from their copies in a snapshot, by name.
#[derive(Default)]
pub struct PendingChanges(FxHashMap<OsString, Change>);

/// A file's new revision, and when it will have settled.
#[derive(Clone, Copy)]
pub struct Change {
    pub revision: Revision,
    pub settles_at: Instant,
    /// True if the file has differed from its copy ever since it was first looked at.
    pub is_from_first_look: bool,
}

/// The circumstances in which a file is looked at.
#[derive(Clone, Copy)]
pub struct Look {
    pub now: Instant,
    /// True if the file was not being watched until now. Only then does its `ctime` say for how long
    /// it has been unchanged, because the clock of a file server may be wrong.
    pub is_first: bool,
}

impl PendingChanges {
    /// Compares the file at `path` with the revision of its copy, and records any difference under
    /// `name`.
    pub fn look_at(&mut self, name: &OsStr, path: &Path, copy: Revision, look: Look) {
        let (revision, earlier) = (Revision::of(path), self.0.get(name));
        if revision == copy {
            self.0.remove(name);
        } else if earlier.is_none_or(|earlier| earlier.revision != revision) {
            let is_from_first_look =
                look.is_first || earlier.is_some_and(|earlier| earlier.is_from_first_look);
            let settles_at = look.settles_at(path);
            self.0.insert(name.into(), Change { revision, settles_at, is_from_first_look });
        }
    }

    /// Removes and returns the changes that have settled by `time`.
    pub fn take_settled(&mut self, time: Instant) -> Vec<(OsString, Change)> {
        self.0.extract_if(|_, change| change.settles_at <= time).collect()
    }

    /// Returns true if a file was still at the `revision` of its `change` after it had been read.
    /// Otherwise the file has to settle again.
    pub fn confirm(
        &mut self,
        name: &OsStr,
        change: Change,
        revision: Revision,
        now: Instant,
    ) -> bool {
        // A failure that may pass has no revision. It is taken, and the file is read again later.
        let is_settled = revision == change.revision || revision == Revision::UNKNOWN;
        if !is_settled {
            self.0
                .insert(name.into(), Change { revision, settles_at: now + SETTLE_TIME, ..change });
        }
        is_settled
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

impl Look {
    /// Returns when the file at `path` will have settled, if it does not change again.
    pub fn settles_at(self, path: &Path) -> Instant {
        // A file was deleted no later than its directory last changed.
        let stamp = || path.ancestors().find_map(FileStamp::of);
        let age = self.is_first.then(stamp).flatten().map(FileStamp::age).unwrap_or_default();
        self.now + SETTLE_TIME.saturating_sub(age)
    }
}
