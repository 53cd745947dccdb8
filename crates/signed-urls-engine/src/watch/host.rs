//! The callbacks through which the code that watches a policy reaches the server that runs it.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::version::Fault;
use crate::policy::Policy;

/// The server that watches a policy. The default methods suit a program that only loads it once.
pub trait Host {
    /// Returns the time on a monotonic clock.
    fn now(&self) -> Instant {
        Instant::now()
    }

    /// Waits. Only loading a policy with the server's configuration does so.
    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    /// Opens a file for reading.
    fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    /// Returns false once this process may no longer follow the files. A long scan calls this for
    /// each file.
    fn should_continue(&self) -> bool {
        true
    }

    /// Returns what the system has reported about a key directory since the last call for it.
    fn notification(&self, _directory: &Path) -> Notification {
        Notification::Names(Vec::new())
    }

    /// Calls `work` once. It does no I/O but may take seconds, so the server may run it on another
    /// thread and attend to other things until it returns.
    fn compute(&self, work: &mut (dyn FnMut() + Send)) {
        work();
    }

    /// Gives a new version what it needs from the server, such as its revocation list. An error says
    /// why the server cannot use the version.
    fn prepare(&self, _: &Policy) -> Result<(), String> {
        Ok(())
    }

    /// Receives an event that should be logged.
    fn report(&self, _: Event) {}
}

/// What the system has reported about a directory.
pub enum Notification {
    /// The entries with these names may have changed. There are none if the file system sends no
    /// events.
    Names(Vec<OsString>),
    /// Anything may have changed, because events were lost or have only just been asked for.
    Rescan,
}

/// An event that a server should log. The first four are reported by one process for all.
pub enum Event {
    /// A new version has been published. It has these warnings, which the previous one lacked.
    Published(Vec<String>),
    /// The files have a version that cannot be used. The last good one stays in force.
    Faulty(Fault),
    /// The files are no longer faulty.
    Repaired,
    /// This file has kept changing for a long time, so its earlier content is still in force.
    Unsettled(PathBuf),
    /// This process denies every request under the policy, for this reason.
    Suspended(String),
    /// This process uses the policy again.
    Resumed,
}

/// The error of an operation that stopped because [`Host::should_continue`] returned false.
pub(super) struct Interrupted;

pub(super) fn check_interrupt(host: &dyn Host) -> Result<(), Interrupted> {
    if host.should_continue() { Ok(()) } else { Err(Interrupted) }
}

/// Returns the result of `work`, which [`Host::compute`] runs.
pub(super) fn compute<T: Send>(host: &dyn Host, work: impl FnOnce() -> T + Send) -> T {
    let (mut work, mut result) = (Some(work), None);
    host.compute(&mut || result = work.take().map(|work| work()));
    result.unwrap_or_else(|| unreachable!("the host calls the function once"))
}
