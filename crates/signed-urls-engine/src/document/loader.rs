//! The state kept while a policy is loaded: its diagnostics, and the files, secrets and variables
//! that it refers to.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use super::diagnostic::DiagnosticSet;
use super::environment::{self, Environment};
use super::files::{Content, FileSource, FileSystem};
use super::key_files::KeyFiles;
use super::options::Vocabulary;
use super::tree::{Document, Position};
use super::{key_path, text};
use crate::crypto::signature::SecretBytes;
use crate::wire::tenant::TenantName;

/// What loading a policy reads apart from the policy itself. By default it reads everything.
#[derive(Clone, Copy)]
pub struct LoadOptions<'o> {
    /// Where `secretEnv` is looked up.
    pub environment: Environment,
    /// If this is false, each `secretFile` and `secretEnv` gets a placeholder, and no key directory
    /// is read. Anyone can compute the placeholders, so such a policy must not protect anything.
    pub reads_secrets: bool,
    /// If this is false, neither the revocation list nor any `credentialsFile` is read. The caller
    /// supplies the list with `Policy::set_revocations`.
    pub reads_lists: bool,
    /// The tenant of every request, in place of the value of the policy's variables. Only that
    /// tenant's key files are read.
    pub tenant: Option<TenantName<'o>>,
}

impl Default for LoadOptions<'_> {
    fn default() -> Self {
        Self {
            environment: environment::from_process,
            reads_secrets: true,
            reads_lists: true,
            tenant: None,
        }
    }
}

/// A function that returns the secret to use instead of the one in the policy.
pub type SecretTransform<'l> = &'l dyn Fn(&[u8]) -> SecretBytes;

/// Overrides that are applied while a policy is loaded. The diagnostic tools use them to test
/// whether the signer used a different option value or secret.
#[derive(Clone, Copy, Default)]
pub struct Overrides<'l> {
    /// The name of an option, and the value to use for it.
    pub option: Option<(&'l str, &'l str)>,
    pub secret: Option<SecretTransform<'l>>,
}

type Cache = FxHashMap<(TypeId, String), Box<dyn Any>>;

/// A variable that a policy refers to. The server checks each one against its own configuration.
pub struct NamedVariable {
    /// The variable's name, in lower case.
    pub name: Box<str>,
    /// True if the server supplies the value. Otherwise the engine does, and the variable shadows
    /// any server variable of the same name.
    pub is_from_server: bool,
    /// The line on which the variable is first used.
    pub line: u32,
    /// The key path of the option in which the variable is first used.
    pub key_path: String,
}

/// The state kept while one document is loaded.
pub struct Loader<'l> {
    pub document: &'l Document,
    pub vocabulary: Vocabulary,
    directory: &'l Path,
    pub options: LoadOptions<'l>,
    pub files: &'l dyn FileSource,
    pub overrides: Overrides<'l>,
    /// Every secret read so far, with its line number.
    pub secrets: RefCell<Vec<(u32, SecretBytes)>>,
    /// The variables that the policy refers to, without duplicates.
    pub variables: RefCell<Vec<NamedVariable>>,
    diagnostics: RefCell<DiagnosticSet>,
    cache: RefCell<Cache>,
}

impl<'l> Loader<'l> {
    /// Creates a loader that resolves the file names in `document` relative to `directory`.
    pub fn new(document: &'l Document, directory: &'l Path, vocabulary: Vocabulary) -> Self {
        Self {
            document,
            vocabulary,
            directory,
            options: LoadOptions::default(),
            files: &FileSystem,
            overrides: Overrides::default(),
            secrets: RefCell::default(),
            variables: RefCell::default(),
            diagnostics: RefCell::default(),
            cache: RefCell::default(),
        }
    }

    pub fn take_diagnostics(&self) -> DiagnosticSet {
        self.diagnostics.take()
    }

    #[cfg(feature = "tools")]
    pub fn with_overrides(self, overrides: Overrides<'l>) -> Self {
        Self { overrides, ..self }
    }

    pub fn error(&self, position: Position, cause: impl Display) {
        self.report(true, position, cause);
    }

    pub fn has_errors(&self) -> bool {
        self.diagnostics.borrow().has_errors()
    }

    pub fn warn(&self, position: Position, cause: impl Display) {
        self.report(false, position, cause);
    }

    pub(super) fn report(&self, is_error: bool, position: Position, cause: impl Display) {
        let path = key_path::join(&self.document.key_path(position.node), position.key);
        let colon = if path.is_empty() { "" } else { ": " };
        self.diagnostics.borrow_mut().add(is_error, position.line, format!("{path}{colon}{cause}"));
    }

    pub(super) fn record_variable(&self, position: Position, name: &str, is_from_server: bool) {
        let mut variables = self.variables.borrow_mut();
        if !variables
            .iter()
            .any(|known| *known.name == *name && known.is_from_server == is_from_server)
        {
            let place = key_path::join(&self.document.key_path(position.node), position.key);
            variables.push(NamedVariable {
                name: name.into(),
                is_from_server,
                line: position.line,
                key_path: place,
            });
        }
    }

    /// Returns the path of the file `name`, resolved relative to the policy's directory.
    pub fn resolve(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// Returns the content of a file that the policy names, or an error message that includes the
    /// file's path. Each file is read only once.
    pub fn file(&self, name: &str) -> Result<Content, String> {
        self.cached(name, || {
            let path = self.resolve(name);
            match self.files.read(&path) {
                Ok(bytes) if bytes.len() > text::MAX_FILE_SIZE => {
                    Err(format!("{}: {}", path.display(), text::TOO_LARGE))
                }
                Ok(bytes) => Ok(bytes),
                Err(cause) => Err(format!("cannot read {}: {cause}", path.display())),
            }
        })
    }

    /// Returns the files of a key directory that the policy names, or an error message that includes
    /// its path. Each directory is read only once.
    pub fn key_directory(&self, name: &str) -> Result<KeyFiles, String> {
        self.cached(name, || {
            let path = self.resolve(name);
            if !self.options.reads_secrets {
                return Ok(KeyFiles::default());
            }
            let files = self.files.read_key_directory(&path, self.options.tenant);
            files.map_err(|cause| format!("cannot use {}: {cause}", path.display()))
        })
    }

    /// Returns the `T` cached under `key`, and calls `create` if there is none yet. Rules that use
    /// the same file or public key thus share one copy.
    pub fn cached<T: Any + Clone>(&self, key: &str, create: impl FnOnce() -> T) -> T {
        let key = (TypeId::of::<T>(), key.to_owned());
        let cached = self.cache.borrow().get(&key).and_then(|value| value.downcast_ref().cloned());
        cached.unwrap_or_else(|| {
            let value = create();
            self.cache.borrow_mut().insert(key, Box::new(value.clone()));
            value
        })
    }
}
