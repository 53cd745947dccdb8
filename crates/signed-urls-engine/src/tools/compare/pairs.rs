//! Lists the pairs of an old and a new rule under which one path might fall, without trying every
//! pair.
//!
//! Two facts rule out most pairs. Two rules share a path only if the literal prefix of one starts
//! with that of the other. And no path falls under a pair if, in either policy, an earlier rule has
//! the same selector as the other policy's rule.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use super::version::Version;
use crate::policy::Rule;
use crate::policy::selector::Selector;

/// A rule, with its version of the policy and its position there. The default rule comes last.
#[derive(Clone, Copy)]
pub struct PolicyRule<'p> {
    pub version: &'p Version<'p>,
    pub number: usize,
    pub rule: &'p Rule,
}

/// A rule of each policy.
#[derive(Clone, Copy)]
pub struct Pair<'p> {
    pub old: PolicyRule<'p>,
    pub new: PolicyRule<'p>,
}

/// Calls `visit` once for each pair that is not ruled out, until it breaks.
pub fn for_each_pair<'p>(
    old: &'p Version<'p>,
    new: &'p Version<'p>,
    mut visit: impl FnMut(Pair<'p>) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let (old, new) = (rules_of(old), rules_of(new));
    for_each_enclosing(&old, &new, true, |old, new| visit(Pair { old, new }))?;
    for_each_enclosing(&new, &old, false, |new, old| visit(Pair { old, new }))
}

fn rules_of<'p>(version: &'p Version<'p>) -> Vec<PolicyRule<'p>> {
    let rules =
        version.policy.rule_set.rules.iter().chain([&version.policy.rule_set.default]).enumerate();
    rules.map(|(number, rule)| PolicyRule { version, number, rule }).collect()
}

/// Visits each of `inner` with those of `outer` whose literal prefix is a prefix of its own. An
/// equal prefix counts only if `or_equal` is true.
fn for_each_enclosing<'p>(
    inner: &[PolicyRule<'p>],
    outer: &[PolicyRule<'p>],
    or_equal: bool,
    mut visit: impl FnMut(PolicyRule<'p>, PolicyRule<'p>) -> ControlFlow<()>,
) -> ControlFlow<()> {
    // This has the rules of `outer` whose selector no earlier rule of `inner` has.
    let mut by_prefix = FxHashMap::<Vec<u8>, BTreeSet<usize>>::default();
    let mut by_selector = FxHashMap::<&Selector, usize>::default();
    for PolicyRule { number, rule, .. } in outer {
        if by_selector.entry(&rule.selector).or_insert(*number) == number {
            by_prefix.entry(literal_prefix(&rule.selector)).or_default().insert(*number);
        }
    }
    let lengths: BTreeSet<usize> = by_prefix.keys().map(Vec::len).collect();

    for &inner in inner {
        let prefix = literal_prefix(&inner.rule.selector);
        let twin = by_selector.get(&inner.rule.selector);
        for &len in lengths.range(..prefix.len() + usize::from(or_equal)) {
            let Some(numbers) = prefix.get(..len).and_then(|key| by_prefix.get(key)) else {
                continue;
            };
            let numbers = numbers.range(..=twin.copied().unwrap_or(usize::MAX));
            numbers
                .filter_map(|&number| outer.get(number))
                .try_for_each(|&outer| visit(inner, outer))?;
        }
        if let Some((twin, numbers)) = twin.zip(by_prefix.get_mut(&prefix)) {
            numbers.remove(twin);
        }
    }
    ControlFlow::Continue(())
}

/// Returns a text with which every path that `selector` matches starts.
pub fn literal_prefix(selector: &Selector) -> Vec<u8> {
    let prefixes =
        (0..selector.filters.len().max(1)).flat_map(|filter| selector.path_prefixes(filter));
    let common = prefixes.reduce(|mut common, prefix| {
        common.truncate(common.iter().zip(&prefix).take_while(|(a, b)| a == b).count());
        common
    });
    common.unwrap_or_default()
}
