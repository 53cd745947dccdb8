//! Polls all files, in the worker that holds the lease, and loads the new versions of policies in
//! every worker. This code normally runs on a background thread, so it must not call into nginx.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use nginx_sys::NGX_LOG_CRIT;
use signed_urls_engine::{revocation, watch};

use super::host::{ListHost, PolicyHost};
use super::lease::{Lease, Renewal};
use super::log::{Line, Queue};
use super::memory::FileMemory;
use super::notifications::Notifications;
use crate::nginx::process;
use crate::nginx::thread::Descriptors;
use crate::policies::Watched;
use crate::{lists, policies};

/// The time between two rounds of polling.
pub const ROUND_INTERVAL_MS: u64 = 100;
/// With more files than this, the files that have no pending work take turns, so that each round
/// polls only some of them.
const FILES_PER_ROUND: usize = 40;
/// However many files there are, each is polled at least once in this many rounds.
const MAX_ROUNDS_PER_POLL: usize = 5;
/// The maximum number of reads in progress on one thread. A long read pauses to poll the other
/// files, and a read that starts then may do the same.
const MAX_NESTED_READS: usize = 4;
/// The value of `Watcher::current_file` while no file is being polled.
const NO_FILE: usize = usize::MAX;

/// The files to poll, and the state that the threads of one worker share.
pub struct Watcher {
    pub lease: Lease,
    pub log: Queue,
    /// The revocation lists and watched policies, which change only while the configuration is read.
    files: RwLock<Vec<WatchedFile>>,
    /// A counter that is incremented when this worker takes the lease or resumes after a pause.
    /// Every file must be checked in the new epoch before the tables count as current.
    epoch: AtomicU64,
    /// A counter that is incremented whenever polling makes progress, so that the supervisor can
    /// detect a blocked thread.
    progress_count: AtomicU64,
    /// The index of the file that is being polled, or [`NO_FILE`].
    current_file: AtomicUsize,
    is_stopping: AtomicBool,
}

/// The engine's follower of a revocation list, or of a policy and the files that it names.
pub enum Follower {
    List(revocation::Follower<FileMemory>),
    Policy(watch::Follower<FileMemory>, Arc<Watched>),
}

struct WatchedFile {
    path: PathBuf,
    /// The policy, if the file is one.
    policy: Option<Arc<Watched>>,
    /// The file's follower. A thread that finds it locked skips the file, so that a blocked read
    /// does not delay the other files.
    follower: Mutex<Follower>,
    /// The last epoch in which the follower was polled.
    polled_epoch: AtomicU64,
    /// The last epoch in which the follower caught up with its file.
    caught_up_epoch: AtomicU64,
}

/// The state of one thread that polls.
pub struct Poller {
    watcher: Arc<Watcher>,
    pid: u32,
    descriptors: Descriptors,
    /// File descriptors that are kept open in reserve. When nginx has used up all others, one is
    /// closed so that a file can be opened.
    spare_descriptors: RefCell<Vec<File>>,
    has_lease: Cell<bool>,
    /// The number of rounds so far, which decides whose turn it is when files take turns.
    round: Cell<usize>,
    round_started_at: Cell<u64>,
    /// The number of reads that have paused to poll the other files.
    nested_reads: Cell<usize>,
    pub(super) notifications: RefCell<Notifications>,
    pub(super) has_logged_notification_error: Cell<bool>,
}

