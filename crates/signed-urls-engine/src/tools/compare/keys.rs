//! Reads how a policy gives its keys, and finds the named link keys that a change removes.

use super::change::{Change, Kind};
use super::pairs::{Pair, PolicyRule};
use super::version::Version;
use crate::document::options::OptionSpec;
use crate::document::section::Section;
use crate::policy::Protection;
use crate::session::options::SESSION;
use crate::token::key_directory::KEY_DIRECTORY;
use crate::token::key_ring::JWKS_FILE;
use crate::token::public_keys::{PUBLIC_KEY, PUBLIC_KEY_FILE};
use crate::token::secrets::{KEY_NAME, KEYS, SECRET, SECRET_ENV, SECRET_FILE};

const SOURCES: [&OptionSpec; 7] =
    [&SECRET, &SECRET_FILE, &SECRET_ENV, &PUBLIC_KEY, &PUBLIC_KEY_FILE, &JWKS_FILE, &KEY_DIRECTORY];

/// A key as the policy gives it. It has no `Debug`, because `source` may be a secret.
pub struct WrittenKey<'p> {
    pub name: Option<&'p str>,
    /// The name and the value of the option that gives the key.
    pub source: (&'static str, &'p str),
    /// False if the policy has been loaded with a placeholder for this secret.
    pub is_known: bool,
}

/// Returns the keys for the links of `protection`, in their order.
pub fn link_keys<'p>(version: &Version<'p>, protection: &Protection) -> Vec<WrittenKey<'p>> {
    let section = Section::open(version.loader, protection.source);
    section.map(|section| keys_in(version, &section)).unwrap_or_default()
}

/// Returns the keys under the `session` of `protection`, in their order.
pub fn session_keys<'p>(version: &Version<'p>, protection: &Protection) -> Vec<WrittenKey<'p>> {
    let section = Section::open(version.loader, protection.source);
    let session = section.and_then(|section| section.section(&SESSION));
    session.map(|section| keys_in(version, &section)).unwrap_or_default()
}

fn keys_in<'p>(version: &Version<'p>, section: &Section<'p>) -> Vec<WrittenKey<'p>> {
    let read = |key: &Section<'p>, name| {
        let source = SOURCES.iter().find_map(|option| Some((option.name, key.text(option)?)))?;
        Some(WrittenKey {
            name,
            source,
            is_known: source.0 == SECRET.name || (version.is_read)(source.0, source.1),
        })
    };
    if !section.has(&KEYS) {
        return read(section, None).into_iter().collect();
    }
    let items = section.items(&KEYS).unwrap_or_default().iter();
    let keys = items.filter_map(|&item| Section::open(version.loader, item));
    keys.filter_map(|key| read(&key, key.text(&KEY_NAME))).collect()
}

/// Adds a change for each named link key of the old rule that the new rule lacks. If the new rule
/// takes no links at all, the change in access says so.
pub fn compare(pair: Pair, changes: &mut Vec<Change>) {
    if !pair.new.rule.chain().any(|protection| protection.spec.has_links()) {
        return;
    }
    let kept = named_keys(pair.new);
    for key @ (algorithm, name) in named_keys(pair.old) {
        if kept.binary_search(&key).is_err() {
            let text = format!("for some paths, the {algorithm} key \"{name}\" is gone");
            changes.push(Change::new(Kind::Invalidated, text));
        }
    }
}

/// Returns the algorithm and the name of each of the rule's named link keys, sorted.
fn named_keys(side: PolicyRule<'_>) -> Vec<(&str, &str)> {
    let mut keys = Vec::new();
    for protection in side.rule.chain() {
        let written = link_keys(side.version, protection).into_iter().filter_map(|key| key.name);
        let names = written.chain(protection.algorithm.key_set_names());
        keys.extend(names.map(|name| (protection.spec.name, name)));
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}
