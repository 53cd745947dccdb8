//! `signed-urls detect`, which works out a policy from one link and its key.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use signed_urls_engine::tools::{Detection, KeySource};

use crate::client::ClientFlags;
use crate::{CommandResult, EXIT_REFUSED, now};

const SECRET_VARIABLE: &str = "SIGNED_URLS_SECRET";

#[derive(Args)]
#[command(after_help = "Exit status: 0 found; 1 no match; 2 anything else.")]
pub struct Detect {
    /// The file that holds the link's secret [default: the variable SIGNED_URLS_SECRET]
    #[arg(long, value_name = "FILE", conflicts_with = "public_key")]
    secret_file: Option<PathBuf>,
    /// The PEM public key or the JWK set, for cat, cloudfront, gcs, jwt and uri-signing
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
    #[command(flatten)]
    client: ClientFlags,
    /// One whole link that your application made; it may have expired
    url: OsString,
}

pub fn run(arguments: &Detect) -> CommandResult {
    let key = match (&arguments.secret_file, &arguments.public_key) {
        (Some(path), _) => KeySource::SecretFile(path),
        (_, Some(path)) => KeySource::PublicKeyFile(path),
        _ if std::env::var_os(SECRET_VARIABLE).is_some() => KeySource::SecretEnv(SECRET_VARIABLE),
        _ => {
            let sources = format!("--secret-file, --public-key or the variable {SECRET_VARIABLE}");
            return Err(format!("give the link's key, in {sources}").into());
        }
    };
    let variables = arguments.client.request.variables.iter().map(|(name, _)| name.as_str());
    let variables: Vec<_> = variables.collect();
    match signed_urls_engine::tools::detect(
        &arguments.client.request_for(&arguments.url)?,
        &variables,
        key,
        now(),
    )? {
        Detection::Found { policy, nginx } => {
            io::stdout().write_all(policy.as_bytes())?;
            io::stderr().write_all(nginx.as_bytes())?;
            Ok(ExitCode::SUCCESS)
        }
        Detection::NoMatch(report) => {
            io::stderr().write_all(report.as_bytes())?;
            Ok(ExitCode::from(EXIT_REFUSED))
        }
    }
}
