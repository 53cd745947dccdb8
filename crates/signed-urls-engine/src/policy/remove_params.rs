//! The option `removeParams`, which lists query parameters that the cache and the upstream must
//! not get.

use super::Protection;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::{Section, is_url_safe_name};
use crate::wire::arena::Arena;
use crate::wire::bytes::split_once;
use crate::wire::encoding::percent_decode;
use crate::wire::query::{self, Name};

pub const REMOVE_PARAMS: OptionSpec = OptionSpec::new(
    "removeParams",
    Kind::List,
    "Query parameters to remove after the check, such as CMCD. A final * matches any ending.",
);

/// The maximum length of the list. Every parameter of a request is compared with every entry.
const MAX_NAMES: usize = 32;

/// The parameters with which a low-latency HLS player asks the upstream to wait for a new playlist.
const BLOCKING_RELOAD_PARAMS: [&str; 2] = ["_HLS_msn", "_HLS_part"];

/// The names in a protection's `removeParams`.
pub struct RemoveParams(Box<[Name]>);

impl RemoveParams {
    /// Reads the option from `section`, from which the rest of `protection` has been read.
    pub fn read(section: &Section, protection: &Protection) -> Option<Self> {
        let count = section.items(&REMOVE_PARAMS)?.len();
        if !(1..=MAX_NAMES).contains(&count) {
            return section
                .fail(&REMOVE_PARAMS, format_args!("must list from 1 to {MAX_NAMES} names"));
        }
        let names = section.list(&REMOVE_PARAMS, |entry| parse_entry(entry, protection))?;
        section.warn_for_items(&REMOVE_PARAMS, |entry| find_likely_mistake(entry, protection));
        Some(Self(names.into()))
    }

    /// Returns `query` without the listed parameters, or `None` if it has none of them. Names are
    /// compared percent-decoded, as an upstream reads them.
    pub fn remove_from_query<'a>(
        &self,
        arena: &'a (impl Arena + ?Sized),
        query: &[u8],
    ) -> Option<&'a [u8]> {
        let is_listed = |pair: &[u8]| {
            let name = percent_decode(arena, query::name_and_value(pair).0);
            self.0.iter().any(|entry| matches(entry, name))
        };
        let has_listed = !query.is_empty() && query::pairs(query).any(is_listed);
        has_listed.then(|| query::retain(arena, query, |pair| !is_listed(pair)))
    }

    /// Returns `url` without the listed parameters.
    pub fn remove_from_url<'a>(&self, arena: &'a (impl Arena + ?Sized), url: &'a [u8]) -> &'a [u8] {
        let Some((path, query)) = split_once(url, b'?') else { return url };
        self.remove_from_query(arena, query)
            .map_or(url, |kept| query::path_with_query(arena, path, kept))
    }
}

/// Returns true if the list's `entry` matches the decoded parameter `name`.
fn matches(entry: &str, name: &[u8]) -> bool {
    match entry.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix.as_bytes()),
        None => name == entry.as_bytes(),
    }
}

fn parse_entry(entry: &str, protection: &Protection) -> Result<Name, String> {
    let name = entry.strip_suffix('*').unwrap_or(entry);
    if name.contains([',', ' ', '&']) {
        return Err("must be one name; write several as a list, such as [CMCD, \"utm_*\"]".into());
    }
    if name.contains('*') {
        return Err("may have a * only at its end".into());
    }
    if !is_url_safe_name(name) {
        return Err("must be a name of letters, digits and - . _ ~, with no = or % escape".into());
    }
    match token_params(protection).find(|param| matches(entry, param.as_bytes())) {
        Some(param) if !protection.rewrite_path => Err(format!(
            "would remove the token's parameter {param}, which rewritePath: false keeps"
        )),
        _ => Ok(entry.into()),
    }
}

fn find_likely_mistake(entry: &str, protection: &Protection) -> Option<String> {
    let mut always_removed = protection
        .grant_params()
        .iter()
        .chain(token_params(protection).filter(|_| protection.rewrite_path));
    if always_removed.any(|param| **param == *entry) {
        return Some("is not needed, because the token's own parameters are removed anyway".into());
    }
    // A lone `*` is a reasonable choice for downloads.
    let is_for_streams = entry != "*" || protection.session.is_some();
    let param = BLOCKING_RELOAD_PARAMS.iter().find(|param| matches(entry, param.as_bytes()))?;
    is_for_streams.then(|| format!("removes {param}, which a low-latency HLS upstream needs"))
}

/// Returns the query parameters of every form of the protection's tokens.
fn token_params(protection: &Protection) -> impl Iterator<Item = &Name> {
    protection.algorithm.params().iter().chain(protection.capabilities.forms.iter().flatten())
}
