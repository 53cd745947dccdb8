//! One process's current version of a watched policy.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::encoding::decode;
use super::host::{Event, Host, compute};
use super::scanner::Scanner;
use super::snapshot::Paths;
use super::store::Store;
use super::version::{Fault, PolicyFile, Version};
use crate::document::environment::Environment;
use crate::revocation::SharedMemory;

const UNWATCHED_AND_FAULTY: &str = "its files are faulty, and a key may have been withdrawn while no \
    worker was watching them";

/// A policy whose files are watched. The server loads it with its configuration, and each process
/// that it forks inherits a copy.
pub struct WatchedPolicy<M> {
    pub(super) file: PolicyFile,
    pub(super) store: Store<M>,
    /// Each request takes this lock, so nothing slow is done while it is held.
    state: Mutex<State>,
    /// The older versions that requests still use. They are kept here so that they are dropped on
    /// the thread that calls [`WatchedPolicy::update`], and not at the end of a request.
    retired: Mutex<Vec<Arc<Version>>>,
}

struct State {
    version: Arc<Version>,
    /// The number of gaps after which the files must have been good, before this process may use the
    /// policy. It is `None` once the process does use it.
    awaited_gap_count: Option<u64>,
    has_reported_suspension: bool,
}

impl<M: SharedMemory> WatchedPolicy<M> {
    /// Loads the policy at the absolute `path`. It waits for files that are being written, but for no
    /// longer than `max_wait`.
    pub fn load(
        path: PathBuf,
        environment: Environment,
        memory: M,
        max_wait: Duration,
        host: &dyn Host,
    ) -> Result<Self, Fault> {
        let file = PolicyFile { path, environment };
        let version = file.load_from_files(None, max_wait, host)?;
        let state = State { version, awaited_gap_count: None, has_reported_suspension: false };
        Ok(Self { file, store: Store::new(memory), state: state.into(), retired: Mutex::default() })
    }

    /// Loads the policy again if its files have changed. The server calls this just before it forks,
    /// since reading the rest of its configuration may have taken a long time.
    pub fn reload(&self, max_wait: Duration, host: &dyn Host) -> Result<(), Fault> {
        let version = self.file.load_from_files(Some(self.current()), max_wait, host)?;
        self.state().version = version;
        Ok(())
    }

    /// Returns the path of the policy's own file.
    pub fn path(&self) -> &Path {
        &self.file.path
    }

    /// Returns the version for a request that starts now.
    #[inline]
    pub fn current(&self) -> Arc<Version> {
        Arc::clone(&self.state().version)
    }

    /// Returns true if the files have a version that cannot be used.
    pub fn has_fault(&self) -> bool {
        self.store.has_fault()
    }

    /// Makes the policy deny every request until this process has loaded the newest version. A new
    /// process calls this first, since what it has inherited may have keys that were withdrawn long
    /// ago.
    ///
    /// With `has_gap`, no process has been watching the files lately. Even the newest version may
    /// then be out of date, so it is not used before the files have been found good.
    pub fn start_process(&self, has_gap: bool) {
        if has_gap {
            self.store.add_gap();
        }
        self.suspend(&mut self.state(), self.store.gap_count());
    }

    /// Returns true if waiting for [`WatchedPolicy::update`] would not change how requests are judged.
    pub fn is_up_to_date(&self) -> bool {
        let state = self.state();
        match state.awaited_gap_count {
            Some(_) => state.has_reported_suspension,
            None => state.version.id == self.store.live_id(),
        }
    }

