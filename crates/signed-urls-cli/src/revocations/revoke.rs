//! `signed-urls revoke`, which adds links or viewers to the policy's revocation list, and
//! optionally to the Redis stream.

use std::iter;
use std::path::Path;

use signed_urls_engine::revocation::Entry;

use super::arguments::Revoke;
use super::creation::created_warning;
use super::list::LockedList;
use super::selection::{Action, report};
use super::stream::Stream;
use crate::log::log;
use crate::server::Server;
use crate::{CommandResult, now};

pub fn run(arguments: &Revoke) -> CommandResult {
    let server = Server::from_flag_or_env(arguments.selection.redis.as_deref())?;
    let now = now();
    if arguments.until.is_some_and(|until| until < now.max(Entry::MIN_UNTIL)) {
        return Err(format!(
            "--until is in the past; give a time in Unix seconds, not a duration or a date \
            (this machine's clock reads {now})"
        )
        .into());
    }
    let until = arguments.until.or(arguments.duration.map(|seconds| now.saturating_add(seconds)));
    let flag = if arguments.duration.is_some() { "--for" } else { "--until" };
    let (path, entries) = arguments.selection.resolve(Action::Revoke, |link| {
        let Some((name, last_use)) = link else { return until };
        if last_use.is_some_and(|last_use| last_use < now) {
            eprintln!("warning: {name}: the link and its sessions are over already");
        } else if until.is_some_and(|until| until < last_use.unwrap_or(u64::MAX)) {
            eprintln!("warning: {name}: the link, or its stream, will work again after {flag}");
        }
        // Raise a very small time to `MIN_UNTIL`. Both are in the past, but the smaller one would
        // cause a warning whenever the list is read.
        until.or(last_use).map(|until| until.max(Entry::MIN_UNTIL))
    })?;

    // Write to both the file and Redis, even if one of them fails. The file comes first, so that
    // the revocation on this machine does not wait for Redis, and a local `sync` finds the entries
    // already in the file.
    let mut outcomes = vec![(path.display().to_string(), append(&path, &entries))];
    if let Some(server) = server {
        let added = Stream::connect(&server).and_then(|mut stream| stream.add(&entries));
        outcomes.push((server.to_string(), added));
    }
    report(outcomes.into_iter().map(|(destination, outcome)| match outcome {
        Ok(()) => Ok(entries.iter().map(|entry| format!("{destination}: {entry}\n")).collect()),
        Err(cause) => Err(format!("cannot add to {destination}: {cause}")),
    }))
}

fn append(path: &Path, entries: &[Entry]) -> Result<(), String> {
    let appended = LockedList::lock(path, iter::empty()).and_then(|list| {
        if list.is_new {
            log(created_warning(path));
        }
        list.append(entries, list.count_lines()?)
    });
    appended.map(drop).map_err(|error| error.to_string())
}
