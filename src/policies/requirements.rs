//! What a new version of a watched policy must agree with: the parts of the configuration that only
//! a reload can change.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use signed_urls_engine::revocation::Revocations;
use signed_urls_engine::{NamedVariable, Policy};

use crate::counts::NEEDS_STATE_FILE;
use crate::nginx::VariableNames;

/// What the running configuration provides for one policy, and expects of it.
pub struct Requirements {
    /// The policy's revocation list, and its table.
    pub revocations: Option<(PathBuf, Arc<Revocations>)>,
    /// The policy's buckets that `signed_urls_bucket` names.
    pub buckets: Vec<Box<str>>,
    /// Whether the policy has `tenant`, or None if nginx.conf does not use `$signed_urls_tenant`.
    pub has_tenant: Option<bool>,
    /// True if `signed_urls_zone` names a state file.
    pub has_state_file: bool,
    /// The credentials files that the workers follow.
    pub credentials_files: Vec<PathBuf>,
    /// The variables that a policy can read without a reload.
    pub variables: Arc<VariableNames>,
}

impl Requirements {
    /// Checks a new version of the policy at `path`, and gives it its revocation list.
    pub fn apply(&self, path: &Path, policy: &Policy) -> Result<(), String> {
        let fail = |key: &str, cause: &str| Err(format!("{}: {key}: {cause}", path.display()));
        if policy.revocations_file() != self.revocations.as_ref().map(|(file, _)| file.as_path()) {
            return fail(
                "revocations",
                "only a reload can add, remove or replace a revocation list",
            );
        }
        // With an empty variable, `root /srv/$signed_urls_tenant` would serve every tenant's files.
        if self.has_tenant.is_some_and(|had| had != policy.tenant_option().is_some()) {
            return fail(
                "tenant",
                "nginx.conf uses $signed_urls_tenant, so only a reload can add or remove this",
            );
        }
        if policy.has_max_uses() && !self.has_state_file {
            return Err(format!("{}: {NEEDS_STATE_FILE}", path.display()));
        }
        for name in &self.buckets {
            let key = format!("buckets.{name}");
            let Some(bucket) = policy.buckets().get(name) else {
                return fail(
                    &key,
                    "\"signed_urls_bucket\" names this bucket, so only a reload can remove it",
                );
            };
            if bucket.credentials_file().is_some_and(|file| {
                !self.credentials_files.iter().any(|known| known.as_os_str() == file)
            }) {
                return fail(&key, "only a reload can add a credentialsFile");
            }
        }
        let is_unknown = |variable: &&NamedVariable| {
            variable.is_from_server && !self.variables.contains(&variable.name)
        };
        if let Some(NamedVariable { name, line, key_path, .. }) =
            policy.variables().iter().find(is_unknown)
        {
            return Err(format!(
                "{}:{line}: {key_path}: nginx knows no variable ${name}, or needs a reload to read it",
                path.display()
            ));
        }
        self.revocations.iter().for_each(|(_, table)| policy.set_revocations(Arc::clone(table)));
        Ok(())
    }
}
