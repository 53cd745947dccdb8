//! Polls all lists, in the worker that holds the lease. This code normally runs on a background
//! thread, so it must not call into nginx.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use signed_urls_engine::revocation::{Event, Follower, Host};

use super::lease::{Lease, Renewal};
use super::log::{Message, Queue};
use super::memory::ListMemory;
use crate::nginx::process;
use crate::nginx::thread::Descriptors;

/// The time between two rounds of polling.
pub const ROUND_INTERVAL_MS: u64 = 100;
/// With more lists than this, the lists that have no pending work take turns, so that each round
/// polls only some of them.
const LISTS_PER_ROUND: usize = 40;
/// However many lists there are, each is polled at least once in this many rounds.
const MAX_ROUNDS_PER_POLL: usize = 5;
/// The maximum number of reads in progress on one thread. A long read pauses to poll the other
/// lists, and a read that starts then may do the same.
const MAX_NESTED_READS: usize = 4;
/// The value of `Watcher::current_list` while no list is being polled.
const NO_LIST: usize = usize::MAX;

/// The lists to poll, and the state that the threads of one worker share.
pub struct Watcher {
    pub lease: Lease,
    pub log: Queue,
    /// The lists, which change only while the configuration is read.
    lists: RwLock<Vec<WatchedList>>,
    /// A counter that is incremented when this worker takes the lease or resumes after a pause.
    /// Every list must be checked in the new epoch before the tables count as current.
    epoch: AtomicU64,
    /// A counter that is incremented whenever polling makes progress, so that the supervisor can
    /// detect a blocked thread.
    progress_count: AtomicU64,
    /// The index of the list that is being polled, or [`NO_LIST`].
    current_list: AtomicUsize,
    is_stopping: AtomicBool,
}

struct WatchedList {
    /// The list's follower. A thread that finds it locked skips the list, so that a blocked read
    /// does not delay the other lists.
    follower: Mutex<Follower<ListMemory>>,
    /// The last epoch in which the follower caught up with its file.
    caught_up_epoch: AtomicU64,
}

/// The state of one thread that polls.
pub struct Poller {
    watcher: Arc<Watcher>,
    pid: u32,
    descriptors: Descriptors,
    /// File descriptors that are kept open in reserve. When nginx has used up all others, one is
    /// closed so that a list can be opened.
    spare_descriptors: RefCell<Vec<File>>,
    has_lease: Cell<bool>,
    /// The number of rounds so far, which decides whose turn it is when lists take turns.
    round: Cell<usize>,
    round_started_at: Cell<u64>,
    /// The number of reads that have paused to poll the other lists.
    nested_reads: Cell<usize>,
}

/// The [`Host`] for one list's follower. During a long read, it renews the lease and polls the
/// other lists.
struct ListHost<'p> {
    poller: &'p Poller,
    lists: &'p [WatchedList],
    index: usize,
}

