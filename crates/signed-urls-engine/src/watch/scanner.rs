//! Keeps a snapshot in step with the file system.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::directory::DirectoryScanner;
use super::host::{Host, Interrupted, check_interrupt};
use super::pending::{Change, NEVER_SETTLES, Observation, PendingChanges, SETTLE_TIME};
use super::snapshot::{FileCopy, Paths, Snapshot};
use crate::document::stamp::Revision;
use crate::document::text::{MAX_FILE_SIZE, read_regular};

/// Files that change together must be taken together, as when the current key becomes the previous
/// one. So a file that has settled waits for the others, but no longer than this.
const MAX_WAIT_FOR_OTHERS: Duration = Duration::from_millis(500);
/// The interval at which the files outside key directories are checked, while none is changing.
const IDLE_INTERVAL: Duration = Duration::from_millis(200);

/// Follows some files and key directories.
pub struct Scanner {
    /// The copy of each file, which is `None` until the file is first read.
    files: BTreeMap<OsString, Option<FileCopy>>,
    pending: PendingChanges,
    directories: BTreeMap<OsString, DirectoryScanner>,
    /// When the files were last checked, or `None` before the first scan.
    scanned_at: Option<Instant>,
}

impl Scanner {
    /// Creates a scanner for the paths of `snapshot`, which reads only what differs from it.
    pub fn new(snapshot: &Snapshot, now: Instant) -> Self {
        let files = snapshot.files.iter().map(|(path, copy)| (path.clone(), Some(copy.clone())));
        let directories = snapshot.directories.iter().map(|(path, copy)| {
            (path.clone(), DirectoryScanner::new(path.into(), Some(copy.files.clone()), now))
        });
        Self {
            files: files.collect(),
            pending: PendingChanges::default(),
            directories: directories.collect(),
            scanned_at: None,
        }
    }

    /// Follows exactly these paths from now on.
    pub fn follow(&mut self, paths: &Paths, host: &dyn Host) {
        self.files.retain(|path, _| paths.files.contains(path));
        self.pending.retain(|path| paths.files.contains(path));
        self.directories.retain(|path, _| paths.directories.contains(path));
        for path in &paths.files {
            self.files.entry(path.clone()).or_insert_with(|| {
                let observation = Observation { now: host.now(), is_initial: true };
                self.pending.observe(path, path.as_ref(), Revision::UNKNOWN, observation);
                None
            });
        }
        for path in &paths.directories {
            let new = || DirectoryScanner::new(path.into(), None, host.now());
            self.directories.entry(path.clone()).or_insert_with(new);
        }
    }

    /// Returns the files as they were when they last settled.
    pub fn snapshot(&self) -> Snapshot {
        let files =
            self.files.iter().filter_map(|(path, copy)| Some((path.clone(), copy.clone()?)));
        let directories = (self.directories.iter())
            .filter_map(|(path, directory)| Some((path.clone(), directory.copy()?)));
        Snapshot { files: files.collect(), directories: directories.collect() }
    }

    /// Returns the changes that have been noticed and not yet read.
    pub fn pending(&self) -> impl Iterator<Item = &Change> {
        self.pending.iter().chain(self.directories.values().flat_map(DirectoryScanner::pending))
    }

    /// Looks for changes, and reads those that have settled. Returns true if it has read any.
    pub fn poll(&mut self, host: &dyn Host) -> Result<bool, Interrupted> {
        self.scan(host)?;
        let (now, times) = (host.now(), || self.pending().map(|change| change.settles_at));
        let is_due = (times().min().zip(times().max()))
            .is_some_and(|(first, last)| now >= last.min(first + MAX_WAIT_FOR_OTHERS));
        if is_due {
            self.read_settled(now, host)?;
        }
        Ok(is_due)
    }

    /// Stops waiting for the files that have kept changing since watching began. If `are_faulty`, they
    /// count as unreadable until they settle. Returns true if that has changed the snapshot.
    pub fn expire_initial(&mut self, are_faulty: bool, now: Instant) -> bool {
        let mut has_changed = false;
        for path in self.pending.expire_initial(now).into_iter().filter(|_| are_faulty) {
            let copy = FileCopy { revision: Revision::UNKNOWN, content: Err(NEVER_SETTLES.into()) };
            self.files.insert(path, Some(copy));
            has_changed = true;
        }
        for directory in self.directories.values_mut() {
            has_changed |= directory.expire_initial(are_faulty, now);
        }
        has_changed
    }

    /// Returns the files that have kept changing for a long time, each of them only once.
    pub fn take_unsettled(&mut self, now: Instant) -> impl Iterator<Item = PathBuf> {
        let key_files =
            self.directories.values_mut().flat_map(move |directory| directory.take_unsettled(now));
        self.pending.take_unsettled(now).map(PathBuf::from).chain(key_files)
    }

    /// Waits until all files have settled, and reads them. At `deadline` it reads them as they are.
    pub fn read_all(&mut self, deadline: Instant, host: &dyn Host) -> Result<(), Interrupted> {
        self.scan(host)?;
        loop {
            let Some(last) = self.pending().map(|change| change.settles_at).max() else {
                return Ok(());
            };
            let wait = last.min(deadline).saturating_duration_since(host.now());
            if !wait.is_zero() {
                host.sleep(wait);
                self.scan(host)?;
            }
            // A file that has changed since the last scan becomes pending again.
            let now = host.now();
            self.read_settled(if now >= deadline { now + SETTLE_TIME } else { now }, host)?;
        }
    }

    fn scan(&mut self, host: &dyn Host) -> Result<(), Interrupted> {
        self.directories.values_mut().try_for_each(|directory| directory.scan(host))?;
        let is_idle = self.pending().next().is_none();
        if is_idle && self.scanned_at.is_some_and(|time| host.now() < time + IDLE_INTERVAL) {
            return Ok(());
        }
        let is_initial = self.scanned_at.replace(host.now()).is_none();
        for (path, copy) in &self.files {
            check_interrupt(host)?;
            let revision = copy.as_ref().map_or(Revision::UNKNOWN, |copy| copy.revision);
            self.pending.observe(
                path,
                path.as_ref(),
                revision,
                Observation { now: host.now(), is_initial },
            );
        }
        Ok(())
    }

    fn read_settled(&mut self, time: Instant, host: &dyn Host) -> Result<(), Interrupted> {
        for (path, change) in self.pending.take_settled(time) {
            check_interrupt(host)?;
            let (revision, content) =
                read_regular(Path::new(&path), MAX_FILE_SIZE, |path| host.open(path));
            if self.pending.confirm(&path, change, revision, host.now()) {
                self.files
                    .insert(path, Some(FileCopy { revision, content: content.map(Arc::new) }));
            }
        }
        self.directories.values_mut().try_for_each(|directory| directory.read_settled(time, host))
    }
}
