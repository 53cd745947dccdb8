//! Loads one version of a policy from a snapshot of its files.

use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::Xxh3Default;

use super::host::{Host, compute};
use super::snapshot::{FileCopy, Paths, Snapshot, SnapshotReader};
use super::store::SnapshotId;
use crate::document::diagnostic::LoadError;
use crate::document::environment::Environment;
use crate::document::key_files::KeyFiles;
use crate::document::loader::LoadOptions;
use crate::document::source::ParsedPolicyFile;
use crate::load;
use crate::policy::Policy;

/// A policy, with the files from which it was loaded.
pub struct Version {
    pub(super) id: SnapshotId,
    pub(super) snapshot: Snapshot,
    policy: Policy,
}

/// Why the files do not give a version that can be used.
pub struct Fault {
    /// The errors, each with its file and line if it has them.
    pub errors: Vec<String>,
    /// The files that the last good version has read, and that are now missing or empty. Whoever
    /// removed one may believe that its key is withdrawn.
    pub lost_files: Vec<PathBuf>,
}

/// The policy's own file, and the environment for `secretEnv`.
pub(super) struct Origin {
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
        self.snapshot.directories.iter().map(|(path, files)| {
            let (path, files) = (Path::new(path), files.iter().flat_map(KeyFiles::iter));
            (path, files.filter(|file| file.content.is_ok()).map(|file| path.join(&file.name)))
        })
    }

    /// Returns the warnings that `previous` does not have.
    pub(super) fn new_warnings(&self, previous: &Self) -> Vec<String> {
        let texts = |version: &Self| {
            version.policy.warnings().iter().map(ToString::to_string).collect::<Vec<_>>()
        };
        let known = FxHashSet::from_iter(texts(previous));
        texts(self).into_iter().filter(|warning| !known.contains(warning)).collect()
    }
}

impl Origin {
    /// Loads the policy from `snapshot`, and has the host prepare it.
    pub fn load(
        &self,
        mut snapshot: Snapshot,
        previous: Option<&Version>,
        host: &dyn Host,
    ) -> Attempt {
        let (paths, loaded) = compute(host, || self.parse(&snapshot, previous));
        if !snapshot.contains(&paths) {
            return Attempt { paths, result: None };
        }
        snapshot.retain(&paths);
        let errors = |error: LoadError| {
            let errors = error.diagnostics().iter().filter(|diagnostic| diagnostic.is_error());
            errors.map(ToString::to_string).collect()
        };
        let prepare = |policy| host.prepare(&policy).map(|()| policy).map_err(|error| vec![error]);
        let result = match loaded.map_err(errors).and_then(prepare) {
            Ok(policy) => Ok(Version { id: SnapshotId::default(), snapshot, policy }),
            Err(errors) => Err(Fault { errors, lost_files: self.lost_files(&snapshot, previous) }),
        };
        Attempt { paths, result: Some(result) }
    }

    fn parse(
        &self,
        snapshot: &Snapshot,
        previous: Option<&Version>,
    ) -> (Paths, Result<Policy, LoadError>) {
        let reader = SnapshotReader::new(snapshot);
        let source = ParsedPolicyFile::read_from(&reader, &self.path, load::VOCABULARY);
        let mut loaded = source.and_then(|mut source| {
            let (environment, reads_lists) = (self.environment, false);
            source.options = LoadOptions { environment, reads_lists, ..LoadOptions::default() };
            load::policy(&source, &source.loader(), previous.map(Version::policy))
        });
        // Parsed playlists are cached by this number, and depend on the rules but not on the keys.
        let text =
            |snapshot: &Snapshot| Some(snapshot.files.get(self.path.as_os_str())?.content.clone());
        if let (Ok(policy), Some(previous)) = (&mut loaded, previous)
            && text(snapshot) == text(&previous.snapshot)
        {
            policy.version = previous.policy.version;
        }
        (reader.into_requested(), loaded)
    }

    fn lost_files(&self, snapshot: &Snapshot, previous: Option<&Version>) -> Vec<PathBuf> {
        let is_lost = |file: &FileCopy| {
            !file.content.as_ref().is_ok_and(|bytes| !bytes.trim_ascii().is_empty())
        };
        let named = previous.into_iter().flat_map(Version::files).filter(|&path| path != self.path);
        named
            .filter(|path| snapshot.files.get(path.as_os_str()).is_some_and(is_lost))
            .map(Into::into)
            .collect()
    }
}

impl Fault {
    pub(super) fn new(error: String) -> Self {
        Self { errors: vec![error], lost_files: Vec::new() }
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
