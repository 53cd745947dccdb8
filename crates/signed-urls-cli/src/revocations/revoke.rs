//! `signed-urls revoke`, which adds links or viewers to the policy's revocation list, and
//! optionally to the Redis stream.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::iter;
use std::path::Path;
use std::process::ExitCode;

use signed_urls_engine::revocation::{Entry, Target};
use signed_urls_engine::tools::{lacks_key_file, tenant_advice};
use signed_urls_engine::{Policy, TenantName};

use super::arguments::Revoke;
use super::creation::created_warning;
use super::list::LockedList;
use super::stream::Server;
use super::{Secrets, load_policy};
use crate::{CommandResult, now};

pub fn run(arguments: &Revoke) -> CommandResult {
    let server = Server::from_flag_or_env(arguments.redis.as_deref())?;
    let secrets = if arguments.urls.is_empty() { Secrets::Unused } else { Secrets::Needed };
    let (policy, path) = load_policy(&arguments.config, secrets, arguments.tenant.name())?;
    let entries = collect_entries(arguments, &policy)?;

    // Write to both the file and Redis, even if one of them fails. The file comes first, so that
    // the revocation on this machine does not wait for Redis, and a local `sync` finds the entries
    // already in the file.
    let mut outcomes = vec![(path.display().to_string(), append(&path, &entries))];
    if let Some(server) = server {
        let added = server.connect().and_then(|mut stream| stream.add(&entries));
        outcomes.push((server.to_string(), added));
    }
    let (mut output, mut failures) = (String::new(), Vec::new());
    for (destination, outcome) in outcomes {
        match outcome {
            Ok(()) => {
                output.extend(entries.iter().map(|entry| format!("{destination}: {entry}\n")))
            }
            Err(cause) => failures.push(format!("cannot add to {destination}: {cause}")),
        }
    }
    let printed = io::stdout().write_all(output.as_bytes());
    if !failures.is_empty() {
        return Err(failures.join("\n").into());
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}

fn append(path: &Path, entries: &[Entry]) -> Result<(), String> {
    let appended = LockedList::lock(path, iter::empty()).and_then(|list| {
        if list.is_new {
            // A closed standard error must not keep the entries from being written.
            let _ = writeln!(io::stderr(), "{}", created_warning(path));
        }
        list.append(entries, list.count_lines()?)
    });
    appended.map(drop).map_err(|error| error.to_string())
}

/// Returns the entries that the arguments ask for, without duplicates. If any argument is invalid,
/// returns the errors of all arguments instead.
fn collect_entries(arguments: &Revoke, policy: &Policy) -> Result<Vec<Entry>, String> {
    let now = now();
    if arguments.until.is_some_and(|until| until < now.max(Entry::MIN_UNTIL)) {
        return Err(format!(
            "--until is in the past; give a time in Unix seconds, not a duration or a date \
            (this machine's clock reads {now})"
        ));
    }
    let tenant = tenant_of_ids(arguments, policy)?;
    let (mut entries, mut errors, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    // An error names an argument by its position, because a link is a secret while it is valid.
    let mut record = |name: String, result: Result<Entry, String>| match result {
        Ok(entry) => entries.extend(seen.insert(entry.to_string()).then_some(entry)),
        Err(cause) => errors.push(format!("{name}: {cause}")),
    };
    for (number, url) in (1..).zip(&arguments.urls) {
        let name = format!("URL {number}");
        let result = entry_for_url(arguments, policy, url, &name);
        record(name, result);
    }
    for (kind, ids) in [("link", &arguments.link), ("viewer", &arguments.viewer)] {
        for (number, id) in (1..).zip(ids) {
            let target = Target::parse(kind.as_bytes(), id.as_encoded_bytes());
            if let Some(warning) =
                target.as_ref().ok().and_then(|target| target.warning(id.as_encoded_bytes()))
            {
                eprintln!("warning: --{kind} {number}: {warning}");
            }
            let result = target
                .map(|target| Entry { target: target.for_tenant(tenant), until: arguments.until });
            record(format!("--{kind} {number}"), result.map_err(String::from));
        }
    }
    if errors.is_empty() { Ok(entries) } else { Err(errors.join("\n") + "\nnothing was revoked") }
}

/// Returns the tenant for which `--link` and `--viewer` revoke, if the policy has tenants.
fn tenant_of_ids<'p>(
    arguments: &Revoke,
    policy: &'p Policy,
) -> Result<Option<TenantName<'p>>, String> {
    let has_ids = !arguments.link.is_empty() || !arguments.viewer.is_empty();
    let Some(option) = policy.tenant_option().filter(|_| has_ids) else { return Ok(None) };
    let tenant = policy.fixed_tenant().ok_or_else(|| {
        format!(
            "the policy takes its tenant from {option}, so --link and --viewer need \
            --tenant NAME\nnothing was revoked"
        )
    })?;
    if lacks_key_file(policy, tenant) {
        eprintln!(
            "warning: the tenant {tenant} has no key file; if the name is misspelt, this revokes \
            nothing"
        );
    }
    Ok(Some(tenant))
}

/// Verifies `url`, and returns the entry that revokes its link. `name` identifies the URL in
/// warnings.
fn entry_for_url(
    arguments: &Revoke,
    policy: &Policy,
    url: &OsStr,
    name: &str,
) -> Result<Entry, String> {
    let (request, now) = (arguments.client.request_for(url)?, now());
    let verdict = policy.judge(&request, now);
    let entry = verdict.revocation().ok_or_else(|| {
        let (status, reason) = (verdict.status().as_str(), verdict.reason());
        let reason = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
        let advice = tenant_advice(policy, &request);
        let advice = advice.as_deref().unwrap_or("signed-urls verify says more");
        format!("found no link's id in it: it is {status}{reason}; {advice}")
    })?;
    let last_use = entry.until.unwrap_or(u64::MAX);
    if last_use < now {
        eprintln!("warning: {name}: the link and its sessions are over already");
    } else if arguments.until.is_some_and(|until| until < last_use) {
        eprintln!("warning: {name}: the link, or its stream, will work again after --until");
    }
    // Raise a very small time to `MIN_UNTIL`. Both are in the past, but the smaller one would cause
    // a warning whenever the list is read.
    let until = arguments.until.or(entry.until).map(|until| until.max(Entry::MIN_UNTIL));
    Ok(Entry { until, ..entry })
}
