//! The state file, in which one machine keeps the counts of `maxClients`, `maxStreams` and `maxUses`.
//!
//! nginx's workers and `signed-urls sync` map the same file into memory, so a count is in the
//! kernel's hands as soon as it is written, and outlasts every process. The engine's
//! [`counts`](signed_urls_engine::counts) defines the content. This crate has the file and its two
//! locks, both of which the kernel frees when their holder dies:
//!
//! | Lock | Held | Purpose |
//! | --- | --- | --- |
//! | `flock`, shared | For as long as the file is mapped. | Only a process that gets it exclusively may replace the file with one of another size. |
//! | `fcntl`, exclusive | For one change. | It belongs to a process, so it also works between workers that inherit one descriptor. |
//!
//! **This interface is not stable.**

#![deny(unsafe_code)]

mod lock;
#[allow(unsafe_code, reason = "it maps the shared memory")]
mod mapping;
mod platform;
mod startup;
#[cfg(test)]
#[cfg(unix)]
mod tests;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::time::SystemTime;
use std::{fmt, io};

use signed_urls_engine::counts::CountStore;
use signed_urls_engine::counts::file::{self, Fault};

use self::lock::WriteLock;
use self::mapping::Mapping;
pub use self::startup::ResizeError;

/// An open state file whose content has been checked. One thread of each process may use it.
pub struct StateFile {
    path: PathBuf,
    file: File,
    mapping: Mapping,
    /// The lock for changes, or `None` if changes stay in this process.
    write_lock: Option<WriteLock>,
}

/// Why a state file cannot be used.
#[derive(Debug)]
pub enum Error {
    /// The file cannot be opened or mapped.
    Open(io::Error),
    /// The file does not exist, and cannot be created.
    Create(io::Error),
    /// The file's content is faulty.
    Content(Fault),
}

impl StateFile {
    /// Opens an existing file for reading and writing. It waits while nginx is resizing the file.
    pub fn open(path: &Path) -> Result<Self, Error> {
        loop {
            let file = open_regular_file(path, true)?;
            file.lock_shared().map_err(Error::Open)?;
            if platform::is_file_at(&file, path) {
                return Self::map(path, file)?.checked();
            }
        }
    }

    /// Opens an existing file for a look at its counts. Nothing is ever written to it.
    pub fn open_read_only(path: &Path) -> Result<Self, Error> {
        let file = open_regular_file(path, false)?;
        let mapping = Mapping::private(&file).map_err(Error::Open)?;
        Self { path: path.into(), file, mapping, write_lock: None }.checked()
    }

    /// Returns the path by which the file was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the size of the file in bytes, as it was when it was opened.
    pub fn size(&self) -> usize {
        size_of_val(self.mapping.words())
    }

    /// Returns true if someone has cut the file short since it was opened. The kernel kills a
    /// process that then reads the missing part.
    pub fn is_truncated(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.len() < self.size() as u64)
    }

    /// Returns true if the file no longer has a name. Unlike [`StateFile::is_stale`], this needs no
    /// access to its directory.
    pub fn is_removed(&self) -> bool {
        platform::is_removed(&self.file)
    }

    /// Returns true if the file has been removed, replaced or truncated since it was opened, so
    /// that it must be opened again.
    pub fn is_stale(&self) -> bool {
        !platform::is_file_at(&self.file, &self.path) || self.is_truncated()
    }

    fn map(path: &Path, file: File) -> Result<Self, Error> {
        let mapping = Mapping::shared(&file).map_err(Error::Open)?;
        Ok(Self { path: path.into(), file, mapping, write_lock: Some(WriteLock::default()) })
    }

    fn checked(self) -> Result<Self, Error> {
        // Without the lock, a record that nginx is just writing can look damaged.
        let retry = |fault| if self.write_lock.is_none() { file::check(&self) } else { Err(fault) };
        file::check(&self).or_else(retry).map_err(Error::Content)?;
        Ok(self)
    }
}

impl CountStore for StateFile {
    #[inline]
    fn words(&self) -> &[AtomicU64] {
        self.mapping.words()
    }

    fn with_lock(&self, work: &mut dyn FnMut()) {
        match &self.write_lock {
            Some(lock) => lock.run(&self.file, work),
            None => work(),
        }
    }

    fn is_persistent(&self) -> bool {
        true
    }

    fn now_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
    }
}

impl Error {
    /// Returns true if the file does not exist.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Open(error) if error.kind() == io::ErrorKind::NotFound)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Open(error) => write!(f, "it cannot be opened: {error}"),
            Self::Create(error) => write!(f, "it cannot be created: {error}"),
            Self::Content(fault) => fault.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

/// Opens `path`, unless it is something like a pipe, whose opening could block.
fn open_regular_file(path: &Path, write: bool) -> Result<File, Error> {
    if !path.metadata().map_err(Error::Open)?.is_file() {
        return Err(Error::Open(io::Error::other("it is not a regular file")));
    }
    File::options().read(true).write(write).open(path).map_err(Error::Open)
}
