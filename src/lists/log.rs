//! What the error log says about the lists. Only nginx's own thread may write to the log, so the
//! messages wait in a queue for its timer.

use std::io;
use std::sync::{Mutex, PoisonError};

use nginx_sys::{NGX_LOG_ALERT, NGX_LOG_CRIT, NGX_LOG_ERR, NGX_LOG_WARN};
use signed_urls_engine::revocation::Event;

use crate::config::MainConf;
use crate::metrics;
use crate::nginx::process;

/// Further messages are dropped while the event loop is too busy to log these.
const MAX_QUEUED: usize = 10_000;

/// A number is the index of a list.
pub enum Message {
    List(usize, Event),
    Blocked(usize),
    Panic(usize),
    CannotMap(usize, io::Error),
    CannotSpawnThread(io::Error),
    NotCaughtUp,
}

#[derive(Default)]
pub struct Queue(Mutex<Vec<Message>>);

impl Queue {
    pub fn push(&self, message: Message) {
        let mut messages = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if messages.len() < MAX_QUEUED {
            messages.push(message);
        }
    }

    /// Writes the messages to the error log, and counts the failures.
    pub fn flush(&self, main: &MainConf) {
        let messages = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        messages.into_iter().for_each(|message| write(main, message));
    }
}

fn write(main: &MainConf, message: Message) {
    let log = |level, text: &str| process::log(level, format_args!("signed_urls: {text}"));
    let path = |index: usize| main.lists.get(index).map_or("".as_ref(), |list| list.path());
    let log_failure = |level, index, cause: &str| {
        metrics::note(main, metrics::Event::ListFailure);
        let path = path(index).display();
        log(level, &format!("cannot read {path}: {cause}; the last list stays in force"));
    };
    match message {
        Message::List(index, Event::LineWarnings(report)) => {
            report.warnings(path(index)).iter().for_each(|warning| log(NGX_LOG_WARN, warning));
        }
        Message::List(index, Event::Failure(cause)) => log_failure(NGX_LOG_ERR, index, &cause),
        // This is an error so that the default log level shows it: a reload would lift revocations.
        Message::List(index, Event::Recreated { retained }) => log(
            if retained > 0 { NGX_LOG_ERR } else { NGX_LOG_WARN },
            &format!(
                "{} was created anew by signed-urls, so it adds to the list in force; the earlier \
                 entries ({retained}) stay in force only until the next reload, unless they are \
                 put back in the file",
                path(index).display()
            ),
        ),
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
