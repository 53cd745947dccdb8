//! What nginx's master process does with the state file: it creates the file, or changes its size.
//!
//! A new file is written in full under another name and then renamed, so the path never leads to
//! half of one.

use std::io::{self, Read};
use std::path::Path;
use std::{fmt, fs};

use signed_urls_engine::counts::{Counts, file};
use tempfile::{Builder, TempPath};

use crate::{Error, StateFile, open_regular_file, platform};

/// Why a file keeps its old size.
#[derive(Debug)]
pub enum ResizeError {
    /// Another process has the file mapped.
    InUse,
    /// The counts do not fit in the new size.
    TooSmall,
    /// The new file cannot be written.
    Write(io::Error),
}

impl StateFile {
    /// Opens the file for a server that is starting or reloading, and creates it with `size` bytes if
    /// it does not exist. A file of another size is resized if that is possible, and is otherwise
    /// returned with the reason.
    pub fn open_or_create(path: &Path, size: usize) -> Result<(Self, Option<ResizeError>), Error> {
        let size = size - size % size_of::<u64>();
        let mut resize_error = ResizeError::InUse;
        match Self::open_if_unused(path) {
            Ok(None) => {}
            Ok(Some(unused)) => {
                if unused.size() != size
                    && let Err(error) = unused.resize(size)
                {
                    resize_error = error;
                }
            }
            Err(error) if error.is_not_found() => create(path, size).map_err(Error::Create)?,
            Err(error) => return Err(error),
        }
        let file = Self::open(path)?;
        let resize_error = (file.size() != size).then_some(resize_error);
        Ok((file, resize_error))
    }

    /// Opens the file for this process alone, or returns `None` if another process has it.
    fn open_if_unused(path: &Path) -> Result<Option<Self>, Error> {
        let file = open_regular_file(path, true)?;
        let is_unused = file.try_lock().is_ok() && platform::is_file_at(&file, path);
        is_unused.then(|| Self::map(path, file)?.checked()).transpose()
    }

    /// Replaces the file with one of `size` bytes that has the same counts.
    fn resize(&self, size: usize) -> Result<(), ResizeError> {
        let target = fs::canonicalize(&self.path)?;
        let (new, new_path) = write_beside(&target, size)?;
        let counts = Counts::open(self).zip(Counts::open(&new));
        if !counts.is_some_and(|(old, new)| old.copy_to(&new)) {
            return Err(ResizeError::TooSmall);
        }
        platform::copy_owner(&self.file, &new.file)?;
        new.file.sync_all()?;
        Ok(new_path.persist(target).map_err(|error| error.error)?)
    }
}

fn create(path: &Path, size: usize) -> io::Result<()> {
    let (new, new_path) = write_beside(path, size)?;
    new.file.sync_all()?;
    match new_path.persist_noclobber(path).map_err(|error| error.error) {
        // Another nginx has just created the file.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}

/// Writes an empty state file, with mode 0600, under a temporary name in the directory of `path`.
fn write_beside(path: &Path, size: usize) -> io::Result<(StateFile, TempPath)> {
    if size as u64 > platform::max_file_size() {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let directory = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    let (mut file, new_path) =
        Builder::new().prefix(".signed-urls-").tempfile_in(directory)?.into_parts();
    // Every block is written now. In a sparse file, a full disk would kill the worker that first
    // writes to a page.
    io::copy(&mut io::repeat(0).take(size as u64), &mut file)?;
    let new = StateFile::map(path, file).map_err(io::Error::other)?;
    file::format(new.mapping.words()).map_err(|error| io::Error::other(error.to_string()))?;
    Ok((new, new_path))
}

impl From<io::Error> for ResizeError {
    fn from(error: io::Error) -> Self {
        Self::Write(error)
    }
}

impl fmt::Display for ResizeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InUse => f.write_str(
                "it is in use; the new size takes effect when nginx starts while no other nginx \
                 and no signed-urls sync is running",
            ),
            Self::TooSmall => f.write_str("its counts do not fit in the new size"),
            Self::Write(error) => write!(f, "a file of the new size cannot be written: {error}"),
        }
    }
}

impl std::error::Error for ResizeError {}
