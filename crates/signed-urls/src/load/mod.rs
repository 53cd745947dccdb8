//! From a file to a checked [`Policy`]: text, then a document, then rules.

pub mod layout;
pub mod protection;
pub mod selector;
mod typos;

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use zeroize::Zeroizing;

use crate::crypto::signature::SecretBytes;
use crate::document::diagnostic::{Fault, Findings, LoadError};
use crate::document::environment::Environment;
use crate::document::tree::{Document, Spot};
use crate::document::{environment, json, pasted, place, text, yaml};
use crate::policy::Policy;

impl Policy {
    /// Loads a YAML or JSON policy.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = Source::read(path.as_ref())?;
        source.policy(&source.loader())
    }

    /// Like [`Policy::load`], with `secretEnv` read from `environment`.
    #[doc(hidden)]
    pub fn load_in(path: impl AsRef<Path>, environment: Environment) -> Result<Self, LoadError> {
        let source = Source::read(path.as_ref())?;
        source.policy(&Loader { environment, ..source.loader() })
    }

    /// Like [`Policy::load`], from bytes. `path` names the policy in messages, and the files that
    /// it names are relative to it.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = Source::parse(bytes, path.as_ref())?;
        source.policy(&source.loader())
    }
}

/// A policy that has been parsed, and not yet checked.
pub struct Source<'p> {
    path: &'p Path,
    text: Zeroizing<String>,
    document: Document,
}

impl<'p> Source<'p> {
    pub fn read(path: &'p Path) -> Result<Self, LoadError> {
        let bytes = text::read(path).map_err(|error| {
            let fault = Fault::new(0, format!("cannot be read: {}", text::cause(&error)));
            LoadError { unreadable: true, ..fault.into_error(path, "") }
        })?;
        Self::parse(&bytes, path)
    }

    fn parse(bytes: &[u8], path: &'p Path) -> Result<Self, LoadError> {
        let text = text::decode(bytes).map_err(|fault| fault.into_error(path, ""))?;
        let named_json =
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        let parsed = match text.trim_start().starts_with('{') {
            true if named_json => json::parse(&text),
            true => json::parse(&text).or_else(|_| yaml::parse(&text)),
            false if named_json && text.trim_start().starts_with('/') => {
                Err(Fault::new(1, "not valid JSON: it cannot have comments"))
            }
            false => yaml::parse(&text),
        };
        let document =
            parsed.map_err(|fault| pasted::blame(fault, &text).into_error(path, &text))?;
        Ok(Self { path, text, document })
    }

    pub fn loader(&self) -> Loader<'_> {
        Loader {
            document: &self.document,
            directory: self.path.parent().unwrap_or(Path::new("")),
            environment: environment::of_process,
            tweak: Tweak::default(),
            secrets: RefCell::default(),
            unsigned_rule_paths: RefCell::default(),
            findings: RefCell::default(),
            shared: RefCell::default(),
        }
    }

    pub fn policy(&self, loader: &Loader) -> Result<Policy, LoadError> {
        let policy = layout::read_policy(loader);
        let findings = loader.findings.take();
        let policy = policy.filter(|_| !findings.has_errors());
        let diagnostics = findings.finish(self.path, &self.text);
        match policy {
            Some(mut policy) => {
                policy.warnings = diagnostics;
                Ok(policy)
            }
            None => Err(LoadError { diagnostics, unreadable: false }),
        }
    }
}

pub type SecretEdit<'l> = &'l dyn Fn(&[u8]) -> SecretBytes;

/// A change made while reading, by which an explanation tries what the signer may have used.
#[derive(Clone, Copy, Default)]
pub struct Tweak<'l> {
    pub option: Option<(&'l str, &'l str)>,
    pub secret: Option<SecretEdit<'l>>,
}

type Shared = FxHashMap<(TypeId, String), Box<dyn Any>>;

/// The state of one reading of a document.
pub struct Loader<'l> {
    pub document: &'l Document,
    directory: &'l Path,
    pub environment: Environment,
    pub tweak: Tweak<'l>,
    /// Every secret read so far, with its line.
    pub secrets: RefCell<Vec<(u32, SecretBytes)>>,
    /// Which of `secrets` the current rule uses for tokens that do not sign its `path`.
    unsigned_rule_paths: RefCell<Vec<usize>>,
    findings: RefCell<Findings>,
    shared: RefCell<Shared>,
}

impl<'l> Loader<'l> {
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

    pub fn report(&self, is_error: bool, spot: Spot, cause: impl Display) {
        let place = place::join(&self.document.place(spot.node), spot.key);
        let colon = if place.is_empty() { "" } else { ": " };
        self.findings.borrow_mut().add(is_error, spot.line, format!("{place}{colon}{cause}"));
    }

    pub fn resolve(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// The bytes of a file that the policy names, or a message that names it.
    pub fn file(&self, name: &str) -> Result<Rc<Zeroizing<Vec<u8>>>, String> {
        self.once(name, || {
            let path = self.resolve(name);
            match text::read(&path) {
                Ok(bytes) if bytes.len() > text::LARGEST => {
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
