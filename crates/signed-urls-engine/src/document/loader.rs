//! One reading of a document: its findings, and the files and secrets that it names.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use zeroize::Zeroizing;

use super::diagnostic::DiagnosticSet;
use super::environment::{self, Environment};
use super::options::Vocabulary;
use super::tree::{Document, Position};
use super::{key_path, text};
use crate::crypto::signature::SecretBytes;

pub type SecretTransform<'l> = &'l dyn Fn(&[u8]) -> SecretBytes;

/// A change made while reading, by which an explanation tries what the signer may have used.
#[derive(Clone, Copy, Default)]
pub struct Tweak<'l> {
    pub option: Option<(&'l str, &'l str)>,
    pub secret: Option<SecretTransform<'l>>,
}

type Cache = FxHashMap<(TypeId, String), Box<dyn Any>>;

/// A variable that a document names, whose meaning depends on the server's configuration.
pub struct NamedVariable {
    /// In lower case.
    pub name: Box<str>,
    /// It is asked of the server. Otherwise it is ours, and hides any of the server's by its name.
    pub is_servers: bool,
    /// The line where it first stands.
    pub line: u32,
    /// The option that it first stands in.
    pub place: String,
}

/// The state of one reading of a document.
pub struct Loader<'l> {
    pub document: &'l Document,
    pub vocabulary: Vocabulary,
    directory: &'l Path,
    pub environment: Environment,
    pub tweak: Tweak<'l>,
    /// Every secret read so far, with its line.
    pub secrets: RefCell<Vec<(u32, SecretBytes)>>,
    /// Each of them once.
    pub variables: RefCell<Vec<NamedVariable>>,
    diagnostics: RefCell<DiagnosticSet>,
    cache: RefCell<Cache>,
}

impl<'l> Loader<'l> {
    /// The files that `document` names are relative to `directory`.
    pub fn new(document: &'l Document, directory: &'l Path, vocabulary: Vocabulary) -> Self {
        Self {
            document,
            vocabulary,
            directory,
            environment: environment::from_process,
            tweak: Tweak::default(),
            secrets: RefCell::default(),
            variables: RefCell::default(),
            diagnostics: RefCell::default(),
            cache: RefCell::default(),
        }
    }

    pub fn take_diagnostics(&self) -> DiagnosticSet {
        self.diagnostics.take()
    }

    pub fn tweaked(self, tweak: Tweak<'l>) -> Self {
        Self { tweak, ..self }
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

    pub(super) fn note_variable(&self, position: Position, name: &str, is_servers: bool) {
        let mut variables = self.variables.borrow_mut();
        if !variables.iter().any(|known| *known.name == *name && known.is_servers == is_servers) {
            let place = key_path::join(&self.document.key_path(position.node), position.key);
            variables.push(NamedVariable {
                name: name.into(),
                is_servers,
                line: position.line,
                place,
            });
        }
    }

    pub fn resolve(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// The bytes of a file that the policy names, or a message that names it.
    pub fn file(&self, name: &str) -> Result<Rc<Zeroizing<Vec<u8>>>, String> {
        self.once(name, || {
            let path = self.resolve(name);
            match text::read(&path) {
                Ok(bytes) if bytes.len() > text::MAX_FILE_SIZE => {
                    Err(format!("{}: {}", path.display(), text::TOO_LARGE))
                }
                Ok(bytes) => Ok(Rc::new(bytes)),
                Err(error) => {
                    Err(format!("cannot read {}: {}", path.display(), text::cause(&error)))
                }
            }
        })
    }

    /// Makes one `T` for each `key`, however many rules ask for it.
    pub fn once<T: Any + Clone>(&self, key: &str, create: impl FnOnce() -> T) -> T {
        let key = (TypeId::of::<T>(), key.to_owned());
        let cached = self.cache.borrow().get(&key).and_then(|value| value.downcast_ref().cloned());
        cached.unwrap_or_else(|| {
            let value = create();
            self.cache.borrow_mut().insert(key, Box::new(value.clone()));
            value
        })
    }
}
