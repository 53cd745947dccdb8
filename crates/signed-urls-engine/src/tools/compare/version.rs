//! One of the two versions of a policy that are compared.

use crate::document::loader::Loader;
use crate::policy::Policy;
use crate::policy::tenants::NameSource;

/// Says whether a secret was really read, given the name and the value of its option.
pub type IsRead<'l> = &'l dyn Fn(&str, &str) -> bool;

/// A policy, with the loader that read it.
pub struct Version<'l> {
    /// The policy without its tenants, so that it judges a request without a link as it would for
    /// any known tenant.
    pub policy: Policy,
    pub loader: &'l Loader<'l>,
    /// Where the policy's `tenant` comes from.
    pub tenant: Option<NameSource>,
    pub has_key_directory: bool,
    pub is_read: IsRead<'l>,
}

impl<'l> Version<'l> {
    pub fn new(mut policy: Policy, loader: &'l Loader<'l>, is_read: IsRead<'l>) -> Self {
        let tenants = policy.tenants.take();
        let has_key_directory =
            tenants.as_ref().is_some_and(|tenants| !tenants.directories.is_empty());
        Self {
            policy,
            loader,
            tenant: tenants.map(|tenants| tenants.name),
            has_key_directory,
            is_read,
        }
    }
}
