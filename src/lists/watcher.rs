//! Polls all lists, in the worker that holds the lease. Nothing here calls into nginx.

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
/// With more lists than this, each round polls only some of those that are unchanged.
const LISTS_PER_ROUND: usize = 40;
/// Even so, each list is polled once in this many rounds.
const MAX_ROUNDS_PER_POLL: usize = 5;
/// A long read pauses to poll the other lists. This many reads can be under way at once.
const MAX_NESTED_READS: usize = 4;
const NO_LIST: usize = usize::MAX;

/// What the threads of one worker share.
pub struct Watcher {
    pub lease: Lease,
    pub log: Queue,
    /// It changes only while the configuration is read.
    lists: RwLock<Vec<WatchedList>>,
    /// Incremented when every list has to be checked before the tables count as current.
    epoch: AtomicU64,
    /// Incremented whenever polling makes progress.
    progress_count: AtomicU64,
    /// The index of the list that is being polled.
    current_list: AtomicUsize,
    is_stopping: AtomicBool,
}

struct WatchedList {
    /// A thread that finds this locked skips the list, so a blocked read holds up no other.
    follower: Mutex<Follower<ListMemory>>,
    /// The last epoch in which the follower caught up with its file.
    caught_up_epoch: AtomicU64,
}

/// The state of one thread that polls.
pub struct Poller {
    watcher: Arc<Watcher>,
    pid: u32,
    descriptors: Descriptors,
    /// Descriptors that are closed to make room for a list's, when nginx has used up all others.
    spare_descriptors: RefCell<Vec<File>>,
    has_lease: Cell<bool>,
    round: Cell<usize>,
    round_started_at: Cell<u64>,
    nested_reads: Cell<usize>,
}

/// The host of one list's follower.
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

    /// Adds a list. Messages name it by its position among those added.
    pub fn add(&self, follower: Follower<ListMemory>) {
        let list = WatchedList { follower: follower.into(), caught_up_epoch: AtomicU64::new(0) };
        self.lists.write().unwrap_or_else(PoisonError::into_inner).push(list);
    }

    /// While a list is being polled, its index and a number that grows unless that is blocked.
    pub fn activity(&self) -> Option<(usize, u64)> {
        let index = self.current_list.load(Relaxed);
        (index != NO_LIST).then(|| (index, self.progress_count.load(Relaxed)))
    }

    /// Interrupts any read, and makes further rounds do nothing.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Lets another worker take over at once, and without copying the tables.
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
            // A thread that this one replaces may have left tables to release.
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
            // The renewal starts a new epoch if this worker was paused during the round.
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

    /// How long to sleep before the next round.
    pub fn sleep_duration(&self) -> Duration {
        let standby = if self.has_lease.get() { 0 } else { self.watcher.lease.expires_in_ms() };
        Duration::from_millis(standby.max(ROUND_INTERVAL_MS))
    }

    /// Returns the epoch of this round, if every list that is not in use has caught up in it.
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

    /// Returns true if this worker should go on polling.
    fn apply_renewal(&self, renewal: Renewal) -> bool {
        self.watcher.progress_count.fetch_add(1, Relaxed);
        if renewal == Renewal::Started {
            self.watcher.epoch.fetch_add(1, SeqCst);
        }
        self.has_lease.set(renewal != Renewal::Refused && !self.watcher.is_stopping.load(SeqCst));
        self.has_lease.get()
    }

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
            // However long that took, this read gets its share of the time.
            round_started_at.set(process::monotonic_ms());
        }
        self.poller.renew()
    }

    fn report(&self, event: Event) {
        self.poller.watcher.log.push(Message::List(self.index, event));
    }
}
