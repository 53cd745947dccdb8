//! Builds a validated [`Policy`] from a parsed document: its layout, its rules and their
//! protections.

pub mod bucket;
pub mod layout;
pub mod protection;
pub mod selector;
pub mod tenants;
mod typos;

use std::path::Path;

use crate::algorithms;
use crate::document::diagnostic::LoadError;
use crate::document::loader::{LoadOptions, Loader};
use crate::document::options::Vocabulary;
use crate::document::source::ParsedPolicyFile;
use crate::policy::Policy;

/// Every option that a policy can have, for use in error messages.
pub const VOCABULARY: Vocabulary = Vocabulary {
    options: || Box::new(layout::known_options()),
    algorithms_with_option: algorithms::algorithms_with_option,
};

impl Policy {
    /// Loads a YAML or JSON policy. Its revocation list is read once, during this call.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        Self::load_with(path, &LoadOptions::default())
    }

    /// Works like [`Policy::load`], but reads only what `options` ask for.
    pub fn load_with(path: impl AsRef<Path>, options: &LoadOptions) -> Result<Self, LoadError> {
        let mut source = ParsedPolicyFile::read(path.as_ref(), VOCABULARY)?;
        source.options = *options;
        policy(&source, &source.loader(), None)
    }

    /// Works like [`Policy::load`], but parses `bytes`. `path` identifies the policy in messages,
    /// and file names in the policy are resolved relative to its directory.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = ParsedPolicyFile::parse(bytes, path.as_ref(), VOCABULARY)?;
        policy(&source, &source.loader(), None)
    }
}

/// Builds the policy in `source`. `loader` must come from [`ParsedPolicyFile::loader`] on the same
/// source. The key files that the `previous` version of the policy has too are not checked again.
pub fn policy(
    source: &ParsedPolicyFile,
    loader: &Loader,
    previous: Option<&Policy>,
) -> Result<Policy, LoadError> {
    let (mut policy, warnings) = source.finish(loader, layout::read_policy(loader, previous))?;
    policy.warnings = warnings.into();
    policy.variables = loader.variables.take().into();
    Ok(policy)
}
