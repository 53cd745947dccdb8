//! Finds the retained revocations that a reload lifts, so that the error log can report them.
//!
//! A new configuration reads only the list's file. Any entry that the previous configuration had
//! retained from a deleted file is therefore lost.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use signed_urls_engine::revocation::SharedTable;

use super::log;
use crate::nginx::Mapping;
use crate::watch::{FileMemory, Queue};

type ListTable = SharedTable<FileMemory>;

/// The tables of the configurations in this process, oldest first. nginx frees the previous
/// configuration only after it has read the new one.
static TABLES: Mutex<Vec<(PathBuf, Weak<ListTable>)>> = Mutex::new(Vec::new());

/// The number of retained revocations that a new configuration lifts from one list.
///
/// A worker logs the number, because the reload may still fail after the master process has read
/// the list. The number is in shared memory so that only one worker logs it.
pub struct LiftedByReload {
    path: PathBuf,
    count: Mapping,
}

impl LiftedByReload {
    /// Compares a newly loaded table with the previous configuration's table for the same file, and
    /// registers it for the next reload. Returns `None` if it lifts no retained revocation.
    pub fn find(path: &Path, table: &Arc<ListTable>) -> io::Result<Option<Self>> {
        let mut tables = TABLES.lock().unwrap_or_else(PoisonError::into_inner);
        tables.retain(|(_, table)| table.strong_count() > 0);
        let previous = tables.iter().rfind(|(other, _)| other.as_os_str() == path.as_os_str());
        let previous = previous.and_then(|(_, table)| table.upgrade());
        tables.push((path.into(), Arc::downgrade(table)));

        let lifted = previous.map_or(0, |previous| previous.count_retained_missing_from(table));
        if lifted == 0 {
            return Ok(None);
        }
        let count = Mapping::anonymous(1)?;
        count.as_ref().iter().for_each(|word| word.store(lifted, Relaxed));
        Ok(Some(Self { path: path.into(), count }))
    }

    /// Queues the message, unless a worker has done so already.
    pub fn report_once(&self, queue: &Queue) {
        if let Some(count @ 1..) = self.count.as_ref().first().map(|word| word.swap(0, Relaxed)) {
            queue.push(log::lifted(&self.path, count, "the reload"));
        }
    }
}