    /// Loads the newest version if another process has published one, and frees the versions that no
    /// request uses any more. Every process must call this several times a second, on one thread.
    pub fn update(&self, host: &dyn Host) {
        // The follower publishes a version before it records that the files were good. So reading the
        // two in the opposite order ensures that this process does not resume with an older version.
        let awaited_gap_count = self.state().awaited_gap_count;
        let were_good = awaited_gap_count.and_then(|count| self.store.were_good_after(count));
        match (self.load_published(host), were_good) {
            (Err(cause), _) => self.report_suspension(cause, host),
            (Ok(()), Some(false)) => self.report_suspension(UNWATCHED_AND_FAULTY.into(), host),
            (Ok(()), Some(true)) => self.resume(host),
            (Ok(()), None) => {}
        }
        let unused: Vec<_> =
            lock(&self.retired).extract_if(.., |version| Arc::strong_count(version) == 1).collect();
        if !unused.is_empty() {
            compute(host, || drop(unused));
        }
    }

    /// Makes `version` the one that new requests get, unless another thread has replaced `previous`.
    pub(super) fn replace(&self, previous: &Arc<Version>, version: Version) {
        let (version, mut state) = (Arc::new(version), self.state());
        version.policy().is_suspended.store(state.awaited_gap_count.is_some(), Relaxed);
        let retired = match Arc::ptr_eq(&state.version, previous) {
            true => std::mem::replace(&mut state.version, version),
            false => version,
        };
        drop(state);
        lock(&self.retired).push(retired);
    }

    pub(super) fn load_published(&self, host: &dyn Host) -> Result<(), String> {
        let previous = self.current();
        if previous.id == self.store.live_id() {
            return Ok(());
        }
        let read = compute(host, || self.store.read(|parts| decode(parts, &previous.snapshot)));
        let (id, snapshot) =
            read.map_err(|error| format!("cannot map its newest version: {error}"))?;
        let snapshot = snapshot.ok_or("cannot decode its newest version")?;
        let loaded = self.file.load(snapshot, Some(&previous), host).result;
        let mut version = loaded
            .ok_or("its newest version lacks a file")?
            .map_err(|fault| fault.errors.join("; "))?;
        version.id = id;
        self.replace(&previous, version);
        Ok(())
    }

    fn suspend(&self, state: &mut State, gap_count: u64) {
        state.awaited_gap_count.get_or_insert(gap_count);
        state.version.policy().is_suspended.store(true, Relaxed);
    }

    fn report_suspension(&self, cause: String, host: &dyn Host) {
        let mut state = self.state();
        self.suspend(&mut state, 0);
        let is_new = !std::mem::replace(&mut state.has_reported_suspension, true);
        drop(state);
        if is_new {
            host.report(Event::Suspended(cause));
        }
    }

    fn resume(&self, host: &dyn Host) {
        let mut state = self.state();
        state.awaited_gap_count = None;
        state.version.policy().is_suspended.store(false, Relaxed);
        let was_reported = std::mem::take(&mut state.has_reported_suspension);
        drop(state);
        if was_reported {
            host.report(Event::Resumed);
        }
    }

    #[inline]
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl PolicyFile {
    /// Reads the files on this thread, and loads the policy. Returns `previous` if they are the same.
    fn load_from_files(
        &self,
        previous: Option<Arc<Version>>,
        max_wait: Duration,
        host: &dyn Host,
    ) -> Result<Arc<Version>, Fault> {
        let known = previous.as_ref().map(|version| version.snapshot.clone()).unwrap_or_default();
        let (mut scanner, mut paths) = (Scanner::new(&known, host.now()), known.paths());
        paths.files.insert(self.path.clone().into());
        // Each pass finds out which further files the policy names.
        loop {
            scanner.follow(&paths, host);
            let read = scanner.read_all(host.now() + max_wait, host);
            read.map_err(|_| Fault::new("reading was interrupted".into()))?;
            let snapshot = scanner.snapshot();
            if let Some(previous) = previous.as_ref().filter(|_| known.is_unchanged_in(&snapshot)) {
                return Ok(Arc::clone(previous));
            }
            let attempt = self.load(snapshot, previous.as_deref(), host);
            match attempt.result {
                Some(result) => return result.map(Arc::new),
                None => paths = Paths::union(paths, &attempt.paths),
            }
        }
    }
}

#[inline]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
