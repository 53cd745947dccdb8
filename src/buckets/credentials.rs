//! Follows the credentials files of a configuration.
//!
//! The master process reads each file with the configuration. Each worker then polls it on a thread
//! of its own, so that no request waits for the file system. The worker's timer takes over what the
//! thread has read, so the credentials never change while nginx builds an upstream request.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use nginx_sys::{NGX_LOG_ALERT, NGX_LOG_ERR, NGX_LOG_INFO};
use signed_urls_engine::bucket::{Credentials, Follower, read_credentials_file};

use crate::nginx::process::{self, WorkerUser, monotonic_ms};
use crate::nginx::{keep_library_loaded, now, thread};

/// The interval of the thread's polls, and of the timer.
const POLL_INTERVAL_MS: u64 = 250;
/// A poll that has not returned after this many ticks of the timer, which is five seconds, is logged.
const BLOCKED_AFTER_TICKS: u32 = 20;
/// The interval at which a lasting problem is logged again.
const REMINDER_INTERVAL_MS: u64 = 60_000;
/// A worker that starts this long after the master read a file replaces one that has died. It waits
/// for its first poll, because the master's credentials may have expired long ago.
const STALE_AFTER_MS: u64 = 2000;
/// The longest time for which such a worker waits before it accepts connections.
const MAX_START_WAIT_MS: u64 = 1500;

/// The credentials files of one configuration. Buckets that name the same file share one entry.
#[derive(Default)]
pub struct CredentialsFiles(Vec<CredentialsFile>);

struct CredentialsFile {
    path: PathBuf,
    /// The newest good credentials.
    current: RefCell<Credentials>,
    /// The follower as the master process left it, from which a worker's thread starts.
    follower: Follower,
    /// The monotonic time at which the master process read the file.
    loaded_at_ms: u64,
    /// The mailbox of this worker's thread, once that has started. The thread exits when the mailbox
    /// is dropped.
    mailbox: OnceCell<Arc<Mailbox>>,
    /// The thread's number of polls at the last tick, and for how many ticks it has not changed.
    progress: Cell<(u64, u32)>,
    /// The monotonic time before which no lasting problem is logged again.
    next_reminder_ms: Cell<u64>,
}

/// What a polling thread passes to nginx's main thread.
#[derive(Default)]
struct Mailbox {
    /// The newest good credentials and the newest error that the timer has not taken yet.
    news: Mutex<(Option<Credentials>, Option<String>)>,
    /// The number of polls that have returned.
    polls: AtomicU64,
    /// The number of those polls after which no version of the file was waiting to be used.
    settled_polls: AtomicU64,
}

impl CredentialsFiles {
    /// Reads a file, unless it has been read already. Returns a warning if its credentials have
    /// expired. That is no error, because nginx must be able to start before they are renewed.
    pub fn add(&mut self, path: &Path) -> Result<Option<String>, String> {
        if self.get(path).is_some() {
            return Ok(None);
        }
        let (follower, credentials) = Follower::start(read_credentials_file(path))
            .map_err(|cause| format!("signed_urls: {}", unusable_message(path, &cause)))?;
        let file = CredentialsFile {
            path: path.into(),
            current: credentials.into(),
            follower,
            loaded_at_ms: monotonic_ms(),
            mailbox: OnceCell::new(),
            progress: Cell::default(),
            next_reminder_ms: Cell::new(0),
        };
        let warning = file.expiry_message().map(|message| format!("signed_urls: {message}"));
        self.0.push(file);
        Ok(warning)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().map(|file| file.path.as_path())
    }

    /// Returns the newest good credentials from the file at `path`.
    pub fn get(&self, path: &Path) -> Option<Ref<'_, Credentials>> {
        let file = self.0.iter().find(|file| file.path.as_os_str() == path.as_os_str())?;
        Some(file.current.borrow())
    }

    /// Checks that the workers' user can open each file. The master process may run as root, and so
    /// be able to read a file whose changes the workers would never see.
    pub fn check_access(&self, user: WorkerUser) -> Result<(), String> {
        self.0.iter().try_for_each(|CredentialsFile { path, .. }| {
            let opened = user.impersonate(|| File::open(path)).and_then(|opened| opened);
            opened.map(drop).map_err(|error| {
                format!(
                    "the workers' user cannot read the credentials in {}: {error}",
                    path.display()
                )
            })
        })
    }

    /// Keeps the threads running, and takes over what they have read. Each worker calls this when it
    /// starts, and then from its timer. Returns the milliseconds until the next call, or `None` if
    /// there are no files.
    pub fn on_timer(&self) -> Option<u64> {
        let start_deadline_ms = monotonic_ms() + MAX_START_WAIT_MS;
        let started: Vec<_> = self.0.iter().filter(|file| file.start_thread()).collect();
        started.iter().for_each(|file| file.wait_if_stale(start_deadline_ms));
        self.0.iter().for_each(CredentialsFile::tick);
        (!self.is_empty()).then_some(POLL_INTERVAL_MS)
    }
}