impl Watcher {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            lease: Lease::new()?,
            log: Queue::default(),
            files: RwLock::default(),
            epoch: AtomicU64::new(1),
            progress_count: AtomicU64::new(0),
            current_file: AtomicUsize::new(NO_FILE),
            is_stopping: AtomicBool::new(false),
        })
    }

    /// Adds the revocation list or the policy at `path`.
    pub fn add(&self, path: &Path, follower: Follower) {
        let policy = match &follower {
            Follower::List(_) => None,
            Follower::Policy(_, policy) => Some(Arc::clone(policy)),
        };
        let file = WatchedFile {
            path: path.into(),
            policy,
            follower: follower.into(),
            polled_epoch: AtomicU64::new(0),
            caught_up_epoch: AtomicU64::new(0),
        };
        self.files.write().unwrap_or_else(PoisonError::into_inner).push(file);
    }

    /// Makes each policy deny every request until this new worker has loaded its newest version.
    /// `has_gap` is true if no worker has been watching the files lately.
    pub fn start_worker(&self, has_gap: bool) {
        policies_among(&self.files()).for_each(|policy| policy.versions.start_process(has_gap));
    }

    /// Returns true if this worker has the newest version of every policy.
    pub fn are_policies_up_to_date(&self) -> bool {
        policies_among(&self.files()).all(|policy| policy.versions.is_up_to_date())
    }

    /// Returns the index of the file that is being polled, if any, and a counter that keeps
    /// increasing unless the poll is blocked.
    pub fn activity(&self) -> Option<(usize, u64)> {
        let index = self.current_file.load(Relaxed);
        (index != NO_FILE).then(|| (index, self.progress_count.load(Relaxed)))
    }

    /// Logs that the file at `index` cannot be read.
    pub fn log_failure(&self, index: usize, level: u32, cause: &str) {
        if let Some(WatchedFile { path, policy, .. }) = self.files().get(index) {
            self.log.push(match policy {
                None => lists::log::read_failure(level, path, cause),
                Some(_) => policies::log::read_failure(level, path, cause),
            });
        }
    }

    /// Interrupts any read, and makes further rounds do nothing.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Releases the tables and the lease, so that another worker can take over at once and without
    /// copying the tables.
    pub fn release(&self) {
        self.release_followers();
        self.lease.release(std::process::id());
    }

    fn release_followers(&self) {
        for mut follower in self.files().iter().filter_map(|file| file.follower.try_lock().ok()) {
            follower.release();
        }
    }

    fn files(&self) -> RwLockReadGuard<'_, Vec<WatchedFile>> {
        self.files.read().unwrap_or_else(PoisonError::into_inner)
    }
}

fn policies_among(files: &[WatchedFile]) -> impl Iterator<Item = &Watched> {
    files.iter().filter_map(|file| file.policy.as_deref())
}

impl Follower {
    fn poll(&mut self, poller: &Poller, index: usize, path: &Path) {
        match self {
            Self::List(follower) => follower.poll(Instant::now(), &ListHost { poller, path }),
            Self::Policy(follower, policy) => {
                follower.poll(&PolicyHost { poller, policy, follower: Some(index) })
            }
        }
    }

    fn has_pending_work(&self) -> bool {
        match self {
            Self::List(follower) => follower.has_pending_work(),
            Self::Policy(follower, _) => follower.has_pending_work(),
        }
    }

    fn has_caught_up(&self) -> bool {
        match self {
            Self::List(follower) => follower.has_caught_up(),
            Self::Policy(follower, _) => follower.has_caught_up(),
        }
    }

    fn release(&mut self) {
        match self {
            Self::List(follower) => follower.release(),
            Self::Policy(follower, _) => follower.release(),
        }
    }
}

impl Poller {
    pub fn new(watcher: Arc<Watcher>, descriptors: Descriptors) -> Self {
        Self {
            watcher,
            pid: std::process::id(),
            descriptors,
            spare_descriptors: RefCell::default(),
            // A thread that this one replaces may have left tables to release. Starting with true
            // makes the first round release them if this worker cannot get the lease.
            has_lease: Cell::new(true),
            round: Cell::new(0),
            round_started_at: Cell::new(0),
            nested_reads: Cell::new(0),
            notifications: RefCell::default(),
            has_logged_notification_error: Cell::new(false),
        }
    }

    /// Polls the files that are due, if this worker holds the lease or can take it. Then loads the
    /// versions of policies that another worker has published.
    pub fn run_round(&self) {
        self.follow_files();
        for (index, file) in self.watcher.files().iter().enumerate() {
            let Some(policy) = file.policy.as_deref() else { continue };
            let host = PolicyHost { poller: self, policy, follower: None };
            if catch_unwind(AssertUnwindSafe(|| policy.versions.update(&host))).is_err() {
                self.watcher.log_failure(index, NGX_LOG_CRIT, "loading it panicked");
            }
        }
    }

    /// Returns how long to sleep before the next round.
    pub fn sleep_duration(&self) -> Duration {
        let has_work =
            self.has_lease.get() || policies_among(&self.watcher.files()).next().is_some();
        let standby = if has_work { 0 } else { self.watcher.lease.expires_in_ms() };
        Duration::from_millis(standby.max(ROUND_INTERVAL_MS))
    }

    /// Keeps the files followed while this worker loads a published policy.
    pub(super) fn follow_files_if_due(&self) {
        if self.is_round_due() {
            self.follow_files();
        }
    }

    /// Renews the lease and polls the other files, in the middle of a long read. Returns true if the
    /// read should continue.
    pub(super) fn pause_for_others(&self) -> bool {
        if self.is_round_due() && self.nested_reads.get() + 1 < MAX_NESTED_READS {
            self.nested_reads.set(self.nested_reads.get() + 1);
            self.poll_files();
            self.nested_reads.set(self.nested_reads.get() - 1);
            // Restart the interval, so that this read gets a full one however long the other files
            // took.
            self.round_started_at.set(process::monotonic_ms());
        }
        self.renew()
    }

