//! The `revoke`, `unrevoke` and `sync` commands, which write to a policy's revocation list.

mod age;
mod arguments;
mod clock;
mod creation;
mod list;
mod platform;
mod reader;
mod record;
mod replay;
mod revoke;
mod selection;
mod stream;
mod sync;
mod text_format;
mod tracked_list;
mod unrevoke;

use std::error::Error;
use std::path::{Path, PathBuf};

use signed_urls_engine::revocation::Revocations;
use signed_urls_engine::{LoadOptions, Policy, TenantName};

pub use self::arguments::{Revoke, Selection};
pub use self::revoke::run as revoke;
pub use self::sync::run as sync;
pub use self::unrevoke::run as unrevoke;

/// Whether a command needs the policy's real secrets, which it does only to verify signatures.
enum Secrets {
    Needed,
    Unused,
}

/// Returns the path of the list that the policy at `config` names, if it names one.
pub fn list_path(config: &Path) -> Result<Option<PathBuf>, Box<dyn Error>> {
    Ok(load_policy(config, Secrets::Unused, None)?.revocations_file().map(Path::to_owned))
}

/// Returns the error for a policy that lacks the list which a command needs.
pub fn no_list_error(config: &Path) -> String {
    format!("{} names no list; add \"revocations: FILE\" at its top level", config.display())
}

/// Loads the policy. Its list is not read, because it may be long or may not exist yet.
fn load_policy(
    config: &Path,
    secrets: Secrets,
    tenant: Option<TenantName>,
) -> Result<Policy, Box<dyn Error>> {
    let reads_secrets = matches!(secrets, Secrets::Needed);
    let options =
        LoadOptions { reads_secrets, reads_lists: false, tenant, ..LoadOptions::default() };
    let policy = Policy::load_with(config, &options)?;
    policy.set_revocations(Revocations::none().into());
    Ok(policy)
}
