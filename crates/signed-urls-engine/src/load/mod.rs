//! Builds a validated [`Policy`] from a parsed document: its layout, its rules and their
//! protections.

pub mod bucket;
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
use crate::document::source::ParsedPolicyFile;
use crate::policy::Policy;

/// Every option that a policy can have, for use in error messages.
pub const VOCABULARY: Vocabulary = Vocabulary {
    options: || Box::new(layout::known_options()),
    algorithms_with_option: algorithms::algorithms_with_option,
};

/// Whether loading a policy also reads the revocation list that `revocations` names.
#[derive(Clone, Copy, PartialEq)]
pub enum RevocationLoading {
    Read,
    Skip,
}

impl Policy {
    /// Loads a YAML or JSON policy. Its revocation list is read once, during this call.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = ParsedPolicyFile::read(path.as_ref(), VOCABULARY)?;
        policy(&source, &source.loader(), RevocationLoading::Read)
    }

    /// Works like [`Policy::load`], but does not read the revocation list, which the caller
    /// supplies with [`Policy::set_revocations`]. `secretEnv` is looked up in `environment`, if one
    /// is given.
    pub fn load_without_revocations(
        path: impl AsRef<Path>,
        environment: Option<Environment>,
    ) -> Result<Self, LoadError> {
        let source = ParsedPolicyFile::read(path.as_ref(), VOCABULARY)?;
        let mut loader = source.loader();
        loader.environment = environment.unwrap_or(loader.environment);
        policy(&source, &loader, RevocationLoading::Skip)
    }

    /// Works like [`Policy::load`], but parses `bytes`. `path` identifies the policy in messages,
    /// and file names in the policy are resolved relative to its directory.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let source = ParsedPolicyFile::parse(bytes, path.as_ref(), VOCABULARY)?;
        policy(&source, &source.loader(), RevocationLoading::Read)
    }
}

/// Builds the policy in `source`. `loader` must come from [`ParsedPolicyFile::loader`] on the same source.
pub fn policy(
    source: &ParsedPolicyFile,
    loader: &Loader,
    lists: RevocationLoading,
) -> Result<Policy, LoadError> {
    let (mut policy, warnings) = source.finish(loader, layout::read_policy(loader, lists))?;
    policy.warnings = warnings;
    policy.variables = loader.variables.take();
    Ok(policy)
}
