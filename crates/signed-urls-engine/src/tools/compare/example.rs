//! Finds a readable path that falls under a given old rule and a given new one, or proves that there
//! is none.
//!
//! The search starts with the two rules alone. Whenever a policy gives the path that it found to an
//! earlier rule, that rule is excluded and the search is repeated. Rules that never get in the way
//! thus cost nothing.

use std::ptr;

use super::automaton::Automaton;
use super::budget::{Budget, Undecided};
use super::pairs::{Pair, PolicyRule, literal_prefix};
use super::search::shortest_path;
use crate::policy::Rule;
use crate::tools::url_request::UrlRequest;
use crate::wire::arena::HeapArena;
use crate::wire::encoding::{is_unreserved, percent_encode};
use crate::wire::extension::extension;
use crate::wire::url::directory;

/// Returns a percent-encoded path that the two policies route to the rules of `pair`, or `None` if
/// there is no such path.
pub fn find_path(pair: Pair, budget: &mut Budget) -> Result<Option<String>, Undecided> {
    let selectors = [pair.old, pair.new].map(|side| &side.rule.selector);
    selectors.iter().try_for_each(|selector| budget.spend(Automaton::size_of(selector)))?;
    // Plain prefixes rarely need a search.
    let [old_prefix, new_prefix] = selectors.map(literal_prefix);
    let longer = if old_prefix.len() > new_prefix.len() { old_prefix } else { new_prefix };
    if let Some(path) = confirmed_variant(pair, &longer) {
        return Ok(Some(path));
    }

    let required = selectors.map(Automaton::new);
    let (mut earlier_rules, mut excluded) = (Vec::<&Rule>::new(), Vec::new());
    while let Some(path) = shortest_path(&required, &excluded, budget)? {
        let Some(earlier) = earlier_rule(pair.old, &path).or_else(|| earlier_rule(pair.new, &path))
        else {
            return confirmed_variant(pair, &path).map(Some).ok_or(Undecided::Unconfirmed);
        };
        if selectors.iter().any(|selector| earlier.selector.covers(selector)) {
            break;
        }
        if earlier_rules.iter().any(|&known| ptr::eq(known, earlier)) {
            return Err(Undecided::Unconfirmed);
        }
        budget.spend(Automaton::size_of(&earlier.selector))?;
        earlier_rules.push(earlier);
        excluded.push(Automaton::new(&earlier.selector));
    }
    Ok(None)
}

/// Returns the rule that takes the decoded `path`, if it comes before the rule of `side`.
fn earlier_rule<'p>(side: PolicyRule<'p>, path: &[u8]) -> Option<&'p Rule> {
    let rule = side.version.policy.rule_for(&HeapArena::default(), path);
    side.version
        .policy
        .rule_set
        .rules
        .get(..side.number)?
        .as_ptr_range()
        .contains(&ptr::from_ref(rule))
        .then_some(rule)
}

/// Returns `path` or a more telling variant of it, percent-encoded, if both policies route that to
/// the rules of `pair`. `/public-example/file` shows what `/public` alone would hide.
fn confirmed_variant(pair: Pair, path: &[u8]) -> Option<String> {
    let (folder, name) = path.split_at(directory(path).len());
    let variant = match (name, extension(path)) {
        ([], _) => [if path.is_empty() { b"/" } else { path }, b"file"].concat(),
        (_, None) => [path, b"-example/file"].concat(),
        ([b'.', ..], _) => [folder, b"file", name].concat(),
        _ => path.to_vec(),
    };
    [&variant, path].into_iter().filter(|path| path.starts_with(b"/")).find_map(|path| {
        let arena = HeapArena::default();
        let encoded = percent_encode(&arena, path, |byte| is_unreserved(byte) || byte == b'/');
        let request = UrlRequest::raw("", encoded);
        let is_routed = |side: PolicyRule| {
            let route = side.version.policy.route(&request);
            route.url_error.is_none() && route.url.served == path && ptr::eq(route.rule, side.rule)
        };
        (is_routed(pair.old) && is_routed(pair.new))
            .then(|| String::from_utf8_lossy(encoded).into())
    })
}
