//! The option `keyDirectory`, which gives each tenant keys of its own.
//!
//! A protection with this option keeps no keys. It registers a [`KeyFormat`] with the loader, which
//! says how to turn a file into one of its keys, and finds the keys in the tenant of each request.
//! Protections that read the same directory in the same way share one format, and so one copy of
//! the keys.

mod file;
mod other_formats;

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

pub use self::file::{FileKey, Finding};
use super::keys::{Key, Keys};
use super::secrets::MAX_KEYS;
use crate::document::key_files::{KeyFile, KeyFiles, split_name};
use crate::document::loader::Loader;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::{INVALID_NAME_MESSAGE, Section, is_url_safe_name};
use crate::document::tree::NodeId;

pub const KEY_DIRECTORY: OptionSpec = OptionSpec::new(
    "keyDirectory",
    Kind::Text,
    "A directory with each tenant's key in the file TENANT, or its named keys in TENANT__NAME.",
);

/// Each format takes memory for each tenant, so their number is limited.
const MAX_FORMATS: usize = 32;

/// A tenant's keys in one format. Most tenants have one, which is stored inline.
pub type PreparedKeys<M> = SmallVec<[Key<M>; 1]>;

/// One way of turning a tenant's files into keys.
pub trait KeyFormat: Any + Send + Sync {
    /// Returns the usable keys in `files`, as [`PreparedKeys`] of the algorithm's type `M`.
    fn prepare(&self, files: &[Arc<KeyFile>]) -> Box<dyn Any + Send + Sync>;

    /// Reports the faults and likely mistakes in `files`, and returns true if they have a usable key.
    fn check<'f>(
        &self,
        files: &'f [Arc<KeyFile>],
        report: &mut dyn FnMut(&'f KeyFile, Finding),
    ) -> bool;

    /// Returns true if `other` makes the same keys of every file.
    fn is_same(&self, other: &dyn KeyFormat) -> bool;
}

/// A key directory, and one format in which the policy reads it.
#[derive(Clone)]
pub struct KeySource {
    pub directory: PathBuf,
    pub files: KeyFiles,
    pub format: Arc<dyn KeyFormat>,
    /// The first protection that reads the directory in this format.
    pub protection: NodeId,
    /// The line and the key path of that protection's `keyDirectory`, as a message starts with them.
    pub position: Arc<str>,
}

/// The key sources of the policy that is being loaded.
#[derive(Default)]
struct Registry {
    sources: RefCell<Vec<KeySource>>,
    /// The index of the source that a protection has asked for last.
    last_used: Cell<Option<usize>>,
}

/// Whether an algorithm's tokens always name their key.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyNames {
    Optional,
    Required,
    /// Tokens name an account, perhaps by its email address, and an account may have several keys.
    Accounts,
}

impl KeyNames {
    /// Checks a key's name. An error says what the name may contain.
    pub fn check(self, name: &str) -> Result<(), &'static str> {
        let (is_valid, message) = match self {
            Self::Accounts => (
                name.split('@').all(is_url_safe_name),
                "may hold only letters, digits and - . _ ~ @",
            ),
            _ => (is_url_safe_name(name), INVALID_NAME_MESSAGE),
        };
        is_valid.then_some(()).ok_or(message)
    }
}

/// The [`KeyFormat`] in which `prepare` makes each key, according to `settings`.
struct Format<S, F> {
    names: KeyNames,
    settings: S,
    review: ReviewFile<S>,
    prepare: F,
}

/// A function that returns an algorithm's own warning about a key.
pub type ReviewFile<S> = fn(&S, &FileKey) -> Option<&'static str>;

/// The options of a protection that affect how its keys are prepared.
pub trait Settings: PartialEq + Send + Sync + 'static {}
impl<S: PartialEq + Send + Sync + 'static> Settings for S {}

/// A function that converts the content of a key file into the form in which an algorithm uses it.
/// An error completes a message that starts with "the key".
pub trait PrepareFile<S, M>:
    Fn(&S, FileKey) -> Result<M, &'static str> + Send + Sync + 'static
{
}
impl<S, M, F> PrepareFile<S, M> for F where
    F: Fn(&S, FileKey) -> Result<M, &'static str> + Send + Sync + 'static
{
}

