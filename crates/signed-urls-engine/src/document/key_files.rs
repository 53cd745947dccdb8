//! The files of a key directory, as they were read. Nothing here interprets their content.
//!
//! The files are divided into shards by their tenant, and versions of a directory share the shards
//! and files that have not changed. A slow download that holds on to an old version of a policy
//! therefore keeps only the difference in memory.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64;
use zeroize::Zeroizing;

use super::stamp::Revision;
use super::text::{self, io_error_message};
use crate::wire::bytes::split_at;
use crate::wire::tenant::{KEY_SEPARATOR, TenantName};

/// With the greatest number of tenants, a shard has about 400.
pub const SHARD_COUNT: usize = 256;

const MAX_TENANTS: usize = 100_000;
/// The limit on all entries, which leaves room for 16 keys for each tenant and some stray files.
const MAX_ENTRIES: usize = 17 * MAX_TENANTS;
const MAX_KEY_FILE_SIZE: usize = 16 << 10;
pub const MAX_TOTAL_SIZE: usize = 128 << 20;
pub const TOO_LARGE: &str = "the directory's files have more than 128 MiB together";

/// The files of one key directory, apart from those whose names start with a dot.
#[derive(Clone, PartialEq)]
pub struct KeyFiles(Box<[Shard]>);

/// The files of some of the tenants, sorted by [`split_name`].
pub type Shard = Arc<[Arc<KeyFile>]>;

/// One entry of a key directory.
#[derive(PartialEq, Eq)]
pub struct KeyFile {
    pub name: OsString,
    pub revision: Revision,
    /// The file's bytes, or why they cannot be read.
    pub content: Result<Zeroizing<Vec<u8>>, String>,
}

/// New files for some names of a directory. `None` removes the file of that name.
pub type Changes = Vec<(OsString, Option<Arc<KeyFile>>)>;

impl KeyFiles {
    /// Reads the files in `directory`: all of them, or only those of `tenant`.
    pub fn read(directory: &Path, tenant: Option<TenantName>) -> Result<Self, String> {
        let is_wanted =
            |name: &OsString| tenant.is_none_or(|tenant| split_name(name).0 == tenant.as_bytes());
        let (mut changes, mut total_size) = (Changes::new(), 0);
        for name in list(directory)?.into_iter().filter(is_wanted) {
            let file = KeyFile::read(directory, &name, |path| File::open(path));
            total_size += file.as_ref().map_or(0, KeyFile::size);
            if total_size > MAX_TOTAL_SIZE {
                return Err(TOO_LARGE.into());
            }
            changes.push((name, file.map(Arc::new)));
        }
        Ok(Self::default().with_changes(changes))
    }

    /// Returns a new version of the directory, which shares all unchanged files with this one.
    pub fn with_changes(&self, changes: Changes) -> Self {
        let mut by_shard = BTreeMap::<usize, BTreeMap<_, _>>::new();
        for (name, file) in changes {
            by_shard.entry(shard_index(split_name(&name).0)).or_default().insert(name, file);
        }
        let mut changed = self.clone();
        for (index, changes) in by_shard {
            let Some(shard) = changed.0.get_mut(index) else { continue };
            let kept = shard.iter().filter(|file| !changes.contains_key(&file.name));
            let mut files: Vec<_> = kept.cloned().collect();
            files.extend(changes.into_values().flatten());
            files.sort_by(|left, right| split_name(&left.name).cmp(&split_name(&right.name)));
            *shard = files.into();
        }
        changed
    }

    /// Builds the directory from the shard that `shard_at` gives for each index in turn.
    pub fn try_from_shards(shard_at: impl FnMut(usize) -> Option<Shard>) -> Option<Self> {
        (0..SHARD_COUNT).map(shard_at).collect::<Option<_>>().map(Self)
    }

    /// Fails if the directory has more tenants or files than the limits allow.
    pub fn check_counts(&self) -> Result<(), String> {
        let entries = self.0.iter().map(|shard| shard.len()).sum();
        // Counting the tenants takes some milliseconds, and they cannot outnumber the files.
        let tenants = self.0.iter().filter(|_| entries > MAX_TENANTS).flat_map(by_tenant);
        check_counts(
            tenants.filter(|(tenant, _)| TenantName::parse(tenant).is_ok()).count(),
            entries,
        )
    }

