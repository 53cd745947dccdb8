//! Locks, creates, appends to and rewrites the list's file, in such a way that a reader never sees
//! a partial line.

use std::borrow::Borrow;
use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use signed_urls_engine::revocation::{
    CreationId, Entry, FileStamp, MAX_BYTES, MAX_LINES, MAX_MARKER_LEN,
};

use super::creation::new_header;
use super::platform::{copy_access, file_id, set_initial_access, sync_directory};
use super::text_format::TextFormat;

const LIST_FULL: &str = "the list would have more than 12,000,000 lines, or more than 1 GiB";

/// The kernel makes a write visible to readers one page at a time, and a fatal signal or a full
/// disk can stop it between two pages. No entry is written across a page boundary, because the
/// first part of its line could name another viewer or time.
const PAGE_SIZE: usize = 4096;
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
/// The maximum number of symbolic links to follow, which is the same as Linux's limit.
const MAX_SYMLINKS: usize = 40;

/// The list's file, under the lock that all writers take.
pub struct LockedList {
    file: File,
    /// The file's path, with symbolic links resolved.
    path: PathBuf,
    /// True if the file was missing, and this process created it.
    pub is_new: bool,
}

impl LockedList {
    /// Opens the list, and waits for its lock. A missing list is created with `initial_entries`.
    ///
    /// The lock is an `flock` on the file itself, so anyone who may write the list can take it, and
    /// it is released when the process exits.
    pub fn lock(
        path: &Path,
        initial_entries: impl Iterator<Item = Entry> + Clone,
    ) -> io::Result<Self> {
        Self::wait_for_lock(|| match Self::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Self::create(path, initial_entries.clone())
            }
            opened => opened?.try_lock(),
        })
    }

    /// Like [`Self::lock`], but fails if the list is missing.
    pub fn lock_existing(path: &Path) -> io::Result<Self> {
        Self::wait_for_lock(|| Self::open(path)?.try_lock())
    }

    fn wait_for_lock(attempt: impl Fn() -> io::Result<Option<Self>>) -> io::Result<Self> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            if let Some(list) = attempt()? {
                return Ok(list);
            }
            if Instant::now() > deadline {
                return Err(io::Error::other("another process has held its lock for 30 seconds"));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Returns the id in the file's header, if `revoke` or `sync` created the file.
    pub fn creation_id(&self) -> io::Result<Option<CreationId>> {
        Ok(CreationId::parse(&self.read(0, MAX_MARKER_LEN)?))
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    pub fn stamp(&self) -> io::Result<FileStamp> {
        Ok(FileStamp::from_metadata(&self.file.metadata()?))
    }

    /// Counts the lines as the nginx module does, whether they end in LF, CRLF or CR.
    pub fn count_lines(&self) -> io::Result<usize> {
        let (mut lf_count, mut cr_count) = (0, 0);
        self.for_each_chunk(0..MAX_BYTES, |chunk| {
            lf_count += memchr::memchr_iter(b'\n', chunk).count();
            cr_count += memchr::memchr_iter(b'\r', chunk).count();
        })?;
        Ok(lf_count.max(cr_count))
    }

    /// Calls `visit` with each chunk of the bytes in `range`, stopping at the end of the file.
    pub fn for_each_chunk(
        &self,
        mut range: Range<u64>,
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        loop {
            let remaining = range.end.min(MAX_BYTES).saturating_sub(range.start);
            let chunk = self.read(range.start, remaining.min(1 << 18))?;
            if chunk.is_empty() {
                return Ok(());
            }
            visit(&chunk);
            range.start += chunk.len() as u64;
        }
    }

    /// Appends `entries` to the list, which currently has `lines` lines. Returns the number of
    /// bytes and of lines written, including padding. After an error, some of the entries may be in
    /// the file.
    pub fn append(
        &self,
        entries: impl IntoIterator<Item: Borrow<Entry>>,
        lines: usize,
    ) -> io::Result<(u64, usize)> {
        let len = self.file.metadata()?.len();
        let format = TextFormat::detect(&self.read(0, PAGE_SIZE as u64)?);
        let mut text = format.missing_line_end(&self.read(len.saturating_sub(4), 4)?);
        // Record the offset in `text` at which each line ends, to clean up after a short write.
        let mut line_ends = Vec::from_iter((!text.is_empty()).then_some(text.len()));
        for entry in entries {
            let line = format.line(&entry.borrow().to_string());
            let left_in_page = PAGE_SIZE - (len as usize + text.len()) % PAGE_SIZE;
            for line in (line.len() > left_in_page)
                .then(|| format.padding_line(left_in_page))
                .into_iter()
                .chain([line])
            {
                text.extend(line);
                line_ends.push(text.len());
            }
        }
        if lines + line_ends.len() > MAX_LINES || len + text.len() as u64 > MAX_BYTES {
            return Err(io::Error::other(LIST_FULL));
        }
        // Do not retry a short write: at the file size limit, a second write would kill the process
        // with SIGXFSZ.
        let written = (&self.file).write(&text)?;
        if written < text.len() {
            let complete_len = line_ends.iter().copied().rfind(|&end| end <= written).unwrap_or(0);
            let end = (&self.file).stream_position()?;
            self.file.set_len(end - (written - complete_len) as u64)?;
            self.file.sync_data()?;
            return Err(io::Error::other("the disk is full, or the file may grow no larger"));
        }
        self.file.sync_data()?;
        if !self.is_still_at_path()? {
            return Err(io::Error::other("another program replaced it meanwhile"));
        }
        Ok((text.len() as u64, line_ends.len()))
    }

    /// Replaces the list's content with what `edit` makes of it, by renaming a new file over it.
    /// Returns the new list, locked, and its length as written. Does nothing if `edit` returns
    /// `None`.
    ///
    /// The new file keeps the old one's modification time, which `sync` takes for the time of the
    /// latest revocation.
    pub fn rewrite(
        &self,
        edit: impl FnOnce(&[u8]) -> Option<Vec<u8>>,
    ) -> io::Result<Option<(Self, u64)>> {
        let metadata = self.metadata()?;
        let stamp = FileStamp::from_metadata(&metadata);
        if stamp.len > MAX_BYTES {
            return Err(io::Error::other("it is larger than 1 GiB"));
        }
        let Some(text) = edit(&self.read(0, stamp.len)?) else { return Ok(None) };
        let name = self.path.file_name().unwrap_or_default().display();
        let temp_path = self.path.with_file_name(format!(".{name}.signed-urls-new"));
        // A process that was killed while rewriting may have left its temporary file behind.
        let _ = fs::remove_file(&temp_path);
        let created = File::options().read(true).append(true).create_new(true).open(&temp_path);
        let replaced = created.and_then(|mut new| {
            new.lock()?;
            copy_access(&self.file, &new)?;
            new.write_all(&text)?;
            new.set_modified(metadata.modified()?)?;
            new.sync_all()?;
            // Check for changes, because an editor or a shell's `>>` does not take the lock.
            if FileStamp::from_metadata(&self.path.metadata()?) != stamp {
                return Err(io::Error::other("another program changed it meanwhile"));
            }
            fs::rename(&temp_path, &self.path).map(|()| new)
        });
        let file = replaced.inspect_err(|_| drop(fs::remove_file(&temp_path)))?;
        sync_directory(self.directory())?;
        Ok(Some((Self { file, path: self.path.clone(), is_new: false }, text.len() as u64)))
    }

    fn open(path: &Path) -> io::Result<Self> {
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a file"));
        }
        let file = File::options().read(true).append(true).open(path)?;
        Ok(Self { file, path: path.canonicalize()?, is_new: false })
    }

    /// Takes the lock without waiting. Returns `None` if another process has the lock, or has
    /// renamed another file over this one.
    fn try_lock(self) -> io::Result<Option<Self>> {
        match self.file.try_lock() {
            Ok(()) => Ok(self.is_still_at_path()?.then_some(self)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Creates the list, already locked. Returns `None` if another process has created one first.
    ///
    /// The file gets its final name only when its content, mode and owner are set, because nginx
    /// would treat an empty file as a list that revokes nothing.
    fn create(path: &Path, entries: impl Iterator<Item = Entry>) -> io::Result<Option<Self>> {
        let path = follow_symlinks(path);
        let directory = path.parent().unwrap_or(&path).canonicalize()?;
        let (file, temp_path) = tempfile::Builder::new()
            .prefix(".signed-urls-new-")
            .append(true)
            .tempfile_in(&directory)
            // Keep only the error's kind. The message from `tempfile` names the temporary file, so
            // it would differ at every retry and `sync` would log it each time.
            .map_err(|error| io::Error::from(error.kind()))?
            .into_parts();
        let mut list = Self { file, path: temp_path.to_path_buf(), is_new: true };
        list.file.lock()?;
        let header = new_header()?;
        list.file.write_all(header.as_bytes())?;
        list.append(entries, header.lines().count())?;
        set_initial_access(&list.file, &directory)?;
        list.file.sync_all()?;
        list.path = directory.join(path.file_name().unwrap_or_default());
        match temp_path.persist_noclobber(&list.path) {
            Ok(()) => sync_directory(&directory).map(|()| Some(list)),
            Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(failure) => Err(failure.error),
        }
    }

    /// Returns false if the file has been deleted or replaced since it was opened.
    pub fn is_still_at_path(&self) -> io::Result<bool> {
        let opened_id = file_id(&self.file.metadata()?);
        Ok(self.path.metadata().is_ok_and(|metadata| file_id(&metadata) == opened_id))
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Reads up to `max_len` bytes from the offset `start`.
    pub fn read(&self, start: u64, max_len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(max_len as usize);
        (&self.file).seek(SeekFrom::Start(start))?;
        (&self.file).take(max_len).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

/// Returns the path that `path` points to. Unlike `canonicalize`, this works when the last symbolic
/// link's target is missing.
pub fn follow_symlinks(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_SYMLINKS {
        let Ok(target) = path.read_link() else { break };
        path.pop();
        path.push(target);
    }
    path
}
