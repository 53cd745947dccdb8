//! Loads a policy for `signed-urls check`, and compares it with an older version.

use std::path::Path;

use super::compare::OldPolicy;
use crate::document::diagnostic::{Diagnostic, LoadError};
use crate::document::source::ParsedPolicyFile;
use crate::load::{self, VOCABULARY};

/// What [`check`] has found.
pub struct Checked {
    /// The policy's errors and warnings, and then a warning for each change since the old policy.
    pub diagnostics: Vec<Diagnostic>,
    /// The errors of the old policy, if they have prevented the comparison.
    pub old_error: Option<LoadError>,
}

/// Checks the policy at `path`, and compares it with `old` if it is valid. Secrets and lists are read
/// only if `reads_secrets` is true. An error means that the file cannot be read.
pub fn check(
    path: &Path,
    reads_secrets: bool,
    old: Option<&OldPolicy>,
) -> Result<Checked, LoadError> {
    let invalid = |error: LoadError| match error.is_unreadable() {
        true => Err(error),
        false => Ok(Checked { diagnostics: error.diagnostics, old_error: None }),
    };
    let mut source = match ParsedPolicyFile::read(path, VOCABULARY) {
        Ok(source) => source,
        Err(error) => return invalid(error),
    };
    source.options.reads_secrets = reads_secrets;
    source.options.reads_lists = reads_secrets;
    let loader = source.loader();
    let policy = match load::policy(&source, &loader, None) {
        Ok(policy) => policy,
        Err(error) => return invalid(error),
    };
    let mut checked = Checked { diagnostics: policy.warnings.to_vec(), old_error: None };
    match old.map(|old| old.compare(path, &source, &loader, policy)) {
        Some(Ok(changes)) => checked.diagnostics.extend(changes),
        Some(Err(error)) => checked.old_error = Some(error),
        None => {}
    }
    Ok(checked)
}
