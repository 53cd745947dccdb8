//! What following a list needs from the program that does it.

use std::fs::File;
use std::io;
use std::path::Path;

use super::file::LineReport;

/// The error of work that its host has stopped, or whose table another process has taken over.
pub(super) const INTERRUPTED: &str = "reading was interrupted";

/// The program that follows a list.
pub trait Host {
    /// The id under which this process owns shared memory.
    fn process_id(&self) -> u32 {
        std::process::id()
    }

    /// Opens a list for reading.
    fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    /// Long work calls this every few milliseconds, and stops if it returns false.
    fn should_continue(&self) -> bool {
        true
    }

    /// Receives what the log should say.
    fn report(&self, _: Event) {}
}

/// Something that happened to a list while it was followed.
pub enum Event {
    /// Some lines revoke nothing.
    LineWarnings(LineReport),
    /// The list cannot be read, for this cause. It is reported once, however long it lasts.
    Failure(String),
    /// A command has created the file anew.
    Recreated {
        /// How many earlier entries stay in force beside it.
        retained: u64,
    },
}

/// The host of a read that has nothing else to attend to.
pub(super) struct DefaultHost;

impl Host for DefaultHost {}

/// Turns the host's wish to stop into an error.
pub(super) fn check_interrupt(host: &dyn Host) -> Result<(), String> {
    if host.should_continue() { Ok(()) } else { Err(INTERRUPTED.into()) }
}
