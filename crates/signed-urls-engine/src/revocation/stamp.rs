//! A file's metadata, which tells cheaply whether the file has changed.

use std::fs::Metadata;
use std::path::Path;
use std::time::{Duration, SystemTime};

/// A file that has not changed for so long is taken to be whole.
pub const STILL: Duration = Duration::from_millis(150);
/// Likewise for an empty one, which is how saving in place begins.
const STILL_EMPTY: Duration = Duration::from_millis(550);

/// What changes when a file does.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    pub len: u64,
    modified: Option<SystemTime>,
    /// Its device and inode, and when that last changed.
    identity: (u64, u64, i64, i64),
}

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        let about = path.metadata().ok()?;
        Some(Self { len: about.len(), modified: about.modified().ok(), identity: identity(&about) })
    }

    /// For how long the file must stay like this to be taken as whole.
    pub fn rest(self) -> Duration {
        if self.len == 0 { STILL_EMPTY } else { STILL }
    }

    pub fn is_younger_than(self, age: Duration) -> bool {
        self.modified.and_then(|time| time.elapsed().ok()).is_some_and(|own| own < age)
    }
}

#[cfg(unix)]
fn identity(about: &Metadata) -> (u64, u64, i64, i64) {
    use std::os::unix::fs::MetadataExt;
    (about.dev(), about.ino(), about.ctime(), about.ctime_nsec())
}

#[cfg(not(unix))]
fn identity(_: &Metadata) -> (u64, u64, i64, i64) {
    Default::default()
}
