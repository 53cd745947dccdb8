//! The revocation lists of an nginx configuration. Each list has a table in shared memory, which
//! the master process fills when it reads the configuration.
//!
//! One worker then watches all the files on a background thread, so that no request waits while a
//! file is read. Another worker takes over when that worker dies or is stopped.

mod lease;
mod log;
mod memory;
mod reload;
mod supervisor;
mod watcher;

use std::fs::File;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use signed_urls_engine::revocation::{Follower, Lookup, Query, Revocations, SharedTable};

use self::log::Message;
use self::memory::ListMemory;
use self::reload::LiftedByReload;
use self::supervisor::Supervisor;
use crate::config::MainConf;
use crate::nginx::process;

/// The lists of one configuration.
#[derive(Default)]
pub struct Lists {
    lists: Vec<List>,
    /// The supervisor, which is created when the first list is added.
    supervisor: Option<Arc<Supervisor>>,
    lifted_by_reload: Vec<LiftedByReload>,
}

/// One revocation list: the path of its file, and its table in shared memory.
pub struct List {
    path: PathBuf,
    table: Arc<SharedTable<ListMemory>>,
    revocations: Arc<Revocations>,
}

/// The [`Lookup`] that requests use to search a list's shared table. If the table cannot be mapped,
/// every link counts as revoked.
struct TableLookup {
    /// The list's position in [`Lists`], which identifies it in log messages.
    index: usize,
    table: Arc<SharedTable<ListMemory>>,
    supervisor: Arc<Supervisor>,
    /// True if the last lookup failed. Only the first of consecutive failures is logged.
    has_failed: AtomicBool,
}

impl Lists {
    /// Reads the file into a new table, and returns the warnings about its lines.
    pub fn add(&mut self, path: &Path) -> Result<Vec<String>, String> {
        let no_memory = |error| format!("no memory for its table: {error}");
        let supervisor = match &mut self.supervisor {
            Some(supervisor) => supervisor,
            none => none.insert(Supervisor::new().map_err(no_memory)?.into()),
        };
        let memory = ListMemory::new(supervisor.memory_file.as_ref()).map_err(no_memory)?;
        let table = Arc::new(SharedTable::new(memory));
        let follower = Follower::new(path.into(), Arc::clone(&table));
        let report = follower.load()?;
        let lifted = LiftedByReload::find(self.lists.len(), path, &table).map_err(no_memory)?;
        self.lifted_by_reload.extend(lifted);
        supervisor.watcher.add(follower);
        let revocations = Arc::new(Revocations::new(TableLookup {
            index: self.lists.len(),
            table: Arc::clone(&table),
            supervisor: Arc::clone(supervisor),
            has_failed: AtomicBool::new(false),
        }));
        self.lists.push(List { path: path.into(), table, revocations });
        Ok(report.warnings(path))
    }
}

impl Deref for Lists {
    type Target = [List];

    fn deref(&self) -> &[List] {
        &self.lists
    }
}

impl<'l> IntoIterator for &'l Lists {
    type Item = &'l List;
    type IntoIter = std::slice::Iter<'l, List>;

    fn into_iter(self) -> Self::IntoIter {
        self.lists.iter()
    }
}

impl Drop for Lists {
    fn drop(&mut self) {
        if let Some(supervisor) = &self.supervisor {
            supervisor.stop();
        }
    }
}

impl List {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn table(&self) -> &SharedTable<ListMemory> {
        &self.table
    }

    /// Returns the handle through which a policy looks up revocations in this list.
    pub fn revocations(&self) -> Arc<Revocations> {
        Arc::clone(&self.revocations)
    }

    /// Checks that the workers' user can open the file. The master process may run as root, and so
    /// be able to read a file that the workers cannot.
    pub fn check_access(&self, user: process::WorkerUser) -> Result<(), String> {
        let opened = user.impersonate(|| File::open(self.path())).and_then(|opened| opened);
        let path = self.path().display();
        opened.map(drop).map_err(|error| {
            format!("the workers' user cannot read the revocations in {path}: {error}")
        })
    }
}

impl Lookup for TableLookup {
    fn is_revoked(&self, query: &Query) -> bool {
        self.supervisor.catch_up_after_pause();
        let result = self.table.contains(query);
        let had_failed = self.has_failed.load(Relaxed);
        self.has_failed.store(result.is_err(), Relaxed);
        result.unwrap_or_else(|error| {
            if !had_failed {
                self.supervisor.watcher.log.push(Message::CannotMap(self.index, error));
            }
            true
        })
    }
}

/// Keeps this worker's polling thread running, and writes its queued messages to the error log.
/// Each worker calls this when it starts, and then from its timer. Returns the milliseconds until
/// the next call, or `None` if there are no lists.
pub fn on_timer(main: &MainConf) -> Option<u64> {
    let supervisor = main.lists.supervisor.as_ref()?;
    let interval = supervisor.tick();
    for lifted in &main.lists.lifted_by_reload {
        lifted.report_once(&supervisor.watcher.log);
    }
    supervisor.watcher.log.flush(main);
    Some(interval)
}
