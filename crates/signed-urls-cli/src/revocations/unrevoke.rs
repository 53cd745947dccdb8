//! `signed-urls unrevoke`, which removes links or viewers from the policy's revocation list, and
//! optionally asks every machine's `sync` to do the same.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use signed_urls_engine::revocation::{Entry, Target};

use super::arguments::Selection;
use super::creation::retained_warning;
use super::list::LockedList;
use super::record;
use super::selection::{Action, report};
use super::stream::Stream;
use super::text_format::TextFormat;
use crate::CommandResult;
use crate::log::log;
use crate::server::Server;

pub fn run(arguments: &Selection) -> CommandResult {
    let server = Server::from_flag_or_env(arguments.redis.as_deref())?;
    let (path, entries) = arguments.resolve(Action::Unrevoke, |_| None)?;
    let targets = Vec::from_iter(entries.iter().map(|entry| entry.target.clone()));

    // Write to both Redis and the file, even if one of them fails. Redis comes first, because a
    // local `sync` would otherwise restore the lines from the stream.
    let sent = server.as_ref().map(|server| {
        Stream::connect(server)
            .and_then(|mut stream| stream.add_unrevocations(&targets))
            .map_err(|cause| format!("cannot add to {server}: {cause}"))?;
        Ok(entries.iter().map(|entry| format!("{server}: unrevoke {entry}\n")).collect())
    });
    if !matches!(sent, Some(Ok(_))) && record::path_for(&path).exists() {
        log(
            "warning: sync has run on this list, and puts back an entry that is in its stream; to \
            take back such an entry, unrevoke must reach that Redis",
        );
    }
    let removed = remove(&path, &targets, server.is_some())
        .map_err(|error| format!("cannot remove from {}: {error}", path.display()));
    report(sent.into_iter().chain([removed]))
}

/// Removes the lines of `targets`, and returns the text that says which they were. With Redis, a
/// target that has no line is not reported, since `sync` may have been quicker to remove it.
fn remove(path: &Path, targets: &[Target], has_redis: bool) -> io::Result<String> {
    let list = LockedList::lock_existing(path)?;
    let keys: HashSet<_> = targets.iter().map(Target::key).collect();
    let mut keys_for_all_tenants: HashSet<_> =
        targets.iter().map(|target| target.clone().for_tenant(None).key()).collect();
    let (mut removed, mut remaining) = (Vec::new(), Vec::new());
    list.rewrite(|old| {
        let text = TextFormat::detect(old).remove(old, |entry, _| {
            let key = entry.target.key();
            if keys.contains(&key) {
                removed.push(entry);
                return true;
            }
            if keys_for_all_tenants.remove(&key) {
                remaining.push(entry);
            }
            false
        });
        (!removed.is_empty()).then_some(text)
    })?;

    let (name, found): (_, HashSet<_>) =
        (path.display(), removed.iter().map(|entry| entry.target.key()).collect());
    for target in targets.iter().filter(|target| !has_redis && !found.contains(&target.key())) {
        let entry = Entry { target: target.clone(), until: None };
        log(format_args!("warning: {name} has no entry for {entry}"));
    }
    for entry in remaining {
        log(format_args!("warning: {name} still has {entry}, which applies to all tenants"));
    }
    if list.creation_id()?.is_some() {
        log(retained_warning(path));
    }
    Ok(removed.iter().map(|entry| format!("{name}: removed {entry}\n")).collect())
}
