//! The tenants that have keys in a policy's key directories.
//!
//! A new table shares each unchanged shard and tenant with the previous one. So only the files that
//! have changed are checked and warned about, and keys that are already prepared stay so.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::document::key_files::{
    KeyFile, SHARD_COUNT, Shard, by_tenant, hash_tenant, have_same_content, shard_of,
};
use crate::token::key_directory::{Finding, KeySource};
use crate::token::tenant::{Tenant, TenantKeys};
use crate::wire::reason::Reason;
use crate::wire::tenant::{TenantName, TenantNameBuf};

/// A function that receives what is wrong with a file.
pub type Report<'r> = &'r mut dyn FnMut(&KeySource, &KeyFile, Finding);

/// Checks the files that are new in a table.
struct Checker<'c> {
    sources: &'c [KeySource],
    /// True if the name of a request's tenant never has a capital letter.
    is_lower_case: bool,
    report: Report<'c>,
}

const HAS_CAPITALS: &str = "its name has a capital letter, and $host never has one";

/// The tenants of one policy, by name.
pub struct TenantTable {
    sources: Vec<KeySource>,
    /// Each shard has the tenants in the shard of the same index of every source.
    shards: Box<[Arc<TableShard>]>,
}

struct TableShard {
    /// The files from which the shard was built, for each source.
    files: Vec<Shard>,
    entries: HashTable<Arc<Entry>>,
    tenant_count: usize,
    faulty_file_count: usize,
}

/// The files whose names start with the same tenant's name.
struct Entry {
    /// The tenant's name, if it is valid and the tenant has a key.
    tenant: Option<TenantNameBuf>,
    /// The tenant's keys from each source.
    keys: SmallVec<[TenantKeys; 1]>,
    faulty_file_count: usize,
}

impl TenantTable {
    /// Builds the table, and reports the findings in all files that `previous` does not have.
    /// `is_lower_case` is true if the name of a request's tenant never has a capital letter.
    pub fn new(
        sources: Vec<KeySource>,
        is_lower_case: bool,
        previous: Option<&Self>,
        report: Report,
    ) -> Self {
        let mut checker = Checker { sources: &sources, is_lower_case, report };
        let previous = previous.filter(|previous| {
            previous.sources.len() == sources.len()
                && previous.sources.iter().zip(&sources).all(|(old, new)| old.is_same(new))
        });
        let build = |index| {
            let files: Vec<_> = sources.iter().map(|source| source.files.shard(index)).collect();
            let old = previous.and_then(|previous| previous.shards.get(index));
            let is_unchanged = |old: &&Arc<TableShard>| {
                old.files.iter().zip(&files).all(|(old, new)| Arc::ptr_eq(old, new))
            };
            match old.filter(is_unchanged) {
                Some(old) => Arc::clone(old),
                None => TableShard::new(files, old.map(|old| &**old), &mut checker).into(),
            }
        };
        Self { shards: (0..SHARD_COUNT).map(build).collect(), sources }
    }

    /// Returns the tenant of this name, if it has a key.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Tenant<'_>> {
        let hash = hash_tenant(name);
        let has_name = |entry: &Arc<Entry>| entry.name().is_some_and(|own| own.as_bytes() == name);
        let entry = self.shards.get(shard_of(hash))?.entries.find(hash, has_name)?;
        Some(Tenant { name: entry.name(), keys: &entry.keys })
    }

    /// Returns why [`TenantTable::get`] does not find a tenant.
    #[cold]
    pub fn why_unknown(&self, name: TenantName) -> Reason {
        let hash = hash_tenant(name.as_bytes());
        let has_name = |entry: &Arc<Entry>| entry.file_prefix() == name.as_bytes();
        match self.shards.get(shard_of(hash)).and_then(|shard| shard.entries.find(hash, has_name)) {
            Some(_) => Reason::TenantKeysFaulty,
            None => Reason::UnknownTenant,
        }
    }

    /// Returns the policy's key directories, in the order of the indexes of their formats.
    pub fn sources(&self) -> &[KeySource] {
        &self.sources
    }

    pub fn tenant_count(&self) -> usize {
        self.shards.iter().map(|shard| shard.tenant_count).sum()
    }

    pub fn faulty_file_count(&self) -> usize {
        self.shards.iter().map(|shard| shard.faulty_file_count).sum()
    }
}