    /// Returns the number of bytes in all files.
    pub fn total_size(&self) -> usize {
        self.iter().map(|file| file.size()).sum()
    }

    /// Returns true if both versions have the same names and contents, whatever their revisions.
    pub fn has_same_content(&self, other: &Self) -> bool {
        let is_same = |(own, other): (&Shard, &Shard)| {
            Arc::ptr_eq(own, other) || have_same_content(own, other)
        };
        self.0.iter().zip(&other.0).all(is_same)
    }

    pub fn get(&self, name: &OsStr) -> Option<&Arc<KeyFile>> {
        let wanted = split_name(name);
        let shard = self.0.get(shard_index(wanted.0))?;
        shard.get(shard.binary_search_by(|file| split_name(&file.name).cmp(&wanted)).ok()?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<KeyFile>> {
        self.0.iter().flat_map(|shard| shard.iter())
    }

    /// Returns the shard at `index`, which is less than [`SHARD_COUNT`].
    pub fn shard(&self, index: usize) -> Shard {
        self.0.get(index).cloned().unwrap_or_default()
    }
}

impl Default for KeyFiles {
    fn default() -> Self {
        Self(std::iter::repeat_with(Shard::default).take(SHARD_COUNT).collect())
    }
}

impl KeyFile {
    /// Reads the entry `name` of `directory`, with `open`. Returns `None` if there is no such entry.
    pub fn read(
        directory: &Path,
        name: &OsStr,
        open: impl FnOnce(&Path) -> io::Result<File>,
    ) -> Option<Self> {
        let (revision, content) =
            text::read_regular(&directory.join(name), MAX_KEY_FILE_SIZE, open);
        let content = content.and_then(|bytes| match bytes.len() {
            ..=MAX_KEY_FILE_SIZE => Ok(bytes),
            _ => Err("it is larger than 16 KiB".into()),
        });
        (revision != Revision::ABSENT).then(|| Self { name: name.into(), revision, content })
    }

    /// Returns an entry that gives no key, for this reason, and that a scanner will read again.
    pub fn unreadable(name: &OsStr, cause: &str) -> Self {
        Self { name: name.into(), revision: Revision::UNKNOWN, content: Err(cause.into()) }
    }

    /// Returns the part of the file's name that stands for its tenant. It may not be a valid name.
    pub fn tenant(&self) -> &[u8] {
        split_name(&self.name).0
    }

    /// Returns true if both files have the same name and content, whatever their revisions.
    pub fn has_same_content(&self, other: &Self) -> bool {
        (&self.name, &self.content) == (&other.name, &other.content)
    }

    pub fn size(&self) -> usize {
        self.content.as_ref().map_or(0, |content| content.len())
    }
}

/// Returns the names in `directory` that do not start with a dot. It fails as soon as there are too
/// many, before any file is read.
pub fn list(directory: &Path) -> Result<Vec<OsString>, String> {
    list_with_pauses(directory, || {})
}

/// Works like [`list`], and calls `pause` after each entry.
pub fn list_with_pauses(directory: &Path, pause: impl Fn()) -> Result<Vec<OsString>, String> {
    check_searchable(directory)?;
    let (mut names, mut tenants) = (Vec::new(), FxHashSet::<Box<[u8]>>::default());
    for entry in directory.read_dir().map_err(describe)? {
        let name = entry.map_err(describe)?.file_name();
        pause();
        if !is_hidden(&name) {
            let tenant = split_name(&name).0;
            tenants.extend(TenantName::parse(tenant).is_ok().then(|| tenant.into()));
            names.push(name);
            check_counts(tenants.len(), names.len())?;
        }
    }
    Ok(names)
}

/// Fails unless `directory` is one whose files can be reached. With the mode 644 it could be listed,
/// and all of its keys would seem to be faulty.
pub fn check_searchable(directory: &Path) -> Result<(), String> {
    directory.join(".").metadata().map(drop).map_err(describe)
}

fn describe(error: io::Error) -> String {
    match error.kind() {
        ErrorKind::NotADirectory => "it is not a directory".into(),
        _ => io_error_message(&error),
    }
}

/// Returns true for a name that starts with a dot, as Kubernetes' own entries and the temporary
/// files of most tools do.
pub fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

/// Splits the name of a key file into the names of its tenant and, if it has one, of its key.
pub fn split_name(name: &OsStr) -> (&[u8], Option<&[u8]>) {
    let name = name.as_encoded_bytes();
    match name.windows(KEY_SEPARATOR.len()).position(|bytes| bytes == KEY_SEPARATOR) {
        Some(at) => (split_at(name, at).0, Some(split_at(name, at + KEY_SEPARATOR.len()).1)),
        None => (name, None),
    }
}

/// Returns each tenant in `shard` with its files. The tenant's name may be invalid.
pub fn by_tenant(shard: &Shard) -> impl Iterator<Item = (&[u8], &[Arc<KeyFile>])> {
    let tenants = shard.chunk_by(|left, right| left.tenant() == right.tenant());
    tenants.filter_map(|files| Some((files.first()?.tenant(), files)))
}

/// Returns true if both lists have the same names and contents, whatever their revisions.
pub fn have_same_content(left: &[Arc<KeyFile>], right: &[Arc<KeyFile>]) -> bool {
    left.len() == right.len()
        && left.iter().zip(right).all(|(left, right)| left.has_same_content(right))
}

/// Returns the hash of a tenant's name, for [`shard_of`] and for hash tables.
#[inline]
pub fn hash_tenant(tenant: &[u8]) -> u64 {
    xxh3_64(tenant)
}

/// Returns the shard of the tenant with this hash. A hash table uses the lowest and the highest
/// bits, so the shard depends on others.
#[inline]
pub fn shard_of(hash: u64) -> usize {
    (hash >> 32) as usize % SHARD_COUNT
}

fn shard_index(tenant: &[u8]) -> usize {
    shard_of(hash_tenant(tenant))
}

fn check_counts(tenants: usize, entries: usize) -> Result<(), String> {
    match (tenants > MAX_TENANTS, entries > MAX_ENTRIES) {
        (true, _) => Err("it has keys for more than 100,000 tenants".into()),
        (_, true) => Err("it has more than 1,700,000 files".into()),
        _ => Ok(()),
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Returns the change that gives the file `name` this content.
    pub fn file(name: &str, content: &str) -> (OsString, Option<Arc<KeyFile>>) {
        let content = Ok(Zeroizing::new(content.into()));
        (
            name.into(),
            Some(KeyFile { name: name.into(), revision: Revision::UNKNOWN, content }.into()),
        )
    }

    /// Returns a directory with one key for each of `count` tenants.
    pub fn numbered(count: usize) -> KeyFiles {
        KeyFiles::default().with_changes((0..count).map(|n| file(&format!("t{n}"), "a")).collect())
    }

    /// Returns how many of the shards and of the files in `new` are not shared with `old`.
    pub fn count_unshared(new: &KeyFiles, old: &KeyFiles) -> (usize, usize) {
        let shards = new.0.iter().zip(&old.0).filter(|(new, old)| !Arc::ptr_eq(new, old));
        let is_shared =
            |file: &Arc<KeyFile>| old.get(&file.name).is_some_and(|old| Arc::ptr_eq(old, file));
        (shards.count(), new.iter().filter(|file| !is_shared(file)).count())
    }

    #[test]
    fn a_tenants_files_stay_together_whatever_sorts_between_their_names() {
        let names = ["a__2", "a-b", "a", "a.b__1", "a__10", "a_b"];
        let files = KeyFiles::default().with_changes(names.map(|name| file(name, "x")).into());
        let shard = files.shard(shard_index(b"a"));
        let (_, own) = by_tenant(&shard).find(|(tenant, _)| tenant == b"a").unwrap();
        assert_eq!(Vec::from_iter(own.iter().map(|file| &file.name)), ["a", "a__10", "a__2"]);
    }

    #[test]
    fn a_change_copies_one_shard_and_no_other_file() {
        let old = numbered(2000);
        let new = old.with_changes(vec![file("t7", "b")]);
        assert_eq!(count_unshared(&new, &old), (1, 1));
        assert!(!new.has_same_content(&old));
        assert!(new.with_changes(vec![("t7".into(), None)]).get("t7".as_ref()).is_none());
    }

    #[test]
    fn only_valid_names_count_as_tenants() {
        let full = numbered(MAX_TENANTS).with_changes(vec![file("t1~", "a"), file("t1__b", "a")]);
        assert_eq!(full.check_counts(), Ok(()));
        let error = full.with_changes(vec![file("one-more", "a")]).check_counts().unwrap_err();
        assert!(error.contains("more than 100,000 tenants"));
    }
}