impl Section<'_> {
    /// Reads the option `keyDirectory`. `prepare` must capture nothing, so that its type and
    /// `settings` are enough to tell whether two protections can share their keys.
    pub fn key_directory<S: Settings, M: Send + Sync + 'static, F: PrepareFile<S, M>>(
        &self,
        names: KeyNames,
        settings: S,
        prepare: F,
    ) -> Option<Keys<M>> {
        self.key_directory_with_review(names, settings, |_, _| None, prepare)
    }

    /// Works like [`Section::key_directory`], for an algorithm that has warnings of its own.
    pub fn key_directory_with_review<
        S: Settings,
        M: Send + Sync + 'static,
        F: PrepareFile<S, M>,
    >(
        &self,
        names: KeyNames,
        settings: S,
        review: ReviewFile<S>,
        prepare: F,
    ) -> Option<Keys<M>> {
        const { assert!(size_of::<F>() == 0, "pass what the function needs in `settings`") };
        let name = self.text(&KEY_DIRECTORY)?;
        let files = self.loader.key_directory(name);
        let files = files.map_err(|cause| self.report_error(&KEY_DIRECTORY, cause)).ok()?;
        let format: Arc<dyn KeyFormat> = Arc::new(Format { names, settings, review, prepare });
        let directory = self.loader.resolve(name);
        let key_path = self.loader.document.key_path(self.node);
        let position =
            format!("{}: {key_path}.{}", self.line_of(&KEY_DIRECTORY), KEY_DIRECTORY.name).into();
        let source = KeySource { directory, files, format, protection: self.node, position };
        let registry = Registry::of(self.loader);
        let mut sources = registry.sources.borrow_mut();
        let index = sources.iter().position(|other| other.is_same(&source));
        let index = index.unwrap_or(sources.len());
        if index == MAX_FORMATS {
            let cause = format!(
                "a policy has at most {MAX_FORMATS} combinations of a key directory and a kind of key"
            );
            return self.fail(&KEY_DIRECTORY, cause);
        }
        if index == sources.len() {
            sources.push(source);
        }
        registry.last_used.set(Some(index));
        Some(Keys::per_tenant(index, Arc::clone(&sources.get(index)?.format)))
    }

    /// Returns the index of the key format of the protection whose algorithm has just been loaded,
    /// if its keys are in a directory that is being read.
    pub fn key_format(&self) -> Option<usize> {
        let is_used = self.has(&KEY_DIRECTORY) && self.loader.options.reads_secrets;
        is_used.then(|| Registry::of(self.loader).last_used.get())?
    }
}

/// Returns the sources that the protections have registered, in the order of their indexes.
pub fn take_key_sources(loader: &Loader) -> Vec<KeySource> {
    Registry::of(loader).sources.take()
}

impl Registry {
    fn of(loader: &Loader) -> Rc<Self> {
        loader.cached(KEY_DIRECTORY.name, Rc::default)
    }
}

impl KeySource {
    /// Returns the path of `file`, with its name escaped because that can contain a line break.
    pub fn path_for_message(&self, file: &KeyFile) -> String {
        let name = file.name.to_string_lossy();
        self.directory.join(name.escape_debug().to_string()).display().to_string()
    }

    /// Returns true if both read the same directory in the same format.
    pub fn is_same(&self, other: &Self) -> bool {
        self.directory == other.directory && self.format.is_same(&*other.format)
    }
}

impl<S: Settings, M, F: Fn(&S, FileKey) -> Result<M, &'static str>> Format<S, F> {
    /// Returns the usable keys in `files`, from the last in sort order to the first.
    fn read<'f>(
        &self,
        files: &'f [Arc<KeyFile>],
        report: &mut dyn FnMut(&'f KeyFile, Finding),
    ) -> PreparedKeys<M> {
        let mut keys = PreparedKeys::new();
        for file in files.iter().rev() {
            match self
                .read_file(file, keys.len(), |warning| report(file, Finding::Warning(warning)))
            {
                Ok(key) => keys.push(key),
                Err(cause) => report(file, Finding::Fault(cause)),
            }
        }
        keys
    }

    fn read_file(
        &self,
        file: &KeyFile,
        keys_so_far: usize,
        mut warn: impl FnMut(&'static str),
    ) -> Result<Key<M>, String> {
        let name = file::key_name(split_name(&file.name), self.names, &mut warn)?;
        if name.is_none() && self.names != KeyNames::Optional {
            return Err(
                "this algorithm's tokens name their key, so name the file TENANT__NAME".into()
            );
        }
        if keys_so_far == MAX_KEYS {
            return Err(format!("the tenant has {MAX_KEYS} keys that come later in sort order"));
        }
        let key = FileKey::read(file)?;
        let warning = key.warning().or_else(|| (self.review)(&self.settings, &key));
        let material =
            (self.prepare)(&self.settings, key).map_err(|cause| format!("the key {cause}"))?;
        warning.map(warn);
        Ok(Key { name: name.map(Into::into), material })
    }
}

impl<S: Settings, M: Send + Sync + 'static, F> KeyFormat for Format<S, F>
where
    F: Fn(&S, FileKey) -> Result<M, &'static str> + Send + Sync + 'static,
{
    fn prepare(&self, files: &[Arc<KeyFile>]) -> Box<dyn Any + Send + Sync> {
        Box::new(self.read(files, &mut |_, _| {}))
    }

    fn check<'f>(
        &self,
        files: &'f [Arc<KeyFile>],
        report: &mut dyn FnMut(&'f KeyFile, Finding),
    ) -> bool {
        !self.read(files, report).is_empty()
    }

    fn is_same(&self, other: &dyn KeyFormat) -> bool {
        let other = (other as &dyn Any).downcast_ref::<Self>();
        other.is_some_and(|other| (other.names, &other.settings) == (self.names, &self.settings))
    }
}
