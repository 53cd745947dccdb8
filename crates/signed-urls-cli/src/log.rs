//! Messages on standard error from `sync`, which must keep running whatever happens to them.

use std::fmt;
use std::io::{self, Write};

/// The current error of one operation, if any. It is logged once, however long it lasts.
#[derive(Default)]
pub struct OngoingError(Option<String>);

impl OngoingError {
    pub fn report(&mut self, text: String) {
        if self.0.as_ref() != Some(&text) {
            log(format_args!("error: {text}"));
            self.0 = Some(text);
        }
    }

    /// Clears the error, and returns true if there was one.
    pub fn clear(&mut self) -> bool {
        self.0.take().is_some()
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if the log's disk is
/// full.
pub fn log(text: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}
