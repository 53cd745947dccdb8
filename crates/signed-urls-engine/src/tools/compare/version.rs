//! One of the two versions of a policy that are compared.

use crate::document::loader::Loader;
use crate::policy::Policy;

/// Says whether a secret was really read, given the name and the value of its option.
pub type IsRead<'l> = &'l dyn Fn(&str, &str) -> bool;

/// A policy, with the loader that read it.
pub struct Version<'l> {
    /// The policy without its tenants, so that it judges a request without a link as it would for
    /// any known tenant.
    pub policy: Policy,
    pub loader: &'l Loader<'l>,
    /// The option `tenant`, as it is written.
    pub tenant: Option<Box<str>>,
    pub is_read: IsRead<'l>,
}

impl<'l> Version<'l> {
    pub fn new(mut policy: Policy, loader: &'l Loader<'l>, is_read: IsRead<'l>) -> Self {
        let tenant = policy.tenants.take().map(|tenants| tenants.option);
        Self { policy, loader, tenant, is_read }
    }
}
