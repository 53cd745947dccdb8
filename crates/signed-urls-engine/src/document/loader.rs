//! One reading of a document: its findings, and the files and secrets that it names.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use zeroize::Zeroizing;

use super::diagnostic::Findings;
use super::environment::{self, Environment};
use super::options::Vocabulary;
use super::tree::{Document, Spot};
use super::{position, text};
use crate::crypto::signature::SecretBytes;

pub type SecretEdit<'l> = &'l dyn Fn(&[u8]) -> SecretBytes;

/// A change made while reading, by which an explanation tries what the signer may have used.
#[derive(Clone, Copy, Default)]
pub struct Tweak<'l> {
    pub option: Option<(&'l str, &'l str)>,
    pub secret: Option<SecretEdit<'l>>,
}

type Shared = FxHashMap<(TypeId, String), Box<dyn Any>>;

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
    findings: RefCell<Findings>,
    shared: RefCell<Shared>,
}

impl<'l> Loader<'l> {
    /// The files that `document` names are relative to `directory`.
    pub fn new(document: &'l Document, directory: &'l Path, vocabulary: Vocabulary) -> Self {
        Self {
            document,
            vocabulary,
            directory,
            environment: environment::of_process,
            tweak: Tweak::default(),
            secrets: RefCell::default(),
            variables: RefCell::default(),
            findings: RefCell::default(),
            shared: RefCell::default(),
        }
    }

    pub fn take_findings(&self) -> Findings {
        self.findings.take()
    }

    pub fn tweaked(self, tweak: Tweak<'l>) -> Self {
        Self { tweak, ..self }
    }

    pub fn error(&self, spot: Spot, cause: impl Display) {
        self.report(true, spot, cause);
    }

    pub fn has_errors(&self) -> bool {
        self.findings.borrow().has_errors()
    }

    pub fn warn(&self, spot: Spot, cause: impl Display) {
        self.report(false, spot, cause);
    }

    pub(super) fn report(&self, is_error: bool, spot: Spot, cause: impl Display) {
        let place = position::join(&self.document.place(spot.node), spot.key);
        let colon = if place.is_empty() { "" } else { ": " };
        self.findings.borrow_mut().add(is_error, spot.line, format!("{place}{colon}{cause}"));
    }

    pub(super) fn note_variable(&self, spot: Spot, name: &str, is_servers: bool) {
        let mut variables = self.variables.borrow_mut();
        if !variables.iter().any(|known| *known.name == *name && known.is_servers == is_servers) {
            let place = position::join(&self.document.place(spot.node), spot.key);
            variables.push(NamedVariable { name: name.into(), is_servers, line: spot.line, place });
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
    pub fn once<T: Any + Clone>(&self, key: &str, make: impl FnOnce() -> T) -> T {
        let key = (TypeId::of::<T>(), key.to_owned());
        let known = self.shared.borrow().get(&key).and_then(|made| made.downcast_ref().cloned());
        known.unwrap_or_else(|| {
            let made = make();
            self.shared.borrow_mut().insert(key, Box::new(made.clone()));
            made
        })
    }
}
