//! What `revoke` and `unrevoke` share: finding the links and viewers that the arguments name, and
//! reporting what was written.

use std::collections::HashSet;
use std::error::Error;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use signed_urls_engine::revocation::{Entry, Target};
use signed_urls_engine::tools::{lacks_key_file, tenant_advice};
use signed_urls_engine::{Policy, TenantName};

use super::arguments::Selection;
use super::{Secrets, load_policy, no_list_error};
use crate::{CommandResult, now};

/// The command that is running, for the wording of messages.
#[derive(Clone, Copy)]
pub enum Action {
    Revoke,
    Unrevoke,
}

impl Selection {
    /// Returns the path of the policy's list, and an entry for each link and viewer, without
    /// duplicates. If any argument is invalid, returns the errors of all arguments instead.
    ///
    /// `choose_until` gives each entry's `until`. For a URL, it is passed the argument's name and
    /// the last second in which the link or its sessions can be used.
    pub fn resolve(
        &self,
        action: Action,
        choose_until: impl Fn(Option<(&str, Option<u64>)>) -> Option<u64>,
    ) -> Result<(PathBuf, Vec<Entry>), Box<dyn Error>> {
        let secrets = if self.urls.is_empty() { Secrets::Unused } else { Secrets::Needed };
        let policy = load_policy(&self.config, secrets, self.tenant.name())?;
        let path = policy.revocations_file().ok_or_else(|| no_list_error(&self.config))?;
        let tenant = self.tenant_of_ids(&policy, action)?;
        let (mut entries, mut errors, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        // An error names an argument by its position, because a link is a secret while it is valid.
        let mut record = |name: String, result: Result<Entry, String>| match result {
            Ok(entry) => entries.extend(seen.insert(entry.to_string()).then_some(entry)),
            Err(cause) => errors.push(format!("{name}: {cause}")),
        };
        for (number, url) in (1..).zip(&self.urls) {
            let name = format!("URL {number}");
            let result = self
                .entry_for_url(&policy, url)
                .map(|entry| Entry { until: choose_until(Some((&name, entry.until))), ..entry });
            record(name, result);
        }
        for (kind, ids) in [("link", &self.link), ("viewer", &self.viewer)] {
            for (number, id) in (1..).zip(ids) {
                let target = Target::parse(kind.as_bytes(), id.as_encoded_bytes());
                if let Some(warning) =
                    target.as_ref().ok().and_then(|target| target.warning(id.as_encoded_bytes()))
                {
                    eprintln!("warning: --{kind} {number}: {warning}");
                }
                let until = choose_until(None);
                let result =
                    target.map(|target| Entry { target: target.for_tenant(tenant), until });
                record(format!("--{kind} {number}"), result.map_err(String::from));
            }
        }
        if !errors.is_empty() {
            return Err(format!("{}\n{}", errors.join("\n"), action.nothing_was_done()).into());
        }
        Ok((path.to_owned(), entries))
    }

    /// Returns the tenant to which `--link` and `--viewer` belong, if the policy has tenants.
    fn tenant_of_ids<'p>(
        &self,
        policy: &'p Policy,
        action: Action,
    ) -> Result<Option<TenantName<'p>>, String> {
        let has_ids = !self.link.is_empty() || !self.viewer.is_empty();
        let Some(option) = policy.tenant_option().filter(|_| has_ids) else { return Ok(None) };
        let tenant = policy.fixed_tenant().ok_or_else(|| {
            format!(
                "the policy takes its tenant from {option}, so --link and --viewer need \
                --tenant NAME\n{}",
                action.nothing_was_done()
            )
        })?;
        if matches!(action, Action::Revoke) && lacks_key_file(policy, tenant) {
            eprintln!(
                "warning: the tenant {tenant} has no key file; if the name is misspelt, this \
                revokes nothing"
            );
        }
        Ok(Some(tenant))
    }

    /// Verifies `url`, and returns the entry that revokes its link for as long as it can be used.
    fn entry_for_url(&self, policy: &Policy, url: &OsStr) -> Result<Entry, String> {
        let request = self.client.request_for(url)?;
        let verdict = policy.judge(&request, now());
        verdict.revocation().ok_or_else(|| {
            let (status, reason) = (verdict.status().as_str(), verdict.reason());
            let reason = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
            let advice = tenant_advice(policy, &request);
            let advice = advice.as_deref().unwrap_or("signed-urls verify says more");
            format!("found no link's id in it: it is {status}{reason}; {advice}")
        })
    }
}

impl Action {
    fn nothing_was_done(self) -> &'static str {
        match self {
            Self::Revoke => "nothing was revoked",
            Self::Unrevoke => "nothing was taken back",
        }
    }
}

/// Prints what was written to each destination, and then fails if any of them failed.
pub fn report(outcomes: impl IntoIterator<Item = Result<String, String>>) -> CommandResult {
    let (mut output, mut failures) = (String::new(), Vec::new());
    for outcome in outcomes {
        match outcome {
            Ok(text) => output.push_str(&text),
            Err(cause) => failures.push(cause),
        }
    }
    let printed = io::stdout().write_all(output.as_bytes());
    if !failures.is_empty() {
        return Err(failures.join("\n").into());
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}
