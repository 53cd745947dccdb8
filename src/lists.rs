//! The lists of revocations. Each has one table that all workers share, which the master fills.
//!
//! One worker then follows the file, on a thread, so that no request waits while it is read. The
//! table names that worker; when it is gone, another takes over.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nginx_sys::{NGX_LOG_ALERT, NGX_LOG_ERR, NGX_LOG_WARN};
use signed_urls_engine::revocation::{Follower, Report, Revocations};

use crate::config::MainConf;
use crate::metrics::{self, Event};
use crate::nginx::{Mapping, process};

const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

/// In place of the reader's pid, once it has stopped. Workers can come back much later, as they do
/// when a binary upgrade is taken back, and by then the pid may be another process's.
const LEFT: u64 = u64::MAX;

pub struct List {
    /// As the master left it.
    follower: Follower,
    /// In the worker that follows the file.
    thread: RefCell<Option<Thread>>,
    /// This worker has said that it cannot start one.
    lacks_thread: Cell<bool>,
}

struct Thread {
    table: Arc<Revocations>,
    news: Receiver<Result<Report, String>>,
    /// It ends when the sender goes.
    running: Option<(Sender<()>, JoinHandle<()>)>,
}

impl List {
    /// Reads the file into a new table, and gives the warnings about its lines.
    pub fn read(path: &Path) -> Result<(Self, Vec<String>), String> {
        let memory = Mapping::new(Revocations::WORDS)
            .map_err(|error| format!("no memory for its table: {error}"))?;
        let table = Arc::new(Revocations::in_memory(Box::new(memory)));
        let (follower, report) = Follower::start(path.into(), table)?;
        let list = Self { follower, thread: RefCell::default(), lacks_thread: Cell::new(false) };
        Ok((list, report.warnings(path)))
    }

    pub fn path(&self) -> &Path {
        self.follower.path()
    }

    pub fn table(&self) -> &Arc<Revocations> {
        self.follower.table()
    }

    /// The master may be root, and read what its workers cannot.
    pub fn check_access(&self, user: process::WorkersUser) -> Result<(), String> {
        let opened = user.run(|| File::open(self.path())).and_then(|opened| opened);
        let path = self.path().display();
        opened.map(drop).map_err(|error| {
            format!("the workers' user cannot read the revocations in {path}: {error}")
        })
    }

    /// Starts to follow the file, unless a worker does.
    fn take_over(&self) -> Option<Thread> {
        let (reader, own) = (self.table().reader(), std::process::id().into());
        let last = reader.load(Acquire);
        if last != own && process::is_running(last) {
            return None;
        }
        reader.compare_exchange(last, own, AcqRel, Acquire).ok()?;
        let mut follower = self.follower.clone();
        if last != 0 {
            follower.forget();
        }
        let thread = Thread::start(follower);
        if let Err(error) = &thread
            && !self.lacks_thread.replace(true)
        {
            process::log(
                NGX_LOG_ALERT,
                format_args!("signed_urls: no thread to read the revocations: {error}"),
            );
        }
        thread.ok()
    }
}

/// Each worker does this ten times a second.
pub fn tend(main: &MainConf) {
    for list in &main.lists {
        let mut thread = list.thread.borrow_mut();
        for news in thread.iter().flat_map(|thread| thread.news.try_iter()) {
            tell(main, list.path(), news);
        }
        if thread.as_ref().is_none_or(Thread::has_ended) {
            // First, since one that goes gives the table up.
            *thread = None;
            *thread = list.take_over();
        }
    }
}

fn tell(main: &MainConf, path: &Path, news: Result<Report, String>) {
    match news {
        Ok(report) => report.warnings(path).iter().for_each(|warning| {
            process::log(NGX_LOG_WARN, format_args!("signed_urls: {warning}"));
        }),
        Err(cause) => {
            metrics::note(main, Event::ListFailure);
            let path = path.display();
            process::log(
                NGX_LOG_ERR,
                format_args!(
                    "signed_urls: cannot read {path}: {cause}; the last list stays in force"
                ),
            );
        }
    }
}

impl Thread {
    /// This worker must be the table's reader. After an error it no longer is.
    fn start(mut follower: Follower) -> io::Result<Self> {
        let ((tell, news), (keep_going, going)) = (mpsc::channel(), mpsc::channel::<()>());
        let mut thread = Self { table: Arc::clone(follower.table()), news, running: None };
        let follow = move || loop {
            match follower.look(Instant::now()) {
                Ok(report) if report.is_empty() => {}
                news => drop(tell.send(news)),
            }
            if going.recv_timeout(BETWEEN_LOOKS) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        };
        thread.running = Some((keep_going, process::spawn(follow)?));
        Ok(thread)
    }

    /// Only a panic ends it early.
    fn has_ended(&self) -> bool {
        self.running.as_ref().is_none_or(|(_, thread)| thread.is_finished())
    }
}

/// nginx unloads the module's code right after its configuration.
impl Drop for Thread {
    fn drop(&mut self) {
        if let Some((keep_going, thread)) = self.running.take() {
            drop(keep_going);
            drop(thread.join());
        }
        self.table.reader().store(LEFT, Release);
    }
}
