//! From a document to a checked [`Policy`]: its layout, rules and chains.

pub mod layout;
pub mod protection;
pub mod selector;
mod typos;

use std::path::Path;

use crate::algorithms;
use crate::document::diagnostic::LoadError;
use crate::document::environment::Environment;
use crate::document::loader::Loader;
use crate::document::options::Vocabulary;
use crate::document::source::Source;
use crate::policy::Policy;

pub const VOCABULARY: Vocabulary = Vocabulary {
    options: || Box::new(layout::known_options()),
    algorithms_with_option: algorithms::taking,
};

/// What becomes of the file that `revocations` names.
#[derive(Clone, Copy, PartialEq)]
pub enum Lists {
    Read,
    Leave,
}

impl Policy {
    /// Loads a YAML or JSON policy. Its `revocations` are read now, and not again.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = Source::read(path.as_ref(), VOCABULARY)?;
        policy(&source, &source.loader(), Lists::Read)
    }

    /// Like [`Policy::load`], but it leaves the list to [`Policy::set_revocations`]. `secretEnv`
    /// is read from `environment`, if that is given.
    pub fn load_in(
        path: impl AsRef<Path>,
        environment: Option<Environment>,
    ) -> Result<Self, LoadError> {
        let source = Source::read(path.as_ref(), VOCABULARY)?;
        let mut loader = source.loader();
        loader.environment = environment.unwrap_or(loader.environment);
        policy(&source, &loader, Lists::Leave)
    }

    /// Like [`Policy::load`], from bytes. `path` names the policy in messages, and the files that
    /// it names are relative to it.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = Source::parse(bytes, path.as_ref(), VOCABULARY)?;
        policy(&source, &source.loader(), Lists::Read)
    }
}

/// Reads `source` with one of its loaders.
pub fn policy(source: &Source, loader: &Loader, lists: Lists) -> Result<Policy, LoadError> {
    let (mut policy, warnings) = source.finish(loader, layout::read_policy(loader, lists))?;
    policy.warnings = warnings;
    policy.variables = loader.variables.take();
    Ok(policy)
}
