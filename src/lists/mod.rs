//! The revocation lists of an nginx configuration. Each list has a table in shared memory, which
//! the master process fills when it reads the configuration, and which the watcher then keeps
//! up to date.

pub mod log;
mod reload;

use std::fs::File;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nginx_sys::{NGX_LOG_EMERG, NGX_LOG_WARN};
use signed_urls_engine::Policy;
use signed_urls_engine::revocation::{self, Lookup, Query, Revocations, SharedTable};

use self::reload::LiftedByReload;
use crate::nginx::{Directive, process};
use crate::watch::{FileMemory, Follower, Queue, Supervisor, Watch};

/// The lists of one configuration.
#[derive(Default)]
pub struct Lists {
    lists: Vec<List>,
    lifted_by_reload: Vec<LiftedByReload>,
}

/// One revocation list: the path of its file, and its table in shared memory.
pub struct List {
    path: PathBuf,
    table: Arc<SharedTable<FileMemory>>,
    revocations: Arc<Revocations>,
}

/// The [`Lookup`] that requests use to search a list's shared table. If the table cannot be mapped,
/// every link counts as revoked.
struct TableLookup {
    path: PathBuf,
    table: Arc<SharedTable<FileMemory>>,
    supervisor: Arc<Supervisor>,
    /// True if the last lookup failed. Only the first of consecutive failures is logged.
    has_failed: AtomicBool,
}

impl Lists {
    /// Gives `policy` its revocation list, if it names one, and loads the list on first use. Logs
    /// the cause and returns None if the list cannot be read.
    pub fn attach(
        &mut self,
        directive: &Directive,
        policy: &Policy,
        watch: &mut Watch,
    ) -> Option<()> {
        let Some(file) = policy.revocations_file().filter(|_| !process::is_signaller()) else {
            return Some(());
        };
        if self.get(file).is_none() {
            let fail = |cause| {
                directive.log(
                    NGX_LOG_EMERG,
                    format_args!("cannot read the revocations in {}: {cause}", file.display()),
                )
            };
            let warnings = self.add(file, watch).map_err(fail).ok()?;
            warnings.iter().for_each(|warning| directive.log(NGX_LOG_WARN, warning));
        }
        policy.set_revocations(self.get(file)?.revocations());
        Some(())
    }

    pub fn get(&self, file: &Path) -> Option<&List> {
        self.lists.iter().find(|list| list.path == file)
    }

    /// Queues a message for each list of which the reload has lifted retained revocations, unless a
    /// worker has done so already.
    pub fn report_reload(&self, log: &Queue) {
        self.lifted_by_reload.iter().for_each(|lifted| lifted.report_once(log));
    }

    /// Reads the file into a new table, and returns the warnings about its lines.
    fn add(&mut self, path: &Path, watch: &mut Watch) -> Result<Vec<String>, String> {
        let no_memory = |error| format!("no memory for its table: {error}");
        let supervisor = watch.supervisor().map_err(no_memory)?;
        let memory = FileMemory::new(supervisor.memory_file.as_ref()).map_err(no_memory)?;
        let table = Arc::new(SharedTable::new(memory));
        let follower = revocation::Follower::new(path.into(), Arc::clone(&table));
        let report = follower.load()?;
        self.lifted_by_reload.extend(LiftedByReload::find(path, &table).map_err(no_memory)?);
        supervisor.watcher.add(path, Follower::List(follower));
        let revocations = Arc::new(Revocations::new(TableLookup {
            path: path.into(),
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

impl List {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn table(&self) -> &SharedTable<FileMemory> {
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
                self.supervisor.watcher.log.push(log::cannot_map(&self.path, &error));
            }
            true
        })
    }
}
