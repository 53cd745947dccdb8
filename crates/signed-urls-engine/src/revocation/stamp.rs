//! A file's metadata, which tells cheaply whether the file has changed.

use std::fs::Metadata;
use std::path::Path;
use std::time::{Duration, SystemTime};

/// A file that has not changed for so long is taken to be whole.
pub const SETTLE_TIME: Duration = Duration::from_millis(150);
/// Likewise for an empty one, which is how saving in place begins.
const EMPTY_FILE_SETTLE_TIME: Duration = Duration::from_millis(550);

/// What changes when a file does.
#[derive(Clone, Copy, PartialEq)]
pub struct FileStamp {
    pub len: u64,
    modified: Option<SystemTime>,
    /// Its device and inode, and when that last changed.
    identity: (u64, u64, i64, i64),
}

impl FileStamp {
    pub fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        Some(Self {
            len: metadata.len(),
            modified: metadata.modified().ok(),
            identity: identity(&metadata),
        })
    }

    /// For how long the file must stay like this to be taken as whole.
    pub fn settle_time(self) -> Duration {
        if self.len == 0 { EMPTY_FILE_SETTLE_TIME } else { SETTLE_TIME }
    }

    pub fn was_modified_within(self, age: Duration) -> bool {
        self.modified.and_then(|time| time.elapsed().ok()).is_some_and(|elapsed| elapsed < age)
    }
}

#[cfg(unix)]
fn identity(metadata: &Metadata) -> (u64, u64, i64, i64) {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
}

#[cfg(not(unix))]
fn identity(_: &Metadata) -> (u64, u64, i64, i64) {
    Default::default()
}
