//! What the engine's followers may ask of the thread that polls them.

use std::fs::File;
use std::io;
use std::panic::resume_unwind;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, Builder};
use std::time::Duration;

use nginx_sys::NGX_LOG_WARN;
use signed_urls_engine::watch::{self, Notification};
use signed_urls_engine::{Policy, revocation};

use super::log::Line;
use super::watcher::Poller;
use crate::lists;
use crate::policies::{self, Watched};

/// How often the polling thread attends to the other files while a policy is being parsed.
const PARSE_WAIT_STEP: Duration = Duration::from_millis(20);

/// The host of a revocation list's follower.
pub struct ListHost<'p> {
    pub poller: &'p Poller,
    pub path: &'p Path,
}

/// The host of a watched policy.
pub struct PolicyHost<'p> {
    pub poller: &'p Poller,
    pub policy: &'p Watched,
    /// The index of the policy's follower, while the follower is being polled. It is `None` while
    /// this worker only loads what has been published, which needs no lease.
    pub follower: Option<usize>,
}

impl revocation::Host for ListHost<'_> {
    fn open(&self, path: &Path) -> io::Result<File> {
        self.poller.open(path)
    }

    fn should_continue(&self) -> bool {
        self.poller.pause_for_others()
    }

    fn report(&self, event: revocation::Event) {
        self.poller.log(lists::log::for_event(self.path, event));
    }
}

impl watch::Host for PolicyHost<'_> {
    fn open(&self, path: &Path) -> io::Result<File> {
        self.poller.open(path)
    }

    fn should_continue(&self) -> bool {
        self.poller.pause_for_others()
    }

    fn notification(&self, directory: &Path) -> Notification {
        let taken = self
            .poller
            .notifications
            .borrow_mut()
            .drain(self.follower.unwrap_or_default(), directory);
        taken.unwrap_or_else(|error| {
            if !self.poller.has_logged_notification_error.replace(true) {
                let text = format!(
                    "cannot use inotify for {}: {error}; a key file that is edited in place is \
                     noticed later, if the directory has over 1,000 files",
                    directory.display()
                );
                self.poller.log([Line::new(NGX_LOG_WARN, text)]);
            }
            Notification::Names(Vec::new())
        })
    }

    /// Runs `work` on a second thread, so that this one keeps the lease and no revocation waits for
    /// a large policy. The new thread inherits this one's signal mask and descriptor table.
    fn compute(&self, work: &mut (dyn FnMut() + Send)) {
        let work = Mutex::new(work);
        let run = || work.lock().unwrap_or_else(PoisonError::into_inner)();
        thread::scope(|scope| {
            let (sender, finished) = mpsc::channel::<()>();
            let spawned =
                Builder::new().name("signed-urls".into()).spawn_scoped(scope, move || {
                    let _disconnects_when_dropped = sender;
                    run();
                });
            let Ok(handle) = spawned else { return run() };
            while finished.recv_timeout(PARSE_WAIT_STEP) == Err(RecvTimeoutError::Timeout) {
                match self.follower {
                    Some(_) => _ = self.poller.pause_for_others(),
                    None => self.poller.follow_files_if_due(),
                }
            }
            handle.join().unwrap_or_else(|panic| resume_unwind(panic));
        });
    }

    fn prepare(&self, policy: &Policy) -> Result<(), String> {
        self.policy.prepare(policy)
    }

    fn report(&self, event: watch::Event) {
        self.poller.log(policies::log::for_event(self.policy.path(), event));
    }
}
