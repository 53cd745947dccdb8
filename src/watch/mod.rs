//! Follows the revocation lists and the watched policies of a configuration.
//!
//! One worker watches all the files on a background thread, so that no request waits while a file is
//! read, and passes what it reads to the others in shared memory. Another worker takes over when
//! that worker dies or is stopped.

mod host;
mod lease;
mod log;
mod memory;
mod notifications;
mod supervisor;
mod watcher;

use std::io;
use std::sync::Arc;

pub use self::log::{Line, Queue};
pub use self::memory::FileMemory;
pub use self::supervisor::Supervisor;
pub use self::watcher::Follower;
use crate::config::MainConf;

/// The watcher of one configuration, which exists once a file has to be followed.
#[derive(Default)]
pub struct Watch(Option<Arc<Supervisor>>);

impl Watch {
    /// Returns the supervisor, and creates it on first use.
    pub fn supervisor(&mut self) -> io::Result<&Arc<Supervisor>> {
        Ok(match &mut self.0 {
            Some(supervisor) => supervisor,
            none => none.insert(Supervisor::new()?.into()),
        })
    }

    /// Returns the supervisor, if any file has to be followed.
    pub fn get(&self) -> Option<&Supervisor> {
        self.0.as_deref()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.iter().for_each(|supervisor| supervisor.stop());
    }
}

/// Keeps this worker's polling thread running, and writes its queued messages to the error log.
/// Each worker calls this when it starts, and then from its timer. Returns the milliseconds until
/// the next call, or `None` if no file has to be followed.
pub fn on_timer(main: &MainConf) -> Option<u64> {
    let supervisor = main.watch.get()?;
    let interval = supervisor.tick();
    main.lists.report_reload(&supervisor.watcher.log);
    supervisor.watcher.log.flush(main);
    Some(interval)
}
