//! Explains why a request has no tenant, or why its tenant has no key.

use super::tenant_files::TenantFiles;
use crate::document::key_files::{list, split_name};
use crate::policy::Policy;
use crate::policy::route::Route;
use crate::policy::tenants::TENANT;
use crate::wire::request::Request;
use crate::wire::tenant::TenantName;

/// Returns what the user can do about it, if `policy` denies `request` because of its tenant.
pub fn tenant_advice(policy: &Policy, request: &dyn Request) -> Option<String> {
    advice_for_route(policy, &policy.route(request), request)
}

/// Works like [`tenant_advice`], for a request whose route is known.
pub fn advice_for_route<'a>(
    policy: &'a Policy,
    route: &Route<'a>,
    request: &'a dyn Request,
) -> Option<String> {
    let tenants = policy.tenants.as_ref().filter(|_| route.tenant(request).is_err())?;
    let option = &tenants.option;
    Some(match tenants.name_in(request, &route.url).unwrap_or_default() {
        b"" => format!(
            "the policy takes its tenant from {option}, which this URL does not tell; give \
            --tenant NAME{}",
            variable_flags(policy)
        ),
        name => match TenantName::parse(name) {
            Ok(name) => TenantFiles::of(policy, Some(name)).why_no_key(None),
            Err(cause) => format!("the policy takes its tenant from {option}, and {cause}"),
        },
    })
}

/// Returns the valid name that the request gives for its tenant, even if that has no key.
pub fn name_of<'a>(policy: &'a Policy, request: &'a dyn Request) -> Option<TenantName<'a>> {
    let name = policy.tenants.as_ref()?.name_in(request, &policy.route(request).url);
    TenantName::parse(name.ok()?).ok()
}

/// Returns true if the policy has key directories, and none has a file for `tenant`. No file is
/// opened, and a directory that cannot be listed is assumed to have one.
pub fn lacks_key_file(policy: &Policy, tenant: TenantName) -> bool {
    let directories = policy.tenants.as_ref().map_or(&[][..], |tenants| &tenants.directories);
    !directories.is_empty()
        && directories.iter().all(|directory| {
            list(directory)
                .is_ok_and(|names| names.iter().all(|name| split_name(name).0 != tenant.as_bytes()))
        })
}

/// Returns the end of a sentence that offers `--var` for the option's variables, if it has any.
fn variable_flags(policy: &Policy) -> String {
    let own = (policy.variables.iter())
        .filter(|variable| variable.is_from_server && variable.key_path == TENANT.name);
    let flags: String = own.map(|variable| format!(" --var {}=VALUE", variable.name)).collect();
    if flags.is_empty() { flags } else { format!(", or{flags}") }
}
