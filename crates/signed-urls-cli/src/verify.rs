//! `signed-urls verify`, which says whether nginx would accept a URL, and why.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use signed_urls_engine::counts::CountStore;
use signed_urls_engine::tools::explain_for_tenant;
use signed_urls_state::StateFile;

use crate::client::ClientFlags;
use crate::tenant::TenantFlag;
use crate::{CommandResult, EXIT_REFUSED, now};

#[derive(Args)]
pub struct Verify {
    /// The YAML or JSON policy
    #[arg(long, value_name = "POLICY")]
    config: PathBuf,
    /// Check the link as if it were this time
    #[arg(long, value_name = "UNIX")]
    now: Option<u64>,
    #[command(flatten)]
    tenant: TenantFlag,
    #[command(flatten)]
    client: ClientFlags,
    /// nginx's state file: show the link's counts, and judge by them
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// The whole URL, or its path and query
    url: OsString,
}

pub fn run(arguments: &Verify) -> CommandResult {
    let request = arguments.client.request_for(&arguments.url)?;
    let state = arguments.state.as_deref().map(|path| {
        StateFile::open_read_only(path)
            .map_err(|error| format!("the state file {} cannot be used: {error}", path.display()))
    });
    let state = state.transpose()?;
    let explanation = explain_for_tenant(
        &arguments.config,
        arguments.tenant.name(),
        state.as_ref().map(|file| file as &dyn CountStore),
        &request,
        arguments.now.unwrap_or_else(now),
    )?;
    match arguments.json {
        true => writeln!(io::stdout(), "{}", explanation.to_json())?,
        false => write!(io::stdout(), "{explanation}")?,
    }
    Ok(if explanation.status().passes() { ExitCode::SUCCESS } else { ExitCode::from(EXIT_REFUSED) })
}