    /// Opens a file, even if nginx has used up all descriptors.
    pub(super) fn open(&self, path: &Path) -> io::Result<File> {
        loop {
            match File::open(path) {
                // nginx may take the freed descriptor first, so this can need more than one spare.
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
                        && self.spare_descriptors.borrow_mut().pop().is_some() => {}
                result => return result,
            }
        }
    }

    pub(super) fn log(&self, lines: impl IntoIterator<Item = Line>) {
        lines.into_iter().for_each(|line| self.watcher.log.push(line));
    }

    fn is_round_due(&self) -> bool {
        process::monotonic_ms() >= self.round_started_at.get() + ROUND_INTERVAL_MS
    }

    fn follow_files(&self) {
        let watcher = &*self.watcher;
        self.reserve_descriptors();
        let had_lease = self.has_lease.get();
        if self.apply_renewal(watcher.lease.acquire(self.pid)) {
            let epoch = self.poll_files();
            let now = process::monotonic_ms();
            // If this worker was paused during the round, the renewal starts a new epoch, and the
            // round does not count as having caught up.
            if self.renew() && epoch == Some(watcher.epoch.load(SeqCst)) {
                watcher.lease.set_caught_up(self.pid, now);
            }
        } else if !had_lease {
            return;
        }
        if !self.has_lease.get() {
            watcher.release_followers();
            *self.notifications.borrow_mut() = Notifications::default();
        }
    }

    /// Polls the files that are due. Returns the epoch of this round if every file has caught up in
    /// that epoch, apart from those that another read has locked.
    fn poll_files(&self) -> Option<u64> {
        let (watcher, round) = (&*self.watcher, self.round.get());
        self.round.set(round.wrapping_add(1));
        self.round_started_at.set(process::monotonic_ms());
        let files = watcher.files();
        let stride = files.len().div_ceil(FILES_PER_ROUND).clamp(1, MAX_ROUNDS_PER_POLL);
        let (epoch, mut have_all_caught_up) = (watcher.epoch.load(SeqCst), true);
        for (index, file) in files.iter().enumerate() {
            let Ok(mut follower) = file.follower.try_lock() else { continue };
            let is_behind = file.caught_up_epoch.load(Relaxed) != epoch;
            if !is_behind && !follower.has_pending_work() && index % stride != round % stride {
                continue;
            }
            if !self.renew() {
                return None;
            }
            // A policy's follower takes for granted that it has been polled without a pause.
            if file.polled_epoch.swap(epoch, Relaxed) != epoch && file.policy.is_some() {
                follower.release();
            }
            let outer_file = watcher.current_file.swap(index, Relaxed);
            if catch_unwind(AssertUnwindSafe(|| follower.poll(self, index, &file.path))).is_err() {
                follower.release();
                watcher.log_failure(index, NGX_LOG_CRIT, "reading it panicked");
            }
            watcher
                .current_file
                .store(if self.nested_reads.get() > 0 { outer_file } else { NO_FILE }, Relaxed);
            self.reserve_descriptors();
            if follower.has_caught_up() {
                file.caught_up_epoch.store(epoch, Relaxed);
            } else if is_behind {
                have_all_caught_up = false;
            }
        }
        have_all_caught_up.then_some(epoch)
    }

    fn renew(&self) -> bool {
        self.apply_renewal(self.watcher.lease.renew(self.pid))
    }

    /// Records the result of a lease renewal. Returns true if this worker should continue polling.
    fn apply_renewal(&self, renewal: Renewal) -> bool {
        self.watcher.progress_count.fetch_add(1, Relaxed);
        if renewal == Renewal::Started {
            self.watcher.epoch.fetch_add(1, SeqCst);
        }
        self.has_lease.set(renewal != Renewal::Refused && !self.watcher.is_stopping.load(SeqCst));
        self.has_lease.get()
    }

    /// Refills the spare descriptors. A thread with a private descriptor table needs none.
    fn reserve_descriptors(&self) {
        if self.descriptors == Descriptors::SharedWithNginx {
            let mut spare_descriptors = self.spare_descriptors.borrow_mut();
            let missing = MAX_NESTED_READS - spare_descriptors.len();
            spare_descriptors.extend((0..missing).map_while(|_| File::open("/dev/null").ok()));
        }
    }
}
