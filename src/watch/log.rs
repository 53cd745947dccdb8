//! The lines that the watcher has for the error log. Only nginx's main thread may write to the log,
//! so they wait in a queue until the worker's timer flushes it.

use std::sync::{Mutex, PoisonError};

use crate::config::MainConf;
use crate::metrics;
use crate::nginx::process;

/// The maximum length of the queue. Further lines are dropped until the event loop flushes it.
const MAX_QUEUED: usize = 10_000;

/// A line for the error log.
pub struct Line {
    pub level: u32,
    pub text: String,
    /// The counter that is incremented when the line is written.
    pub counter: Option<metrics::Event>,
    /// True if a worker that is shutting down drops the line. Its successors follow the same files,
    /// and judge them by the newer configuration.
    pub is_for_running_worker: bool,
}

/// The lines that have yet to be logged. Any thread may add to the queue.
#[derive(Default)]
pub struct Queue(Mutex<Vec<Line>>);

impl Line {
    pub fn new(level: u32, text: impl Into<String>) -> Self {
        Self { level, text: text.into(), counter: None, is_for_running_worker: false }
    }
}

impl Queue {
    pub fn push(&self, line: Line) {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if lines.len() < MAX_QUEUED {
            lines.push(line);
        }
    }

    /// Writes the lines to the error log, and increments their counters.
    pub fn flush(&self, main: &MainConf) {
        let lines = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        let is_wanted = |line: &Line| !line.is_for_running_worker || !process::is_exiting();
        for Line { level, text, counter, .. } in lines.into_iter().filter(is_wanted) {
            counter.into_iter().for_each(|event| metrics::count_event(main, event));
            process::log(level, format_args!("signed_urls: {text}"));
        }
    }
}