impl TableShard {
    fn new(files: Vec<Shard>, old: Option<&Self>, checker: &mut Checker) -> Self {
        let mut by_name = BTreeMap::<&[u8], Vec<&[Arc<KeyFile>]>>::new();
        for (index, shard) in files.iter().enumerate() {
            for (name, own) in by_tenant(shard) {
                let by_source = by_name.entry(name).or_insert_with(|| vec![&[]; files.len()]);
                by_source.get_mut(index).into_iter().for_each(|slot| *slot = own);
            }
        }
        let mut entries = HashTable::with_capacity(by_name.len());
        for (name, own) in by_name {
            let hash = hash_tenant(name);
            let has_name = |entry: &Arc<Entry>| entry.file_prefix() == name;
            let entry = match old.and_then(|old| old.entries.find(hash, has_name)) {
                Some(old) if old.has_files(&own) => Arc::clone(old),
                old => checker.check_tenant(name, &own, old.map(|old| &**old)).into(),
            };
            entries.insert_unique(hash, entry, |entry| hash_tenant(entry.file_prefix()));
        }
        Self {
            tenant_count: entries.iter().filter(|entry| entry.tenant.is_some()).count(),
            faulty_file_count: entries.iter().map(|entry| entry.faulty_file_count).sum(),
            entries,
            files,
        }
    }
}

impl Checker<'_> {
    /// Checks the tenant's `files` from each source, and reports the findings that its `old` entry did
    /// not have.
    fn check_tenant(
        &mut self,
        name: &[u8],
        files: &[&[Arc<KeyFile>]],
        old: Option<&Entry>,
    ) -> Entry {
        // Several sources may read the same directory, so a set counts each faulty file once.
        let (mut keys, mut faulty) = (Vec::with_capacity(files.len()), BTreeSet::new());
        for (index, (source, files)) in self.sources.iter().zip(files).enumerate() {
            let old_files =
                old.and_then(|old| old.keys.get(index)).map_or(&[][..], |keys| &keys.files);
            let (_, old_findings) = self.check_files(source, old_files);
            let (has_key, findings) = self.check_files(source, files);
            for (file, finding) in findings {
                if matches!(finding, Finding::Fault(_)) {
                    faulty.insert((&source.directory, &file.name));
                }
                let is_same = |(old_file, old): &(&KeyFile, Finding)| {
                    old_file.has_same_content(file) && *old == finding
                };
                if !old_findings.iter().any(is_same) {
                    (self.report)(source, file, finding);
                }
            }
            keys.push(TenantKeys::new(files, has_key));
        }
        let tenant = TenantName::parse(name).ok().filter(|_| keys.iter().any(|keys| keys.has_key));
        Entry { tenant: tenant.map(Into::into), keys: keys.into(), faulty_file_count: faulty.len() }
    }

    /// Returns whether one tenant's files have a usable key, and what is wrong with them.
    fn check_files<'f>(
        &self,
        source: &KeySource,
        files: &'f [Arc<KeyFile>],
    ) -> (bool, Vec<(&'f KeyFile, Finding)>) {
        let mut findings = Vec::new();
        let has_key =
            source.format.check(files, &mut |file, finding| findings.push((file, finding)));
        let has_capital = |file: &&Arc<KeyFile>| file.tenant().iter().any(u8::is_ascii_uppercase);
        let unreachable =
            files.iter().filter(|_| has_key && self.is_lower_case).filter(has_capital);
        findings.extend(unreachable.map(|file| (&**file, Finding::Warning(HAS_CAPITALS))));
        (has_key, findings)
    }
}

impl Entry {
    fn name(&self) -> Option<TenantName<'_>> {
        self.tenant.as_ref().map(TenantNameBuf::as_name)
    }

    /// Returns the part of the files' names that stands for the tenant, even if it is not valid.
    fn file_prefix(&self) -> &[u8] {
        let first = self.keys.iter().find_map(|keys| keys.files.first());
        first.map_or(b"", |file| file.tenant())
    }

    fn has_files(&self, files: &[&[Arc<KeyFile>]]) -> bool {
        self.keys.iter().zip(files).all(|(keys, files)| have_same_content(&keys.files, files))
    }
}
