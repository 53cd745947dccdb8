//! The command-line arguments. clap shows the doc comments of commands and flags as help text.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::revocations;

/// Checks signed-urls policies, signs links and explains refusals
#[derive(Parser)]
#[command(name = "signed-urls", version)]
#[command(
    after_help = "Exit status: 0 passed; 1 refused, or a faulty policy for check; 2 anything else."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show a policy's errors and warnings, as nginx -t gives them
    Check(crate::check::Check),
    /// Work out the policy from one link and its key
    Detect(crate::detect::Detect),
    /// Print one signed URL a line; a cookie follows after a tab
    Sign(crate::sign::Sign),
    /// Say whether nginx would accept a URL, and if not, why
    Verify(crate::verify::Verify),
    /// Add links or a viewer to the policy's list of revocations
    Revoke(revocations::Revoke),
    /// Take back the revocation of links or a viewer
    Unrevoke(revocations::Selection),
    /// Share revocations and counts with other machines, through Redis
    Sync(crate::sync::SyncArguments),
    /// Print a new random secret
    Keygen,
    /// Print the JSON Schema of a policy, for editors
    Schema,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder, for packaging
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

/// The flags that describe a request apart from its URL.
#[derive(Args)]
pub struct RequestFlags {
    /// The request's method [default: GET]
    #[arg(long, value_name = "METHOD", value_parser = parse_method)]
    pub method: Option<String>,
    /// A request header, as 'Name: value'; may be repeated
    #[arg(long, value_name = "HEADER", value_parser = parse_header)]
    pub header: Vec<(String, String)>,
    /// The value of an nginx variable that the policy uses; may be repeated
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = parse_variable)]
    pub variables: Vec<(String, String)>,
}

fn parse_method(text: &str) -> Result<String, &'static str> {
    is_token(text).then(|| text.to_ascii_uppercase()).ok_or("give a method such as GET or PUT")
}

fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once(':').filter(|(name, _)| is_token(name));
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("write it as 'Name: value'")
}

fn parse_variable(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.trim_start_matches('$').split_once('=').filter(|(name, _)| is_token(name));
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

/// Returns true if `text` is acceptable as the name of a method, a header or a variable.
fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.~".contains(&b))
}

pub fn parse_seconds(text: &str) -> Result<u64, String> {
    let seconds = text
        .parse()
        .or_else(|_| humantime::parse_duration(text).map(|duration| duration.as_secs()));
    seconds
        .ok()
        .filter(|&seconds| seconds > 0)
        .ok_or_else(|| "give a second or more, as in 90, 15m, 2h or 7d".into())
}
