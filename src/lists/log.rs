//! The error log messages about revocation lists. Only nginx's main thread may write to the log, so
//! messages wait in a queue until the worker's timer flushes it.

use std::io;
use std::sync::{Mutex, PoisonError};

use nginx_sys::{NGX_LOG_ALERT, NGX_LOG_CRIT, NGX_LOG_ERR, NGX_LOG_WARN};
use signed_urls_engine::revocation::Event;

use crate::config::MainConf;
use crate::metrics;
use crate::nginx::process;

/// The maximum length of the queue. Further messages are dropped until the event loop flushes it.
const MAX_QUEUED: usize = 10_000;

/// A message for the error log. Each `usize` is the index of the list that the message is about.
pub enum Message {
    /// The list's follower reported an event.
    List(usize, Event),
    /// A reload has lifted this many of the list's retained revocations.
    LiftedByReload(usize, u64),
    /// A file system call for the list has not returned.
    Blocked(usize),
    /// Polling the list panicked.
    Panic(usize),
    /// A lookup could not map the list's table.
    CannotMap(usize, io::Error),
    /// The polling thread could not be started.
    CannotSpawnThread(io::Error),
    /// The worker stopped waiting for the tables to be brought up to date.
    NotCaughtUp,
}

/// The messages that have yet to be logged. Any thread may add to the queue.
#[derive(Default)]
pub struct Queue(Mutex<Vec<Message>>);

impl Queue {
    pub fn push(&self, message: Message) {
        let mut messages = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if messages.len() < MAX_QUEUED {
            messages.push(message);
        }
    }

    /// Writes the messages to the error log, and counts read failures in the metrics.
    pub fn flush(&self, main: &MainConf) {
        let messages = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        messages.into_iter().for_each(|message| write(main, message));
    }
}

fn write(main: &MainConf, message: Message) {
    let log = |level, text: &str| process::log(level, format_args!("signed_urls: {text}"));
    let path = |index: usize| main.lists.get(index).map_or("".as_ref(), |list| list.path());
    let log_failure = |level, index, cause: &str| {
        metrics::count_event(main, metrics::Event::ListFailure);
        let path = path(index).display();
        log(level, &format!("cannot read {path}: {cause}; the last list stays in force"));
    };
    let log_lifted = |index, count: u64, cause: &str| {
        let text = format!(
            "{cause} has lifted the earlier revocations ({count}) that were not put back in {} \
             after signed-urls created it anew",
            path(index).display()
        );
        log(NGX_LOG_ERR, &text);
    };
    match message {
        Message::List(index, Event::LineWarnings(report)) => {
            report.warnings(path(index)).iter().for_each(|warning| log(NGX_LOG_WARN, warning));
        }
        Message::List(index, Event::Failure(cause)) => log_failure(NGX_LOG_ERR, index, &cause),
        Message::List(index, Event::Recreated { retained: 0 }) => log(
            NGX_LOG_WARN,
            &format!(
                "{} was created anew by signed-urls, and it has all of the earlier entries",
                path(index).display()
            ),
        ),
        // The following four messages are errors so that the default log level shows them. Each is
        // about revocations that are lost, or that will be unless the operator acts.
        Message::List(index, Event::Recreated { retained }) => log(
            NGX_LOG_ERR,
            &format!(
                "{} was created anew by signed-urls, so it adds to the list in force; the earlier \
                 entries that it lacks ({retained}) stay in force only until the next reload or \
                 restart, unless they are put back in the file; to lift them now, delete the \
                 file's first two lines",
                path(index).display()
            ),
        ),
        Message::List(index, Event::PutBack) => log(
            NGX_LOG_ERR,
            &format!(
                "{} is a list that was in force earlier, so it has replaced the current one; any \
                 revocation that it lacks is lifted",
                path(index).display()
            ),
        ),
        Message::List(index, Event::RetainedLifted { count }) => {
            log_lifted(index, count, "replacing the list")
        }
        Message::LiftedByReload(index, count) => log_lifted(index, count, "the reload"),
        Message::Blocked(index) => {
            log_failure(NGX_LOG_ERR, index, "the file system does not answer")
        }
        Message::Panic(index) => log_failure(NGX_LOG_CRIT, index, "reading it panicked"),
        Message::CannotMap(index, error) => log(
            NGX_LOG_ALERT,
            &format!(
                "cannot map the revocations of {}: {error}; this worker refuses all links under \
                 that list until it can",
                path(index).display()
            ),
        ),
        Message::CannotSpawnThread(error) => log(
            NGX_LOG_ALERT,
            &format!(
                "no thread to read the revocations: {error}; this worker reads them between \
                 requests, which a long list will delay"
            ),
        ),
        Message::NotCaughtUp => log(
            NGX_LOG_ERR,
            "the revocation lists could not be checked in time; the last ones stay in force",
        ),
    }
}
