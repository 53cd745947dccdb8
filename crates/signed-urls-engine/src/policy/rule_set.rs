//! The part of a policy that does not depend on the files in its key directories.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::admit::RevocationList;
use super::index::Index;
use super::known_tokens::KnownTokens;
use super::route::PathTokenIndex;
use super::selector::Selector;
use super::{Protection, Rule};
use crate::bucket::Buckets;

/// A policy's rules with their indexes, its revocation list and its buckets. The versions of a watched
/// policy that differ only in their tenants' keys share one rule set.
pub struct RuleSet {
    /// A number that no other rule set in this process has, not even one loaded from the same file.
    pub version: u64,
    pub rules: Vec<Rule>,
    pub default: Rule,
    pub buckets: Buckets,
    pub(super) revocations: Option<Arc<RevocationList>>,
    pub(super) index: Index,
    pub(super) path_token_index: PathTokenIndex,
    pub(super) known_tokens: KnownTokens,
}

impl RuleSet {
    pub fn new(default: Rule) -> Self {
        let mut path_token_index = PathTokenIndex::default();
        path_token_index.add(&default);
        let mut known_tokens = KnownTokens::default();
        known_tokens.add(&default);
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(0);
        Self {
            version: NEXT_VERSION.fetch_add(1, Ordering::Relaxed),
            rules: Vec::new(),
            default,
            buckets: Buckets::default(),
            revocations: None,
            index: Index::default(),
            path_token_index,
            known_tokens,
        }
    }

    /// Adds a rule after the others.
    pub fn push(&mut self, rule: Rule) {
        self.path_token_index.add(&rule);
        self.known_tokens.add(&rule);
        self.rules.push(rule);
        self.index.add(self.rules.len() - 1, |number| Some(&self.rules.get(number)?.selector));
    }

    /// Returns an existing rule that matches every path that `selector` does, and so would make a
    /// new rule with that selector unreachable.
    pub fn find_shadowing_rule(&self, selector: &Selector) -> Option<&Rule> {
        let covers = |number| {
            self.rules.get(number).is_some_and(|rule: &Rule| rule.selector.covers(selector))
        };
        self.rules.get(self.index.find_shadowing_rule(selector, covers)?)
    }

    pub(super) fn protections(&self) -> impl Iterator<Item = &Protection> {
        self.rules.iter().chain([&self.default]).flat_map(Rule::chain)
    }

    pub(super) fn protections_mut(&mut self) -> impl Iterator<Item = &mut Protection> {
        let rules = self.rules.iter_mut().chain([&mut self.default]);
        rules.flat_map(|rule| std::iter::once(&mut rule.first).chain(&mut rule.fallbacks))
    }
}
