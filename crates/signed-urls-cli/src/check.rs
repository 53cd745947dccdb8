//! `signed-urls check`: shows the errors and warnings of policies, and what a change does.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use signed_urls_engine::tools::{OldPolicy, check};
use signed_urls_engine::{Diagnostic, LoadError};

use crate::{CommandResult, EXIT_ERROR, EXIT_REFUSED};

#[derive(Args)]
pub struct Check {
    /// Do not read the files and variables that hold secrets and lists, as in CI
    #[arg(long)]
    no_secrets: bool,
    /// Exit with 1 for a warning too
    #[arg(long)]
    strict: bool,
    /// Warn of what has changed since this older version of the policy
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    /// The YAML or JSON policies
    #[arg(value_name = "POLICY", required = true)]
    policies: Vec<PathBuf>,
}

pub fn run(arguments: &Check) -> CommandResult {
    let old = arguments.against.as_deref().map(OldPolicy::read).transpose();
    let old = old.map_err(|error| format!("{error}\n{}", arguments.old_is_unusable()))?;
    let mut worst = 0;
    for path in &arguments.policies {
        worst = worst.max(check_one(arguments, path, old.as_ref())?);
    }
    Ok(ExitCode::from(worst))
}

/// Prints the diagnostics and the summary of one policy, and returns its exit status.
fn check_one(arguments: &Check, path: &Path, old: Option<&OldPolicy>) -> io::Result<u8> {
    let checked = match check(path, !arguments.no_secrets, old) {
        Ok(checked) => checked,
        // An unreadable file exits with `EXIT_ERROR`, so that scripts can tell it from an invalid
        // policy.
        Err(error) => return print_errors(&error).map(|()| EXIT_ERROR),
    };
    checked.diagnostics.iter().try_for_each(print_diagnostic)?;
    let errors = checked.diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).count();
    let warnings = checked.diagnostics.len() - errors;
    if let Some(error) = &checked.old_error {
        print_errors(error)?;
        writeln!(io::stderr(), "error: {}", arguments.old_is_unusable())?;
        writeln!(io::stdout(), "{}: not compared", path.display())?;
        return Ok(EXIT_ERROR);
    }
    let pluralize =
        |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let summary = match (errors, warnings) {
        (0, 0) => "ok".into(),
        (0, _) if arguments.strict => pluralize(warnings, "warning"),
        (0, _) => format!("ok, with {}", pluralize(warnings, "warning")),
        _ => pluralize(errors, "error"),
    };
    writeln!(io::stdout(), "{}: {summary}", path.display())?;
    Ok(if errors > 0 || arguments.strict && warnings > 0 { EXIT_REFUSED } else { 0 })
}

impl Check {
    fn old_is_unusable(&self) -> String {
        let path = self.against.as_deref().unwrap_or(Path::new(""));
        format!("the old policy {} does not load, so nothing is compared with it", path.display())
    }
}

fn print_errors(error: &LoadError) -> io::Result<()> {
    error.to_string().lines().try_for_each(|line| writeln!(io::stderr(), "error: {line}"))
}

fn print_diagnostic(diagnostic: &Diagnostic) -> io::Result<()> {
    let mut out = io::stderr().lock();
    writeln!(out, "{}: {diagnostic}", if diagnostic.is_error() { "error" } else { "warning" })?;
    diagnostic.source_line().map_or(Ok(()), |(number, text)| writeln!(out, "{number:>6} | {text}"))
}
