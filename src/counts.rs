//! The memory in which the workers count addresses, streams and uses.
//!
//! That is the state file, if `signed_urls_zone` names one. Without a usable file, addresses and
//! streams are counted in an nginx zone, and no use can be counted.

use std::cell::{Cell, OnceCell};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use nginx_sys::{NGX_LOG_CRIT, NGX_LOG_ERR};
use signed_urls_engine::counts::{self, CountStore, Counts};
use signed_urls_state::{Error, StateFile};

use crate::config::MainConf;
use crate::metrics::{self, Event};
use crate::nginx::{Zone, now_ms, process};

const DEFAULT_SIZE: usize = 16 << 20;

/// Why a policy with `maxUses` does not load in a configuration that has no state file.
pub const NEEDS_STATE_FILE: &str = "maxUses: uses must outlast a restart, so nginx.conf needs a line \
    such as \"signed_urls_zone 16m state=/var/lib/signed-urls/state;\"";

/// True once this master process has opened a state file, so that a reload is told from a start.
static HAS_STARTED: AtomicBool = AtomicBool::new(false);

/// The settings of `signed_urls_zone`, and the memory that they lead to.
#[derive(Default)]
pub struct CountMemory {
    /// The size in bytes, if the directive is given.
    pub size: Option<usize>,
    pub state_path: Option<PathBuf>,
    /// None if there is no state file, and no policy has a limit or is watched.
    pub zone: Option<Zone>,
    /// The master process opens the file, and the workers inherit it.
    file: OnceCell<StateFile>,
    /// The time in milliseconds at which this worker last checked the file's size.
    checked_at: Cell<u64>,
    /// True once this worker has found the file truncated, and so no longer reads it.
    is_file_lost: Cell<bool>,
    /// True once this worker has logged that the file was removed.
    has_logged_removal: Cell<bool>,
}

impl CountMemory {
    pub fn size(&self) -> usize {
        self.size.unwrap_or(DEFAULT_SIZE)
    }

    /// Prepares the zone, and opens or creates the state file. A file that cannot be used does not
    /// stop nginx, so the result is a warning about it.
    pub fn prepare(&self) -> Result<Option<String>, String> {
        if let Some(zone) = &self.zone {
            counts::format(zone.words()).map_err(no_random_bytes)?;
        }
        let Some(path) = &self.state_path else { return Ok(None) };
        if process::is_testing_configuration() {
            let error = StateFile::open_read_only(path).err().filter(|error| !error.is_not_found());
            return Ok(error.map(|error| unusable_message(path, &error)));
        }
        Ok(match StateFile::open_or_create(path, self.size()) {
            Ok((file, resize_error)) => {
                if let Some(counts) =
                    Counts::open(&file).filter(|_| !HAS_STARTED.swap(true, Relaxed))
                {
                    counts.prepare_for_start().map_err(no_random_bytes)?;
                }
                let size = self.file.get_or_init(|| file).size() >> 10;
                let path = path.display();
                resize_error.map(|cause| {
                    format!("the state file {path} keeps its size of {size}k: {cause}")
                })
            }
            Err(error) => Some(unusable_message(path, &error)),
        })
    }

    /// Returns true if the configuration names a state file that cannot be used.
    pub fn has_unusable_file(&self) -> bool {
        self.state_path.is_some() && self.file().is_none()
    }

    #[inline]
    fn file(&self) -> Option<&StateFile> {
        self.file.get().filter(|_| !self.is_file_lost.get())
    }

    /// Stops using the file if it has been truncated, since reading the missing part would kill the
    /// worker. `last_check` is when this was last done, in milliseconds.
    #[cold]
    fn check_file(&self, file: &StateFile, last_check: u64) {
        let path = file.path();
        if file.is_truncated() {
            self.is_file_lost.set(true);
            let error = Error::Content(counts::file::Fault::WrongSize);
            process::log(
                NGX_LOG_CRIT,
                format_args!("signed_urls: {}", unusable_message(path, &error)),
            );
        } else if last_check / 1000 != now_ms() / 1000
            && file.is_removed()
            && !self.has_logged_removal.replace(true)
        {
            let effect =
                "nginx goes on counting, but forgets all counts at its next reload or restart";
            let path = path.display();
            process::log(
                NGX_LOG_ERR,
                format_args!(
                    "signed_urls: the state file {path} has been removed or replaced; {effect}"
                ),
            );
        }
    }
}

fn no_random_bytes(error: impl Display) -> String {
    format!("no random bytes: {error}")
}

fn unusable_message(path: &Path, error: &Error) -> String {
    let remedy = match error {
        Error::Content(_) => "remove the file, which forgets all uses,",
        Error::Open(_) | Error::Create(_) => "correct that",
    };
    format!(
        "the state file {} cannot be used: {error}; links under maxUses get 503 until you {remedy} \
        and reload nginx",
        path.display()
    )
}

impl CountStore for MainConf {
    #[inline]
    fn words(&self) -> &[AtomicU64] {
        let memory = &self.counts;
        let last_check = memory.checked_at.replace(now_ms());
        if let Some(file) = memory.file().filter(|_| last_check != now_ms()) {
            memory.check_file(file, last_check);
        }
        match memory.file() {
            Some(file) => file.words(),
            None => memory.zone.as_ref().map_or(&[], Zone::words),
        }
    }

    fn with_lock(&self, work: &mut dyn FnMut()) {
        match self.counts.file() {
            Some(file) => file.with_lock(work),
            None => self.counts.zone.iter().for_each(|zone| zone.locked(|_| work())),
        }
    }

    fn is_persistent(&self) -> bool {
        self.counts.file().is_some()
    }

    #[inline]
    fn now_ms(&self) -> u64 {
        now_ms()
    }

    fn on_eviction(&self) {
        metrics::count_event(self, Event::Eviction);
    }
}
