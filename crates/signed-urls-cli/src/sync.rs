//! `signed-urls sync`, which shares revocations and counts with other machines.
//!
//! Each of the two has a thread and a connection of its own, so that neither delays the other.

use std::path::PathBuf;
use std::{panic, process, thread};

use clap::Args;

use crate::server::Server;
use crate::{CommandResult, EXIT_ERROR, counts, revocations};

#[derive(Args)]
pub struct SyncArguments {
    /// The YAML or JSON policy, whose list of revocations is kept up to date
    #[arg(long, value_name = "POLICY", required_unless_present = "state")]
    config: Option<PathBuf>,
    /// The state file of signed_urls_zone, whose counts are shared
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// A redis://, rediss:// or unix:// URL [default: $SIGNED_URLS_REDIS]
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
}

pub fn run(arguments: &SyncArguments) -> CommandResult {
    let server = Server::from_flag_or_env(arguments.redis.as_deref())?;
    let server = &server.ok_or("give --redis URL, or set SIGNED_URLS_REDIS")?;
    let list = arguments.config.as_deref().map(revocations::list_path).transpose()?.flatten();
    match (list, &arguments.state) {
        (Some(list), Some(state)) => {
            exit_on_panic();
            thread::scope(|scope| {
                scope.spawn(|| counts::sync(server, state));
                revocations::sync(server, list)
            })
        }
        (Some(list), None) => revocations::sync(server, list),
        (None, Some(state)) => counts::sync(server, state),
        (None, None) => {
            let error = revocations::no_list_error(&arguments.config.clone().unwrap_or_default());
            Err(format!("{error}, or give --state FILE to share counts").into())
        }
    }
}

/// Makes a panic in either thread end the process, which a service manager can then restart.
fn exit_on_panic() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        print(info);
        process::exit(EXIT_ERROR.into());
    }));
}