impl CredentialsFile {
    /// Starts the polling thread if there is none. Returns true if the worker's first attempt has
    /// just succeeded.
    fn start_thread(&self) -> bool {
        if self.mailbox.get().is_some() {
            return false;
        }
        let mailbox = Arc::<Mailbox>::default();
        let (path, follower, weak) =
            (self.path.clone(), self.follower.clone(), Arc::downgrade(&mailbox));
        // The thread is never joined, because it may be blocked in the file system. Its code must
        // therefore stay loaded after nginx has freed the configuration.
        keep_library_loaded();
        match thread::spawn(None, move |_| poll_until_dropped(&path, follower, &weak)) {
            Ok(_) => self.mailbox.set(mailbox).is_ok() && self.next_reminder_ms.get() == 0,
            Err(error) => {
                let path = self.path.display();
                self.remind(NGX_LOG_ALERT, &format!("no thread to follow {path}: {error}"));
                false
            }
        }
    }

    fn wait_if_stale(&self, deadline_ms: u64) {
        let Some(mailbox) = self.mailbox.get() else { return };
        let is_stale = monotonic_ms() > self.loaded_at_ms + STALE_AFTER_MS;
        while is_stale && mailbox.settled_polls.load(Acquire) == 0 && monotonic_ms() < deadline_ms {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn tick(&self) {
        if let Some(mailbox) = self.mailbox.get() {
            self.take_news(mailbox);
            let (polls, (last_polls, ticks)) = (mailbox.polls.load(Acquire), self.progress.get());
            let ticks = if polls == last_polls { ticks.saturating_add(1) } else { 0 };
            self.progress.set((polls, ticks));
            if ticks == BLOCKED_AFTER_TICKS {
                self.log_unusable("the file system does not respond");
            }
        }
        if let Some(message) = self.expiry_message() {
            self.remind(NGX_LOG_ERR, &message);
        }
    }

    fn take_news(&self, mailbox: &Mailbox) {
        let (credentials, error) =
            std::mem::take(&mut *mailbox.news.lock().unwrap_or_else(PoisonError::into_inner));
        if let Some(credentials) = credentials {
            self.current.replace(credentials);
            log(NGX_LOG_INFO, &format!("using the new credentials in {}", self.path.display()));
        }
        error.inspect(|cause| self.log_unusable(cause));
    }

    fn expiry_message(&self) -> Option<String> {
        let time = self.current.borrow().expired_at(now())?;
        Some(format!("the credentials from {} expired at {time}", self.path.display()))
    }

    fn log_unusable(&self, cause: &str) {
        let message = unusable_message(&self.path, cause);
        log(NGX_LOG_ERR, &format!("{message}; the last good credentials stay in use"));
    }

    /// Logs a lasting problem, at most once a minute.
    fn remind(&self, level: u32, message: &str) {
        if monotonic_ms() >= self.next_reminder_ms.get() {
            self.next_reminder_ms.set(monotonic_ms() + REMINDER_INTERVAL_MS);
            log(level, message);
        }
    }
}

/// Polls a file until the configuration is freed. This runs on the file's own thread.
fn poll_until_dropped(path: &Path, mut follower: Follower, mailbox: &Weak<Mailbox>) {
    loop {
        let content = read_credentials_file(path);
        // nginx's cached time belongs to its main thread.
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let outcome = follower.poll(content, monotonic_ms(), now);
        let Some(mailbox) = mailbox.upgrade() else { return };
        if let Some(outcome) = outcome {
            let mut news = mailbox.news.lock().unwrap_or_else(PoisonError::into_inner);
            match outcome {
                Ok(credentials) => *news = (Some(credentials), None),
                Err(cause) => news.1 = Some(cause),
            }
        }
        mailbox.polls.fetch_add(1, Release);
        mailbox.settled_polls.fetch_add((!follower.is_settling()).into(), Release);
        std::thread::sleep(Duration::from_millis(POLL_INTERVAL_MS));
    }
}

fn unusable_message(path: &Path, cause: &str) -> String {
    format!("cannot use the credentials in {}: {cause}", path.display())
}

fn log(level: u32, message: &str) {
    process::log(level, format_args!("signed_urls: {message}"));
}
