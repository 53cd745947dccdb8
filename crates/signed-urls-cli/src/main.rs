//! The `signed-urls` command.

#![forbid(unsafe_code)]

mod arguments;
mod check;
mod client;
mod counts;
mod detect;
mod log;
mod revocations;
mod server;
mod sign;
mod sync;
mod tenant;
mod verify;

use std::error::Error;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::SystemTime;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command};

/// A subcommand's exit status, or an error that `main` prints before it exits with [`EXIT_ERROR`].
type CommandResult = Result<ExitCode, Box<dyn Error>>;

/// The exit status for a refused link, an invalid policy in `check`, or no match in `detect`.
const EXIT_REFUSED: u8 = 1;
/// The exit status for any other failure.
const EXIT_ERROR: u8 = 2;

fn main() -> ExitCode {
    run(Arguments::parse().command).unwrap_or_else(|error| {
        // A broken pipe needs no message, because it means that a program such as `head` has read
        // enough.
        if error
            .downcast_ref::<io::Error>()
            .is_none_or(|error| error.kind() != ErrorKind::BrokenPipe)
        {
            error.to_string().lines().for_each(|line| eprintln!("error: {line}"));
        }
        ExitCode::from(EXIT_ERROR)
    })
}

fn run(command: Command) -> CommandResult {
    let mut text = Vec::new();
    match command {
        Command::Check(arguments) => return check::run(&arguments),
        Command::Detect(arguments) => return detect::run(&arguments),
        Command::Sign(arguments) => return sign::run(&arguments),
        Command::Verify(arguments) => return verify::run(&arguments),
        Command::Revoke(arguments) => return revocations::revoke(&arguments),
        Command::Unrevoke(arguments) => return revocations::unrevoke(&arguments),
        Command::Sync(arguments) => return sync::run(&arguments),
        Command::Keygen => writeln!(text, "{}", keygen()?)?,
        Command::Schema => writeln!(text, "{}", signed_urls_engine::tools::schema())?,
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "signed-urls", &mut text)
        }
        Command::Manual { directory } => clap_mangen::generate_to(Arguments::command(), directory)?,
    }
    io::stdout().write_all(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// Returns 256 random bits in hex. Every algorithm accepts such a secret, because it is also valid
/// base64 and is within every length limit.
fn keygen() -> Result<String, Box<dyn Error>> {
    let mut key = [0; 32];
    getrandom::fill(&mut key).map_err(|error| format!("no random bytes: {error}"))?;
    Ok(const_hex::encode(key))
}

/// Returns the current time in Unix seconds.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}
