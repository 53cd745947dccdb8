//! Detects from a file's metadata, without reading the file, whether it has changed.

use std::fs::Metadata;
use std::hash::{Hash, Hasher};
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

/// The parts of a file's metadata that change when the file is modified or replaced.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct FileStamp {
    /// The file's size in bytes.
    pub len: u64,
    modified: Option<SystemTime>,
    /// The file's device, its inode, and the seconds and nanoseconds of its `ctime`.
    identity: (u64, u64, i64, i64),
}

/// A digest of a file's [`FileStamp`], which is small enough to keep for each of many files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Revision(u64);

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

    pub(crate) fn was_modified_within(self, age: Duration) -> bool {
        self.modified.and_then(|time| time.elapsed().ok()).is_some_and(|elapsed| elapsed < age)
    }

    /// Returns the time since the file was last written, renamed or given another mode, by the
    /// system's clock. A time in the future counts as now.
    pub(crate) fn age(self) -> Duration {
        let (.., seconds, nanoseconds) = self.identity;
        let since_epoch = Duration::from_secs(seconds.unsigned_abs())
            + Duration::from_nanos(nanoseconds.unsigned_abs());
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(since_epoch)
    }
}

impl Revision {
    /// The revision of a path at which there is nothing.
    pub const ABSENT: Self = Self(0);
    /// A revision that no path has, so that a file with it is read again at the next opportunity.
    pub const UNKNOWN: Self = Self(1);
    /// The revision of a path whose metadata cannot be read.
    const INACCESSIBLE: Self = Self(2);

    /// Returns the current revision of `path`. A dangling symbolic link has that of the link itself.
    pub fn of(path: &Path) -> Self {
        match path.metadata().or_else(|_| path.symlink_metadata()) {
            Ok(metadata) => Self::from_metadata(&metadata),
            Err(error) if error.kind() == ErrorKind::NotFound => Self::ABSENT,
            Err(_) => Self::INACCESSIBLE,
        }
    }

    pub fn from_metadata(metadata: &Metadata) -> Self {
        let mut hasher = Xxh3Default::new();
        FileStamp::from_metadata(metadata).hash(&mut hasher);
        Self(hasher.finish())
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
