//! A policy that is named with `signed_urls_config FILE watch`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use signed_urls_engine::Policy;
use signed_urls_engine::watch::{Host, WatchedPolicy};

use super::requirements::Requirements;
use crate::nginx::environment;
use crate::nginx::process::{self, WorkerUser};
use crate::watch::FileMemory;

/// For how long reading the configuration waits for files that are being written.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// The number of unreadable key files that get a warning each.
const MAX_ACCESS_WARNINGS: usize = 20;

/// A watched policy, and what its new versions must agree with.
pub struct Watched {
    pub versions: Arc<WatchedPolicy<FileMemory>>,
    /// This is set at the end of the `http` block, before any new version is loaded.
    pub requirements: OnceLock<Requirements>,
}

/// The host under which the master process reads a policy.
struct MasterHost<'w>(Option<&'w Watched>);

impl Watched {
    /// Loads the policy at the absolute `path`, or returns its errors.
    pub fn load(path: PathBuf, memory: FileMemory) -> Result<Self, Vec<String>> {
        let loaded = WatchedPolicy::load(
            path,
            environment::for_workers(),
            memory,
            max_wait(),
            &MasterHost(None),
        );
        Ok(Self {
            versions: loaded.map_err(|fault| fault.errors)?.into(),
            requirements: OnceLock::new(),
        })
    }

    pub fn path(&self) -> &Path {
        self.versions.path()
    }

    /// Checks a new version against the running configuration, and gives it its revocation list.
    pub fn prepare(&self, policy: &Policy) -> Result<(), String> {
        self.requirements
            .get()
            .map_or(Ok(()), |requirements| requirements.apply(self.path(), policy))
    }

    /// Reads the files that have changed while nginx was reading the rest of its configuration, so
    /// that a fault in them fails the reload, and does not make the new workers refuse requests.
    pub fn read_changes(&self) -> Result<(), String> {
        self.versions
            .reload(max_wait(), &MasterHost(Some(self)))
            .map_err(|fault| fault.errors.join("; "))
    }

    /// Checks that the workers' user can read the policy's files. Returns a warning for each key file
    /// that it cannot read, unless that is so for all files of a directory, which is an error.
    pub fn check_access(&self, user: WorkerUser) -> Result<Vec<String>, String> {
        let version = self.versions.current();
        let unreadable = |path: &Path, error| {
            format!(
                "the workers' user cannot read {}, which \"watch\" needs: {error}",
                path.display()
            )
        };
        let open =
            |path: &Path| File::open(path).map(drop).map_err(|error| unreadable(path, error));
        let check = || {
            version.files().try_for_each(open)?;
            let mut warnings = Vec::new();
            for (directory, files) in version.key_directories() {
                directory.read_dir().map_err(|error| unreadable(directory, error))?;
                let (readable, errors): (Vec<_>, Vec<_>) =
                    files.map(|file| open(&file)).partition(Result::is_ok);
                let mut errors = errors.into_iter().filter_map(Result::err);
                if readable.is_empty()
                    && let Some(error) = errors.next()
                {
                    return Err(error);
                }
                let describe = |error| {
                    format!(
                        "{error}; a key that is added or changed there while nginx runs does not work"
                    )
                };
                warnings.extend(errors.take(MAX_ACCESS_WARNINGS).map(describe));
            }
            Ok(warnings)
        };
        user.impersonate(check).map_err(|error| unreadable(self.path(), error))?
    }
}

impl Host for MasterHost<'_> {
    fn prepare(&self, policy: &Policy) -> Result<(), String> {
        self.0.map_or(Ok(()), |watched| watched.prepare(policy))
    }
}

/// `nginx -t` does not wait, because it puts nothing in force.
fn max_wait() -> Duration {
    if process::is_testing_configuration() { Duration::ZERO } else { MAX_WAIT }
}
