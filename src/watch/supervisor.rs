//! Manages a worker's polling thread, from nginx's main thread.
//!
//! Every worker has one such thread, which either polls the files or waits on standby for the
//! lease. The supervisor starts the thread, replaces it if it is blocked, and polls from the
//! worker's timer if no thread can be started.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use nginx_sys::{NGX_LOG_ALERT, NGX_LOG_ERR};

use super::lease::{Lease, STALE_AFTER_MS};
use super::log::Line;
use super::watcher::{Poller, ROUND_INTERVAL_MS, Watcher};
use crate::nginx::thread::{self, Descriptors};
use crate::nginx::{MemoryFile, keep_library_loaded, process};

/// The timer's interval in a worker that is on standby. Otherwise it is [`ROUND_INTERVAL_MS`].
const STANDBY_TICK_MS: u64 = 500;
/// A thread counts as blocked when it has made no progress in this many ticks of the timer.
const BLOCKED_AFTER_TICKS: u32 = 15;
/// The maximum number of threads in a worker. Each file on an unresponsive file system blocks one.
const MAX_THREADS: usize = 8;
/// How long to wait before another attempt to start a thread.
const SPAWN_RETRY_MS: u64 = 5000;

/// The length of one sleep while waiting for the tables to be brought up to date. The wait is
/// counted in steps rather than by the clock, so that it excludes time in which this process was
/// stopped.
const WAIT_STEP: Duration = Duration::from_millis(2);
/// The wait ends after this many steps, which is ten seconds.
const MAX_WAIT_STEPS: u32 = 5000;
/// The wait also ends after this many steps without a heartbeat, which is one second.
const MAX_SILENT_STEPS: u32 = 500;
/// An exiting worker waits for its threads for this many steps, which is one second.
const MAX_STOP_STEPS: u32 = 500;

/// Keeps the files polled. The master process creates it, and each worker inherits its own copy.
pub struct Supervisor {
    pub watcher: Arc<Watcher>,
    /// The memory file that contains the shared memory of all lists and policies, if the system supports one.
    pub memory_file: Option<Arc<MemoryFile>>,
    /// The monotonic time in milliseconds at which this worker was last seen running, or zero
    /// before it has started.
    last_running_at: AtomicU64,
    /// The monotonic time in milliseconds at which the master process last found the files unchanged.
    configured_at: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The polling threads. Only the last one keeps polling. The others have been replaced, and
    /// exit when their blocked call returns.
    threads: Vec<PollingThread>,
    /// The poller that the timer runs while no thread can be started.
    timer_poller: Option<Poller>,
    next_spawn_at: u64,
    /// The last result of [`Watcher::activity`], and the number of ticks for which it has not
    /// changed.
    activity: (Option<(usize, u64)>, u32),
    /// The lease's `fresh_at` when a wait last timed out. Requests do not wait again until that
    /// value has changed.
    timed_out_fresh_at: Option<u64>,
}

struct PollingThread {
    handle: JoinHandle<()>,
    should_exit: Arc<AtomicBool>,
}