impl Watcher {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            lease: Lease::new()?,
            log: Queue::default(),
            lists: RwLock::default(),
            epoch: AtomicU64::new(1),
            progress_count: AtomicU64::new(0),
            current_list: AtomicUsize::new(NO_LIST),
            is_stopping: AtomicBool::new(false),
        })
    }

    /// Adds a list. A [`Message`] identifies it by its index, in the order of these calls.
    pub fn add(&self, follower: Follower<ListMemory>) {
        let list = WatchedList { follower: follower.into(), caught_up_epoch: AtomicU64::new(0) };
        self.lists.write().unwrap_or_else(PoisonError::into_inner).push(list);
    }

    /// Returns the index of the list that is being polled, if any, and a counter that keeps
    /// increasing unless the poll is blocked.
    pub fn activity(&self) -> Option<(usize, u64)> {
        let index = self.current_list.load(Relaxed);
        (index != NO_LIST).then(|| (index, self.progress_count.load(Relaxed)))
    }

    /// Interrupts any read, and makes further rounds do nothing.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Releases the tables and the lease, so that another worker can take over at once and without
    /// copying the tables.
    pub fn release(&self) {
        self.release_tables();
        self.lease.release(std::process::id());
    }

    fn release_tables(&self) {
        let lists = self.lists.read().unwrap_or_else(PoisonError::into_inner);
        for mut follower in lists.iter().filter_map(|list| list.follower.try_lock().ok()) {
            follower.release();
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
        }
    }

    /// Polls the lists that are due, if this worker holds the lease or can take it.
    pub fn run_round(&self) {
        let watcher = &*self.watcher;
        self.reserve_descriptors();
        let had_lease = self.has_lease.get();
        if self.apply_renewal(watcher.lease.acquire(self.pid)) {
            let lists = watcher.lists.read().unwrap_or_else(PoisonError::into_inner);
            let epoch = self.poll_lists(&lists);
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
            watcher.release_tables();
        }
    }

    /// Returns how long to sleep before the next round.
    pub fn sleep_duration(&self) -> Duration {
        let standby = if self.has_lease.get() { 0 } else { self.watcher.lease.expires_in_ms() };
        Duration::from_millis(standby.max(ROUND_INTERVAL_MS))
    }

    /// Polls the lists that are due. Returns the epoch of this round if every list has caught up in
    /// that epoch, apart from those that another read has locked.
    fn poll_lists(&self, lists: &[WatchedList]) -> Option<u64> {
        let (watcher, round) = (&*self.watcher, self.round.get());
        self.round.set(round.wrapping_add(1));
        self.round_started_at.set(process::monotonic_ms());
        let stride = lists.len().div_ceil(LISTS_PER_ROUND).clamp(1, MAX_ROUNDS_PER_POLL);
        let (epoch, mut have_all_caught_up) = (watcher.epoch.load(SeqCst), true);
        for (index, list) in lists.iter().enumerate() {
            let Ok(mut follower) = list.follower.try_lock() else { continue };
            let is_behind = list.caught_up_epoch.load(Relaxed) != epoch;
            if !is_behind && !follower.has_pending_work() && index % stride != round % stride {
                continue;
            }
            if !self.renew() {
                return None;
            }
            let outer_list = watcher.current_list.swap(index, Relaxed);
            let host = ListHost { poller: self, lists, index };
            if catch_unwind(AssertUnwindSafe(|| follower.poll(Instant::now(), &host))).is_err() {
                follower.release();
                watcher.log.push(Message::Panic(index));
            }
            watcher
                .current_list
                .store(if self.nested_reads.get() > 0 { outer_list } else { NO_LIST }, Relaxed);
            self.reserve_descriptors();
            if follower.has_caught_up() {
                list.caught_up_epoch.store(epoch, Relaxed);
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

impl Host for ListHost<'_> {
    fn open(&self, path: &Path) -> io::Result<File> {
        loop {
            match File::open(path) {
                // nginx may take the freed descriptor first, so this can need more than one spare.
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
                        && self.poller.spare_descriptors.borrow_mut().pop().is_some() => {}
                result => return result,
            }
        }
    }

    fn should_continue(&self) -> bool {
        let Poller { nested_reads, round_started_at, .. } = self.poller;
        let is_round_due = process::monotonic_ms() >= round_started_at.get() + ROUND_INTERVAL_MS;
        if is_round_due && nested_reads.get() + 1 < MAX_NESTED_READS {
            nested_reads.set(nested_reads.get() + 1);
            self.poller.poll_lists(self.lists);
            nested_reads.set(nested_reads.get() - 1);
            // Restart the interval, so that this read gets a full one however long the other lists
            // took.
            round_started_at.set(process::monotonic_ms());
        }
        self.poller.renew()
    }

    fn report(&self, event: Event) {
        self.poller.watcher.log.push(Message::List(self.index, event));
    }
}
