//! The callbacks through which the code that reads a revocation list reaches the program that runs
//! it, such as the nginx module.

use std::fs::File;
use std::io;
use std::path::Path;

use super::file::LineReport;

/// The error that is returned when the host has asked to stop, or when another process has taken
/// over the table.
pub(super) const INTERRUPTED: &str = "reading was interrupted";

/// The program that runs a [`Follower`](super::Follower).
pub trait Host {
    /// Returns the id that marks this process as the owner of a region of shared memory.
    fn process_id(&self) -> u32 {
        std::process::id()
    }

    /// Opens a list for reading.
    fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    /// Returns false to interrupt a long operation. Such operations call this every few
    /// milliseconds.
    fn should_continue(&self) -> bool {
        true
    }

    /// Receives an event that should be logged.
    fn report(&self, _: Event) {}
}

/// An event that a [`Follower`](super::Follower) reports to its host.
pub enum Event {
    /// Some lines of the list are invalid, or probably contain a mistake.
    LineWarnings(LineReport),
    /// The list cannot be read, for the given reason. A lasting failure is reported only once.
    Failure(String),
    /// `signed-urls revoke` or `signed-urls sync` found the file missing and created a new one.
    Recreated {
        /// The number of earlier entries that stay in force although the new file lacks them.
        retained: u64,
    },
    /// A marked list that was in force earlier has returned, and has replaced the current list.
    PutBack,
    /// The user has replaced a recreated list with one that lacks some of the retained entries.
    RetainedLifted {
        /// The number of retained entries that are no longer in force.
        count: u64,
    },
}

/// A host for reading a list once. It never interrupts the read, and it ignores events.
pub(super) struct DefaultHost;

impl Host for DefaultHost {}

/// Fails with [`INTERRUPTED`] if the host asks to stop.
pub(super) fn check_interrupt(host: &dyn Host) -> Result<(), String> {
    if host.should_continue() { Ok(()) } else { Err(INTERRUPTED.into()) }
}
