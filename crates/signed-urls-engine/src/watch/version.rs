//! Loads one version of a policy from a snapshot of its files.

use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::Xxh3Default;

use super::host::{Host, compute};
use super::snapshot::{Paths, Snapshot, SnapshotReader};
use super::store::SnapshotId;
use crate::document::diagnostic::LoadError;
use crate::document::environment::Environment;
use crate::document::loader::LoadOptions;
use crate::document::source::ParsedPolicyFile;
use crate::load;
use crate::policy::Policy;

/// The number of warnings about key files that one change can give.
const MAX_KEY_FILE_WARNINGS: usize = 500;

/// A policy, with the files from which it was loaded.
pub struct Version {
    pub(super) id: SnapshotId,
    pub(super) snapshot: Snapshot,
    policy: Policy,
    /// The warnings that the previous version did not have.
    pub(super) new_warnings: Vec<String>,
}

/// Why the files do not give a version that can be used.
#[derive(Default)]
pub struct Fault {
    /// The errors, each with its file and line if it has them.
    pub errors: Vec<String>,
    /// The files that the last good version has read, and that are now missing or empty. Whoever
    /// removed one may believe that its key is withdrawn.
    pub lost_files: Vec<PathBuf>,
    /// The other files that the last good version names, and whose changes are not in force either.
    pub held_back_files: Vec<PathBuf>,
}

/// The policy's own file, and the environment for `secretEnv`.
pub(super) struct PolicyFile {
    pub path: PathBuf,
    pub environment: Environment,
}

/// The result of loading a policy from a snapshot.
pub(super) struct Attempt {
    /// The paths that the policy names.
    pub paths: Paths,
    /// `None` if the snapshot lacks some of those paths.
    pub result: Option<Result<Version, Fault>>,
}

impl Version {
    /// Returns the policy.
    #[inline]
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Returns the policy's file and the files that it names, apart from those in key directories.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.snapshot.files.keys().map(Path::new)
    }

    /// Returns each key directory, with the paths of the files in it that could be read.
    pub fn key_directories(&self) -> impl Iterator<Item = (&Path, impl Iterator<Item = PathBuf>)> {
        self.snapshot.directories.iter().map(|(path, copy)| {
            let (path, files) = (Path::new(path), copy.files.iter());
            (path, files.filter(|file| file.content.is_ok()).map(|file| path.join(&file.name)))
        })
    }
}

impl PolicyFile {
    /// Loads the policy from `snapshot`, and has the host prepare it.
    pub fn load(
        &self,
        mut snapshot: Snapshot,
        previous: Option<&Version>,
        host: &dyn Host,
    ) -> Attempt {
        let has_same_rules = |previous: &&Version| {
            previous.snapshot.with_key_files_of(&snapshot).is_unchanged_in(&snapshot)
        };
        if let Some(previous) = previous.filter(has_same_rules) {
            let version = self.load_key_files(&snapshot, previous, host);
            return Attempt { paths: version.snapshot.paths(), result: Some(Ok(version)) };
        }
        let (paths, loaded) = compute(host, || self.parse(&snapshot, previous));
        if !snapshot.contains(&paths) {
            return Attempt { paths, result: None };
        }
        let errors = |error: LoadError| {
            let errors = error.diagnostics().iter().filter(|diagnostic| diagnostic.is_error());
            errors.map(ToString::to_string).collect()
        };
        let prepare = |policy| host.prepare(&policy).map(|()| policy).map_err(|error| vec![error]);
        let result = match loaded.map_err(errors).and_then(prepare) {
            Ok(policy) => {
                snapshot.retain(&paths);
                let new_warnings = new_warnings(&policy, previous);
                Ok(Version { id: SnapshotId::default(), snapshot, policy, new_warnings })
            }
            Err(errors) => Err(self.fault(errors, &snapshot, previous)),
        };
        Attempt { paths, result: Some(result) }
    }

    /// Returns a version that shares the rules of `previous`, and has the key files of `snapshot`.
    pub fn load_key_files(
        &self,
        snapshot: &Snapshot,
        previous: &Version,
        host: &dyn Host,
    ) -> Version {
        let snapshot = previous.snapshot.with_key_files_of(snapshot);
        let files_of = |path: &Path| {
            snapshot
                .directories
                .get(path.as_os_str())
                .map(|copy| copy.files.clone())
                .unwrap_or_default()
        };
        let mut new_warnings = Vec::new();
        let policy = compute(host, || {
            previous.policy.with_key_files(files_of, &mut |source, file, finding| {
                if new_warnings.len() < MAX_KEY_FILE_WARNINGS {
                    let message = finding.describe(&source.path_for_message(file));
                    new_warnings.push(format!(
                        "{}:{}: {message}",
                        self.path.display(),
                        source.position
                    ));
                }
            })
        });
        Version { id: SnapshotId::default(), snapshot, policy, new_warnings }
    }

    fn parse(
        &self,
        snapshot: &Snapshot,
        previous: Option<&Version>,
    ) -> (Paths, Result<Policy, LoadError>) {
        let reader = SnapshotReader::new(snapshot);
        let source = ParsedPolicyFile::read_from(&reader, &self.path, load::VOCABULARY);
        let loaded = source.and_then(|mut source| {
            let (environment, reads_lists) = (self.environment, false);
            source.options = LoadOptions { environment, reads_lists, ..LoadOptions::default() };
            load::policy(&source, &source.loader(), previous.map(Version::policy))
        });
        (reader.into_requested(), loaded)
    }

    fn fault(&self, errors: Vec<String>, snapshot: &Snapshot, previous: Option<&Version>) -> Fault {
        let mut fault = Fault { errors, ..Fault::default() };
        let changed =
            previous.into_iter().flat_map(|previous| previous.snapshot.changed_files(snapshot));
        for path in changed.filter(|&path| path != self.path) {
            match snapshot.files.get(path.as_os_str()).map(|file| &file.content) {
                Some(Ok(bytes)) if !bytes.trim_ascii().is_empty() => {
                    fault.held_back_files.push(path.into())
                }
                Some(_) => fault.lost_files.push(path.into()),
                None => {}
            }
        }
        fault
    }
}

fn new_warnings(policy: &Policy, previous: Option<&Version>) -> Vec<String> {
    let old = previous.into_iter().flat_map(|previous| previous.policy.warnings());
    let known = FxHashSet::from_iter(old.map(ToString::to_string));
    policy
        .warnings()
        .iter()
        .map(ToString::to_string)
        .filter(|warning| !known.contains(warning))
        .collect()
}

impl Fault {
    pub(super) fn new(error: String) -> Self {
        Self { errors: vec![error], ..Self::default() }
    }

    /// Returns a number that is the same whenever a process finds this fault in the same files.
    pub(super) fn digest(&self, snapshot: &Snapshot) -> u64 {
        let mut hasher = Xxh3Default::new();
        self.errors.hash(&mut hasher);
        for file in snapshot.files.values() {
            file.content.as_ref().map(|bytes| bytes.as_slice()).hash(&mut hasher);
        }
        hasher.finish()
    }
}
