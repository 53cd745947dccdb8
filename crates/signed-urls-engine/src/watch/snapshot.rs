//! A copy in memory of a policy's file and of the files that it names.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use crate::document::files::{Content, FileSource};
use crate::document::key_files::KeyFiles;
use crate::document::stamp::Revision;
use crate::wire::tenant::TenantName;

/// The content of some files and key directories, by their absolute paths. Copies share the bytes.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub files: BTreeMap<OsString, FileCopy>,
    pub directories: BTreeMap<OsString, DirectoryCopy>,
}

/// One file as it was read.
#[derive(Clone)]
pub struct FileCopy {
    pub revision: Revision,
    /// The file's bytes, or why they cannot be read.
    pub content: Result<Content, String>,
}

/// One key directory as it was read.
#[derive(Clone)]
pub struct DirectoryCopy {
    /// The files. Those of a faulty directory are the ones that were known before.
    pub files: KeyFiles,
    /// Why a policy that names the directory does not load.
    pub fault: Option<String>,
}

/// The paths of the files and key directories that a policy needs.
#[derive(Clone, Default)]
pub struct Paths {
    pub files: BTreeSet<OsString>,
    pub directories: BTreeSet<OsString>,
}

/// Serves a loader from a snapshot, and records which paths it asks for.
pub struct SnapshotReader<'s> {
    snapshot: &'s Snapshot,
    requested: RefCell<Paths>,
}

const NOT_READ: &str = "it has not been read yet";

impl Snapshot {
    pub fn paths(&self) -> Paths {
        Paths {
            files: self.files.keys().cloned().collect(),
            directories: self.directories.keys().cloned().collect(),
        }
    }

    /// Returns true if each of `paths` has been read, with or without success.
    pub fn contains(&self, paths: &Paths) -> bool {
        paths.files.iter().all(|path| self.files.contains_key(path))
            && paths.directories.iter().all(|path| self.directories.contains_key(path))
    }

    /// Removes everything but `paths`.
    pub fn retain(&mut self, paths: &Paths) {
        self.files.retain(|path, _| paths.files.contains(path));
        self.directories.retain(|path, _| paths.directories.contains(path));
    }

    /// Returns true if `newer` has the same content for each path of this snapshot.
    pub fn is_unchanged_in(&self, newer: &Self) -> bool {
        let has_directory = |(path, own): (_, &DirectoryCopy)| {
            let is_same = |newer: &DirectoryCopy| {
                newer.fault == own.fault && newer.files.has_same_content(&own.files)
            };
            newer.directories.get(path).is_some_and(is_same)
        };
        self.changed_files(newer).next().is_none() && self.directories.iter().all(has_directory)
    }

    /// Returns the files, outside key directories, that `newer` lacks or has with another content.
    pub fn changed_files(&self, newer: &Self) -> impl Iterator<Item = &Path> {
        let has_changed = |(path, own): &(&OsString, &FileCopy)| {
            newer.files.get(*path).is_none_or(|newer| newer.content != own.content)
        };
        self.files.iter().filter(has_changed).map(|(path, _)| path.as_ref())
    }

    /// Returns true if both have the same paths and contents, whatever their revisions.
    pub fn has_same_content(&self, other: &Self) -> bool {
        other.files.len() + other.directories.len() == self.files.len() + self.directories.len()
            && self.is_unchanged_in(other)
    }

    /// Returns a copy in which each key directory has the files that it has in `newer`.
    pub fn with_key_files_of(&self, newer: &Self) -> Self {
        let mut copy = self.clone();
        for (path, own) in &mut copy.directories {
            if let Some(newer) = newer.directories.get(path) {
                own.files = newer.files.clone();
            }
        }
        copy
    }
}

impl Paths {
    pub fn union(mut self, other: &Self) -> Self {
        self.files.extend(other.files.iter().cloned());
        self.directories.extend(other.directories.iter().cloned());
        self
    }
}

impl<'s> SnapshotReader<'s> {
    pub fn new(snapshot: &'s Snapshot) -> Self {
        Self { snapshot, requested: RefCell::default() }
    }

    /// Returns every path that has been asked for, including those that the snapshot lacks.
    pub fn into_requested(self) -> Paths {
        self.requested.into_inner()
    }
}

impl FileSource for SnapshotReader<'_> {
    fn read(&self, path: &Path) -> Result<Content, String> {
        self.requested.borrow_mut().files.insert(path.into());
        self.snapshot.files.get(path.as_os_str()).ok_or(NOT_READ)?.content.clone()
    }

    fn read_key_directory(&self, path: &Path, _: Option<TenantName>) -> Result<KeyFiles, String> {
        self.requested.borrow_mut().directories.insert(path.into());
        let copy = self.snapshot.directories.get(path.as_os_str()).ok_or(NOT_READ)?;
        copy.fault.clone().map_or_else(|| Ok(copy.files.clone()), Err)
    }
}
