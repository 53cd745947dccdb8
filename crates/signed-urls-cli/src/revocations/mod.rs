//! The commands that write a policy's list of revocations.

mod arguments;
mod clock;
mod creation;
mod list;
mod platform;
mod reader;
mod revoke;
mod stream;
mod sync;
mod text_format;
mod tracked_list;

use std::error::Error;
use std::path::{Path, PathBuf};

use signed_urls_engine::Policy;
use signed_urls_engine::revocation::Revocations;

pub use self::arguments::{Revoke, SyncArguments};
pub use self::revoke::run as revoke;
pub use self::sync::run as sync;

/// Whether a command has signatures to check.
enum Secrets {
    Needed,
    Unused,
}

/// The policy, and the path of its list. The list is not read: it may be long, or not there yet.
fn load_policy(config: &Path, secrets: Secrets) -> Result<(Policy, PathBuf), Box<dyn Error>> {
    let policy = match secrets {
        Secrets::Needed => Policy::load_in(config, None)?,
        Secrets::Unused => Policy::load_in(config, Some(env_or_random_secret))?,
    };
    policy.set_revocations(Revocations::none().into());
    let list = policy.revocations_file().map(Path::to_owned).ok_or_else(|| {
        format!("{} names no list; add \"revocations: FILE\" at its top level", config.display())
    })?;
    Ok((policy, list))
}

/// Neither `sudo` nor a service has nginx's environment, which `secretEnv` reads.
fn env_or_random_secret(name: &str) -> Option<Vec<u8>> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty());
    value.map(|value| value.into_encoded_bytes()).or_else(|| Some(crate::keygen().ok()?.into()))
}