impl Supervisor {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            watcher: Watcher::new()?.into(),
            memory_file: MemoryFile::new().ok().map(Arc::new),
            last_running_at: AtomicU64::new(0),
            configured_at: AtomicU64::new(0),
            state: Mutex::default(),
        })
    }

    /// Records that the master process has just read the files, and is about to start the workers.
    pub fn set_configured(&self) {
        self.configured_at.store(process::monotonic_ms(), Relaxed);
    }

    /// Runs when the worker starts, before it accepts connections, and then from its timer.
    /// Returns the milliseconds until the next tick.
    pub fn tick(&self) -> u64 {
        self.catch_up_after_pause();
        let mut state = self.state();
        self.replace_blocked_thread(&mut state);
        self.ensure_polling(&mut state);
        self.last_running_at.store(process::monotonic_ms(), Relaxed);
        let is_active = state.timer_poller.is_some()
            || self.watcher.activity().is_some()
            || self.watcher.lease.is_held_by(std::process::id());
        if is_active { ROUND_INTERVAL_MS } else { STANDBY_TICK_MS }
    }

    /// Waits for the tables and policies to be brought up to date, if this worker is new or was stopped and no
    /// other worker has been watching meanwhile. Each lookup calls this too, because nginx handles
    /// network events before it runs timers.
    #[inline]
    pub fn catch_up_after_pause(&self) {
        let last_running_at = self.last_running_at.load(Relaxed);
        if last_running_at == 0 {
            self.start();
        } else if process::monotonic_ms() > last_running_at + STALE_AFTER_MS {
            self.wait_until(Lease::is_fresh);
        }
    }

    /// Stops the threads. A thread that is blocked in the file system is left running, because a
    /// worker could otherwise never exit. That is safe: the thread owns a reference to all the memory
    /// that it uses, and the library is kept loaded so that its code stays valid.
    pub fn stop(&self) {
        self.watcher.stop();
        let State { threads, .. } = std::mem::take(&mut *self.state());
        threads.iter().for_each(PollingThread::ask_to_exit);
        let is_finished = |thread: &PollingThread| thread.handle.is_finished();
        for _ in (0..MAX_STOP_STEPS).take_while(|_| !threads.iter().all(is_finished)) {
            std::thread::sleep(WAIT_STEP);
        }
        for thread in threads {
            if is_finished(&thread) {
                drop(thread.handle.join());
            } else {
                // nginx unloads the module right after it frees the configuration.
                keep_library_loaded();
            }
        }
        self.watcher.release();
    }

    #[cold]
    fn start(&self) {
        let watched_at = self.watcher.lease.fresh_at().max(self.configured_at.load(Relaxed));
        self.watcher.start_worker(process::monotonic_ms() > watched_at + STALE_AFTER_MS);
        self.wait_until(Lease::has_caught_up);
    }

    /// Blocks nginx's main thread until `is_ready` returns true and this worker has loaded the newest
    /// policies, or until the wait times out.
    #[cold]
    fn wait_until(&self, is_ready: fn(&Lease) -> bool) {
        let (lease, mut state) = (&self.watcher.lease, self.state());
        let (mut heartbeat, mut steps, mut silent_steps) = (lease.heartbeat(), 0, 0);
        while state.timed_out_fresh_at != Some(lease.fresh_at()) {
            self.ensure_polling(&mut state);
            if is_ready(lease) && self.watcher.are_policies_up_to_date() {
                break;
            }
            // Wake a thread on standby, which would otherwise keep sleeping although the lease may
            // be vacant.
            if !lease.is_held_by(std::process::id()) {
                state.threads.iter().for_each(|thread| thread.handle.thread().unpark());
            }
            std::thread::sleep(WAIT_STEP);
            let is_silent = std::mem::replace(&mut heartbeat, lease.heartbeat()) == heartbeat;
            (steps, silent_steps) = (steps + 1, if is_silent { silent_steps + 1 } else { 0 });
            if steps >= MAX_WAIT_STEPS || silent_steps >= MAX_SILENT_STEPS {
                state.timed_out_fresh_at = Some(lease.fresh_at());
                let text = "the revocation lists and watched policies could not be checked in time; \
                    this worker goes on with the last ones that it could confirm, if any";
                self.watcher.log.push(Line::new(NGX_LOG_ERR, text));
                break;
            }
        }
        self.last_running_at.store(process::monotonic_ms(), Relaxed);
    }

    /// Starts a thread if none is polling. If no thread can be started, polls once on this thread.
    fn ensure_polling(&self, state: &mut State) {
        for finished in state.threads.extract_if(.., |thread| thread.handle.is_finished()) {
            drop(finished.handle.join());
        }
        let is_polling =
            state.threads.last().is_some_and(|thread| !thread.should_exit.load(Relaxed));
        if !is_polling && process::monotonic_ms() >= state.next_spawn_at {
            match self.spawn() {
                Ok(thread) => {
                    state.threads.push(thread);
                    state.timer_poller = None;
                }
                Err(error) => {
                    state.next_spawn_at = process::monotonic_ms() + SPAWN_RETRY_MS;
                    if state.timer_poller.is_none() {
                        let text = format!(
                            "no thread to read the revocations: {error}; this worker reads them between \
                             requests, and any watched policy too, which a long file will delay"
                        );
                        self.watcher.log.push(Line::new(NGX_LOG_ALERT, text));
                        let watcher = Arc::clone(&self.watcher);
                        state.timer_poller =
                            Some(Poller::new(watcher, Descriptors::SharedWithNginx));
                    }
                }
            }
        }
        if let Some(poller) = &state.timer_poller {
            poller.run_round();
        }
    }

    /// Logs a poll that has made no progress for [`BLOCKED_AFTER_TICKS`], and starts another thread
    /// for the remaining files.
    fn replace_blocked_thread(&self, state: &mut State) {
        let (activity, (last, ticks)) = (self.watcher.activity(), state.activity);
        state.activity = (activity, if activity == last { ticks.saturating_add(1) } else { 0 });
        if let (Some((file, _)), BLOCKED_AFTER_TICKS) = state.activity {
            self.watcher.log_failure(file, NGX_LOG_ERR, "the file system does not answer");
            // If no new thread can be started, keep the blocked one. Polling from the timer instead
            // could block nginx's main thread too.
            if state.threads.len() < MAX_THREADS
                && let Ok(thread) = self.spawn()
            {
                state.threads.iter().for_each(PollingThread::ask_to_exit);
                state.threads.push(thread);
            }
        }
    }

    fn spawn(&self) -> io::Result<PollingThread> {
        let (watcher, should_exit) = (Arc::clone(&self.watcher), Arc::new(AtomicBool::new(false)));
        let exit_flag = Arc::clone(&should_exit);
        let descriptor_to_keep = self.memory_file.as_deref().map(AsFd::as_fd);
        let handle = thread::spawn(descriptor_to_keep, move |descriptors| {
            let poller = Poller::new(watcher, descriptors);
            while !exit_flag.load(Relaxed) {
                poller.run_round();
                std::thread::park_timeout(poller.sleep_duration());
            }
        })?;
        Ok(PollingThread { handle, should_exit })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PollingThread {
    fn ask_to_exit(&self) {
        self.should_exit.store(true, Relaxed);
        self.handle.thread().unpark();
    }
}
