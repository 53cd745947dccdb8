//! Detects from a file's metadata, without reading the file, whether it has changed.

use std::fs::Metadata;
use std::path::Path;
use std::time::{Duration, SystemTime};

/// A file that has not changed for this long is assumed to be completely written.
pub const SETTLE_TIME: Duration = Duration::from_millis(150);
/// An empty file must stay unchanged for longer, because saving in place starts by truncating it.
const EMPTY_FILE_SETTLE_TIME: Duration = Duration::from_millis(550);

/// The parts of a file's metadata that change when the file is modified or replaced.
#[derive(Clone, Copy, PartialEq)]
pub struct FileStamp {
    /// The file's size in bytes.
    pub len: u64,
    modified: Option<SystemTime>,
    /// The file's device, its inode, and the seconds and nanoseconds of its `ctime`.
    identity: (u64, u64, i64, i64),
}

impl FileStamp {
    /// Returns the current stamp of the file at `path`, or `None` if its metadata cannot be read.
    pub fn of(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::from_metadata)
    }

    /// Returns the stamp of the file that `metadata` describes.
    pub fn from_metadata(metadata: &Metadata) -> Self {
        Self {
            len: metadata.len(),
            modified: metadata.modified().ok(),
            identity: identity(metadata),
        }
    }

    /// Returns how long the file must keep this stamp before it counts as completely written.
    pub(super) fn settle_time(self) -> Duration {
        if self.len == 0 { EMPTY_FILE_SETTLE_TIME } else { SETTLE_TIME }
    }

    pub(super) fn was_modified_within(self, age: Duration) -> bool {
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
