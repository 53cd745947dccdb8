//! Says what a change to a policy does, for `signed-urls check --against`.
//!
//! How a request is treated depends on its rule, so the comparison goes by pairs of an old and a new
//! rule:
//!
//! 1. `pairs` lists the pairs that might share a path.
//! 2. `access`, `keys`, `sessions` and `tenants` find the differences between the two rules.
//! 3. If there are any, `example` finds a path that falls under both, or proves that none does.
//! 4. The two policies judge each example, and `report` words the changes that they confirm.

mod access;
mod addresses;
mod automaton;
mod budget;
mod change;
mod example;
mod keys;
mod methods;
mod old_policy;
mod pairs;
mod report;
mod search;
mod sessions;
mod tenants;
#[cfg(test)]
mod tests;
mod version;

use std::ops::ControlFlow;
use std::path::Path;

use self::budget::{Budget, Undecided};
pub use self::old_policy::OldPolicy;
use self::pairs::Pair;
use self::report::Report;
use self::version::Version;
use crate::document::diagnostic::{Diagnostic, LoadError};
use crate::document::loader::Loader;
use crate::document::source::ParsedPolicyFile;
use crate::policy::Policy;

impl OldPolicy<'_> {
    /// Returns warnings about what `policy` changes. `loader` has loaded it from `source`, the file
    /// at `path`. An error is about the old policy.
    pub(super) fn compare(
        &self,
        path: &Path,
        source: &ParsedPolicyFile,
        loader: &Loader,
        policy: Policy,
    ) -> Result<Vec<Diagnostic>, LoadError> {
        let reads_secrets = loader.options.reads_secrets;
        let is_read = |_: &str, _: &str| reads_secrets;
        let new = Version::new(policy, loader, &is_read);
        self.with_version(path, reads_secrets, |old| {
            let take_warnings = || match source.finish(loader, Some(())) {
                Ok(((), warnings)) => warnings,
                Err(error) => error.diagnostics,
            };
            let report = find_changes(old, &new);
            report.warn_of_findings(old, &new);
            let findings = take_warnings();
            report.warn_of_omissions(&new);
            [findings, take_warnings()].concat()
        })
    }
}

fn find_changes<'p>(old: &'p Version<'p>, new: &'p Version<'p>) -> Report<'p> {
    let (mut report, mut budget) = (Report::default(), Budget::new());
    let outcome = pairs::for_each_pair(old, new, |pair| {
        if budget.start_pair().is_err() {
            return ControlFlow::Break(());
        }
        if let Err(cause) = compare_pair(pair, &mut budget, &mut report) {
            report.add_undecided(pair, cause);
        }
        ControlFlow::Continue(())
    });
    report.is_cut_short = outcome.is_break();
    report
}

fn compare_pair<'p>(
    pair: Pair<'p>,
    budget: &mut Budget,
    report: &mut Report<'p>,
) -> Result<(), Undecided> {
    let mut changes = Vec::new();
    access::compare(pair, &mut changes);
    keys::compare(pair, &mut changes);
    sessions::compare(pair, &mut changes);
    tenants::compare(pair, &mut changes);
    if changes.is_empty() {
        return Ok(());
    }
    let Some(path) = example::find_path(pair, budget)? else { return Ok(()) };
    let mut result = Ok(());
    for change in changes {
        match change.is_confirmed(pair, &path) {
            true => report.add(pair, change, &path),
            false => result = Err(Undecided::Unconfirmed),
        }
    }
    result
}
