//! Compares what two rules ask of a request: nothing, a link, or more than any client can give.

use super::addresses::ListedAddresses;
use super::change::{Change, Kind};
use super::keys::link_keys;
use super::methods::DistinctMethods;
use super::pairs::{Pair, PolicyRule};
use crate::policy::{Protection, Rule};

/// What a rule does with one method, for a client that `searchbots` does not list.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Refused,
    NeedsLink,
    Open,
}

impl Access {
    pub fn of(rule: &Rule, method: &[u8]) -> Self {
        if allowing(rule, method).any(Protection::is_open) {
            Self::Open
        } else if allowing(rule, method).any(|protection| protection.spec.has_links()) {
            Self::NeedsLink
        } else {
            Self::Refused
        }
    }
}

/// Returns the protections of `rule` whose `methods` allow `method`.
fn allowing<'r>(rule: &'r Rule, method: &[u8]) -> impl Iterator<Item = &'r Protection> {
    rule.chain().filter(move |protection| protection.methods.allow(method))
}

/// Adds the changes in who may use which method.
pub fn compare(pair: Pair, changes: &mut Vec<Change>) {
    let methods = DistinctMethods::of(pair);
    let count_before = changes.len();
    compare_access(pair, &methods, changes);
    compare_addresses(pair, &methods, changes);
    compare_token_methods(pair, &methods, changes);
    if changes.len() == count_before && path_tokens(pair.old) != path_tokens(pair.new) {
        let text = "for some paths, a token in the path now has another form or position, or is \
            new or gone, so a URL with one may fall under another rule";
        changes.push(Change::new(Kind::Invalidated, text.into()));
    }
}

/// Returns what the old and the new rule do with `method`.
fn access(pair: Pair, method: &[u8]) -> [Access; 2] {
    [pair.old, pair.new].map(|side| Access::of(side.rule, method))
}

/// Returns the addresses from which the old and the new rule take `method` without a link.
fn addresses<'p>(pair: Pair<'p>, method: &[u8]) -> [ListedAddresses<'p>; 2] {
    [pair.old, pair.new].map(|side| ListedAddresses::of(allowing(side.rule, method)))
}

/// Adds a change for the methods that are now open, need a link or are refused.
fn compare_access(pair: Pair, methods: &DistinctMethods, changes: &mut Vec<Change>) {
    for (([old, new], has_crawlers), requests, method) in methods.group_by(|method| {
        let [old, new] = access(pair, method);
        (old != new)
            .then(|| ([old, new], new != Access::Open && !addresses(pair, method)[1].is_empty()))
    }) {
        let (kind, text) = match (old, new) {
            (Access::NeedsLink, Access::Open) => (Kind::Opened, "no longer need a link"),
            (_, Access::Open) => (Kind::Opened, "that were refused are now open"),
            (Access::Refused, _) => (Kind::Widened, "that were refused now pass with a link"),
            (_, Access::NeedsLink) => (Kind::Narrowed, "that were open now need a link"),
            (Access::Open, _) => (Kind::Narrowed, "that were open are now refused"),
            (Access::NeedsLink, _) => (Kind::Narrowed, "that passed with a link are now refused"),
        };
        let exception = if has_crawlers { ", unless searchbots lists the client" } else { "" };
        changes.push(Change {
            method: method.into(),
            passes: Some([old, new].map(|access| access == Access::Open)),
            ..Change::new(kind, format!("{requests} {text}{exception}"))
        });
    }
}

/// Adds a change for the addresses that `searchbots` now lists, or no longer does.
fn compare_addresses(pair: Pair, methods: &DistinctMethods, changes: &mut Vec<Change>) {
    for (kind, is_added, text) in [
        (Kind::Opened, true, "now pass without a link from addresses that searchbots did not list"),
        (
            Kind::Narrowed,
            false,
            "no longer pass without a link from addresses that searchbots listed",
        ),
    ] {
        for (client, requests, method) in methods.group_by(|method| {
            let [old, new] = addresses(pair, method);
            let (with, without) = if is_added { (new, old) } else { (old, new) };
            with.find_not_in(&without).filter(|_| !access(pair, method).contains(&Access::Open))
        }) {
            changes.push(Change {
                method: method.into(),
                client: Some(client),
                passes: Some([!is_added, is_added]),
                ..Change::new(kind, format!("{requests} {text}"))
            });
        }
    }
}

/// Adds a change for the methods that need a link under both rules, but are new to one key's links or
/// to grants.
fn compare_token_methods(pair: Pair, methods: &DistinctMethods, changes: &mut Vec<Change>) {
    let needs_link = |method: &[u8]| access(pair, method) == [Access::NeedsLink; 2];
    let mut widened = |groups: Vec<((), String, &str)>, text: &str| {
        changes.extend(groups.into_iter().map(|((), requests, method)| Change {
            method: method.into(),
            passes: Some([false; 2]),
            ..Change::new(Kind::Widened, format!("{requests} now pass with {text}"))
        }))
    };
    for protection in pair.new.rule.chain().filter(|protection| protection.spec.has_links()) {
        let earlier = predecessors(pair, protection);
        let is_new = |method: &[u8]| {
            protection.methods.allow(method)
                && !earlier.is_empty()
                && !earlier.iter().any(|earlier| earlier.methods.allow(method))
                && needs_link(method)
        };
        let text = format!("{} links that did not allow them", protection.spec.name);
        widened(methods.group_by(|method| is_new(method).then_some(())), &text);
    }
    if pair.old.rule.sessions().next().is_some() {
        let is_new = |method: &[u8]| {
            grant_allows(pair.new.rule, method)
                && !grant_allows(pair.old.rule, method)
                && needs_link(method)
        };
        let text = "a session's grant, which did not allow them";
        widened(methods.group_by(|method| is_new(method).then_some(())), text);
    }
}

/// Returns the protections of the old rule that took the links that `protection` of the new rule
/// takes: those of its algorithm that have one of its keys, or else all of its algorithm.
fn predecessors<'p>(pair: Pair<'p>, protection: &Protection) -> Vec<&'p Protection> {
    let same_algorithm =
        || pair.old.rule.chain().filter(|old| old.spec.name == protection.spec.name);
    let keys = link_keys(pair.new.version, protection);
    let shares_key = |old: &&Protection| {
        link_keys(pair.old.version, old)
            .iter()
            .any(|old| keys.iter().any(|key| key.source == old.source))
    };
    let sharing: Vec<_> = same_algorithm().filter(shares_key).collect();
    if sharing.is_empty() { same_algorithm().collect() } else { sharing }
}

fn grant_allows(rule: &Rule, method: &[u8]) -> bool {
    let mut sessions = allowing(rule, method).filter_map(|protection| protection.session.as_ref());
    sessions.any(|session| session.grant_may_allow(method))
}

/// Describes the tokens that the rule takes out of a path, before the rule for that path is found.
fn path_tokens<'p>(side: PolicyRule<'p>) -> Vec<(&'p str, usize, &'p [u8])> {
    let describe = |protection: &'p Protection| {
        if let Some(param) = &protection.capabilities.path_param {
            return Some((&*param.name, usize::from(param.may_be_segment), &b""[..]));
        }
        let shape = protection.capabilities.path_shape?;
        let directory = if shape.after_rule_path { side.rule.directory() } else { b"" };
        Some((protection.spec.name, shape.min_len, directory))
    };
    let mut tokens: Vec<_> = side.rule.chain().filter_map(describe).collect();
    tokens.sort_unstable();
    tokens.dedup();
    tokens
}
