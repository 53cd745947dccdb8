//! Loads the old version of a policy, which is often a copy far from the files that it names.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::version::Version;
use crate::document::diagnostic::LoadError;
use crate::document::environment;
use crate::document::files::{Content, FileSource, FileSystem};
use crate::document::key_files::KeyFiles;
use crate::document::source::ParsedPolicyFile;
use crate::load::{self, VOCABULARY};
use crate::token::secrets::SECRET_ENV;
use crate::wire::tenant::TenantName;

/// Takes the place of a secret that cannot be read. Every algorithm accepts it, and it is never
/// compared.
const PLACEHOLDER: &str = "5f0c1d9a7be2436c88a01f37c4e96b025f0c1d9a7be2436c88a01f37c4e96b02";

/// An older version of a policy, to compare others with. It is read once, so it may be a pipe.
pub struct OldPolicy<'p> {
    pub(super) path: &'p Path,
    pub(super) source: ParsedPolicyFile<'p>,
}

/// The files that the old policy names: those beside it, or else those beside the new policy.
struct OldFiles<'p> {
    old_path: &'p Path,
    new_path: &'p Path,
    /// True if a file that cannot be read is taken for a secret, and gives [`PLACEHOLDER`].
    has_placeholders: bool,
}

impl<'p> OldPolicy<'p> {
    /// Reads and parses the file. Its options are checked when a policy is compared with it.
    pub fn read(path: &'p Path) -> Result<Self, LoadError> {
        Ok(Self { path, source: ParsedPolicyFile::read(path, VOCABULARY)? })
    }

    /// Loads the policy for a comparison with the one at `new_path`, and passes it to `compare`. If
    /// `reads_secrets` is true, it has those of its secrets that can be read.
    pub(super) fn with_version<T>(
        &self,
        new_path: &Path,
        reads_secrets: bool,
        compare: impl FnOnce(&Version) -> T,
    ) -> Result<T, LoadError> {
        let files = OldFiles { old_path: self.path, new_path, has_placeholders: reads_secrets };
        let mut loader = self.source.loader();
        loader.files = &files;
        loader.options.reads_secrets = reads_secrets;
        loader.options.reads_lists = false;
        loader.options.environment = variable_or_placeholder;
        let policy = match load::policy(&self.source, &loader, None) {
            Ok(policy) => policy,
            // Either a secret is faulty, which does not matter, or the next error is the real one.
            Err(_) if reads_secrets => return self.with_version(new_path, false, compare),
            Err(error) => return Err(error),
        };
        let is_placeholder = |content: Content| **content == *PLACEHOLDER.as_bytes();
        let is_read = |option: &str, value: &str| match option {
            _ if !reads_secrets => false,
            _ if option == SECRET_ENV.name => {
                variable_or_placeholder(value) != Some(PLACEHOLDER.into())
            }
            _ => loader.file(value).is_ok_and(|content| !is_placeholder(content)),
        };
        let version = Version::new(policy, &loader, &is_read);
        Ok(compare(&version))
    }
}

fn variable_or_placeholder(name: &str) -> Option<Vec<u8>> {
    environment::from_process(name)
        .filter(|value| !value.is_empty())
        .or_else(|| Some(PLACEHOLDER.into()))
}

impl OldFiles<'_> {
    /// Returns where to read the file that would be at `path`, beside the old policy.
    fn locate(&self, path: &Path) -> PathBuf {
        let directory = self.old_path.parent().unwrap_or(Path::new(""));
        // Whatever is beside `/dev/stdin` or `/dev/fd/63` is not a file of the policy.
        let is_descriptor =
            ["/dev", "/dev/fd", "/proc/self/fd"].map(Path::new).contains(&directory);
        match path.strip_prefix(directory) {
            Ok(name) if is_descriptor || !path.exists() => self.new_path.with_file_name(name),
            _ => path.into(),
        }
    }
}

impl FileSource for OldFiles<'_> {
    fn read(&self, path: &Path) -> Result<Content, String> {
        match FileSystem.read(&self.locate(path)) {
            Err(_) if self.has_placeholders => Ok(Arc::new(Zeroizing::new(PLACEHOLDER.into()))),
            result => result,
        }
    }

    /// Tenants' keys are not part of a policy, and are not compared.
    fn read_key_directory(&self, _: &Path, _: Option<TenantName>) -> Result<KeyFiles, String> {
        Ok(KeyFiles::default())
    }
}
