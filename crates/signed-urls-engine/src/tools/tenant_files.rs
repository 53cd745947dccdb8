//! The key files of the one tenant whose request is being explained.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use zeroize::Zeroizing;

use crate::crypto::signature::SecretBytes;
use crate::document::files::{Content, FileSource, FileSystem};
use crate::document::key_files::{KeyFile, KeyFiles, by_tenant, hash_tenant, shard_of, split_name};
use crate::document::loader::SecretTransform;
use crate::policy::{Policy, Protection};
use crate::token::key_directory::{FileKey, Finding};
use crate::wire::tenant::TenantName;

/// What a policy has made of one tenant's files.
#[derive(Default)]
pub struct TenantFiles {
    tenant: String,
    /// The directory of each of the policy's key formats.
    directories: Vec<String>,
    /// The files that give a key.
    pub keys: Vec<UsedFile>,
    /// What is wrong with a file, with the index of the key format and the file's path.
    findings: Vec<(usize, String, Finding)>,
}

/// A file that gives a key in one key format.
pub struct UsedFile {
    format: usize,
    pub path: String,
    pub key_name: Option<String>,
    /// The secret, unless the file has a public key.
    pub secret: Option<SecretBytes>,
}

/// The file system, from which each key directory is read only once. A diagnosis loads a protection
/// thousands of times, always for the same tenant, and a directory may have 100,000 entries.
#[derive(Default)]
pub struct CachedDirectories(RefCell<FxHashMap<PathBuf, Result<KeyFiles, String>>>);

/// The files of another source, with `edit` applied to the secret in each key file.
pub struct EditedSecrets<'a> {
    pub files: &'a dyn FileSource,
    pub edit: SecretTransform<'a>,
}

impl TenantFiles {
    pub fn of(policy: &Policy, tenant: Option<TenantName>) -> Self {
        let Some((table, tenant)) = policy.tenant_table().zip(tenant) else {
            return Self::default();
        };
        let mut all = Self { tenant: tenant.to_string(), ..Self::default() };
        for (format, source) in table.sources().iter().enumerate() {
            all.directories.push(source.directory.display().to_string());
            let shard = source.files.shard(shard_of(hash_tenant(tenant.as_bytes())));
            let own = by_tenant(&shard).find(|(name, _)| *name == tenant.as_bytes());
            let files = own.map(|(_, files)| files).unwrap_or_default();
            let mut faulty = Vec::new();
            source.format.check(files, &mut |file, finding| {
                faulty.extend(matches!(finding, Finding::Fault(_)).then(|| file.name.clone()));
                all.findings.push((format, source.path_for_message(file), finding));
            });
            let used = files.iter().rev().filter(|file| !faulty.contains(&file.name));
            all.keys.extend(used.map(|file| UsedFile {
                format,
                path: source.path_for_message(file),
                key_name: split_name(&file.name).1.map(|name| String::from_utf8_lossy(name).into()),
                secret: secret_in(file),
            }));
        }
        all
    }

    /// Returns the files from which `protection` has its keys.
    pub fn keys_of(&self, protection: &Protection) -> impl Iterator<Item = &UsedFile> {
        let format = protection.key_format;
        self.keys.iter().filter(move |file| Some(file.format) == format)
    }

    /// Returns a message for each fault and likely mistake in the files that `protection` reads.
    pub fn messages_for(&self, protection: &Protection) -> impl Iterator<Item = String> {
        let own = protection.key_format;
        let findings = self.findings.iter().filter(move |(format, ..)| Some(*format) == own);
        findings.map(|(_, path, finding)| finding.describe(path))
    }

    /// Says why the tenant has no key in the key format at `index`, or with `None` in any.
    pub fn why_no_key(&self, index: Option<usize>) -> String {
        let is_wanted = |format: usize| index.is_none_or(|index| index == format);
        let faults = (self.findings.iter())
            .filter(|(format, _, finding)| {
                is_wanted(*format) && matches!(finding, Finding::Fault(_))
            })
            .map(|(_, path, finding)| finding.describe(path));
        let (tenant, faults) = (&self.tenant, distinct(faults));
        if !faults.is_empty() {
            return format!("the tenant {tenant} has no usable key: {}", faults.join("; "));
        }
        let directories = self.directories.iter().enumerate();
        let wanted = directories.filter(|(format, _)| is_wanted(*format));
        let directories = distinct(wanted.map(|(_, directory)| directory.clone())).join(" or ");
        format!("there is no file {tenant} or {tenant}__NAME in {directories}")
    }
}

impl FileSource for CachedDirectories {
    fn read(&self, path: &Path) -> Result<Content, String> {
        FileSystem.read(path)
    }

    fn read_key_directory(
        &self,
        path: &Path,
        tenant: Option<TenantName>,
    ) -> Result<KeyFiles, String> {
        let read = || FileSystem.read_key_directory(path, tenant);
        self.0.borrow_mut().entry(path.into()).or_insert_with(read).clone()
    }
}

impl FileSource for EditedSecrets<'_> {
    fn read(&self, path: &Path) -> Result<Content, String> {
        self.files.read(path)
    }

    fn read_key_directory(
        &self,
        path: &Path,
        tenant: Option<TenantName>,
    ) -> Result<KeyFiles, String> {
        let files = self.files.read_key_directory(path, tenant)?;
        let edited = files.iter().filter_map(|file| {
            // One line ending is removed when the file is read, so one that `edit` adds is kept.
            let secret = (self.edit)(&secret_in(file)?);
            let content = Ok(Zeroizing::new([&secret[..], b"\r\n"].concat()));
            let edited = KeyFile { name: file.name.clone(), revision: file.revision, content };
            Some((file.name.clone(), Some(edited.into())))
        });
        Ok(files.with_changes(edited.collect()))
    }
}

fn secret_in(file: &KeyFile) -> Option<SecretBytes> {
    match FileKey::read(file) {
        Ok(FileKey::Secret(secret)) => Some(secret),
        _ => None,
    }
}

/// Removes repeated texts, which come from protections that read one directory in different ways.
pub fn distinct(texts: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = rustc_hash::FxHashSet::default();
    texts.filter(|text| seen.insert(text.clone())).collect()
}
