//! A loaded and validated policy: its rules, and the lookup of the rule for a path.

pub mod admit;
mod clean;
mod client_key;
mod filter_list;
mod groups;
pub mod index;
pub mod judge;
mod known_tokens;
pub mod limits;
pub mod protection;
pub mod remove_params;
pub mod response_headers;
pub mod route;
pub mod selector;
pub mod tenants;
mod trie;
pub mod verdict;
pub mod viewer;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use self::index::Index;
use self::known_tokens::KnownTokens;
pub(crate) use self::protection::Protection;
use self::route::PathTokenIndex;
use self::selector::Selector;
use self::tenants::Tenants;
use self::verdict::Verdict;
use crate::bucket::Buckets;
use crate::document::diagnostic::Diagnostic;
use crate::document::loader::NamedVariable;
use crate::session::Session;
use crate::session::playlist::{GrantIssuer, NotRewritten, Rewritten};
use crate::wire::arena::{Arena, HeapArena};

/// Rules that say which token each path needs. Its secrets are wiped when it is dropped.
pub struct Policy {
    /// A number that no policy with other rules has in this process.
    pub(crate) version: u64,
    pub(crate) rules: Vec<Rule>,
    pub(crate) default: Rule,
    pub(crate) warnings: Vec<Diagnostic>,
    pub(crate) variables: Vec<NamedVariable>,
    revocations: Option<Arc<admit::RevocationList>>,
    pub(crate) buckets: Buckets,
    pub(crate) tenants: Option<Box<Tenants>>,
    /// True while the policy denies every request, because its files may have changed since it was
    /// loaded.
    pub(crate) is_suspended: AtomicBool,
    index: Index,
    path_token_index: PathTokenIndex,
    known_tokens: KnownTokens,
}

/// One rule of a policy: the paths that it matches, and the protections that apply to them.
pub(crate) struct Rule {
    /// The rule's `path` as written in the policy, or `default`.
    pub label: Box<str>,
    pub line: u32,
    pub selector: Selector,
    pub first: Protection,
    pub fallbacks: Box<[Protection]>,
    pub deny_code: u16,
}

impl Policy {
    pub(crate) fn new(default: Rule) -> Self {
        let mut path_token_index = PathTokenIndex::default();
        path_token_index.add(&default);
        let mut known_tokens = KnownTokens::default();
        known_tokens.add(&default);
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(0);
        Self {
            version: NEXT_VERSION.fetch_add(1, Ordering::Relaxed),
            rules: Vec::new(),
            default,
            warnings: Vec::new(),
            variables: Vec::new(),
            revocations: None,
            buckets: Buckets::default(),
            tenants: None,
            is_suspended: AtomicBool::new(false),
            index: Index::default(),
            path_token_index,
            known_tokens,
        }
    }

    /// Adds a rule after the others.
    pub(crate) fn push(&mut self, rule: Rule) {
        self.path_token_index.add(&rule);
        self.known_tokens.add(&rule);
        self.rules.push(rule);
        self.index.add(self.rules.len() - 1, |number| Some(&self.rules.get(number)?.selector));
    }

    /// Returns an existing rule that matches every path that `selector` does, and so would make a
    /// new rule with that selector unreachable.
    pub(crate) fn find_shadowing_rule(&self, selector: &Selector) -> Option<&Rule> {
        let covers = |number| {
            self.rules.get(number).is_some_and(|rule: &Rule| rule.selector.covers(selector))
        };
        self.rules.get(self.index.find_shadowing_rule(selector, covers)?)
    }

    /// Returns the first rule that matches the decoded path `served`, or else the default rule.
    pub(crate) fn rule_for(&self, arena: &(impl Arena + ?Sized), served: &[u8]) -> &Rule {
        let selector_of = |number| self.rules.get(number).map(|rule: &Rule| &rule.selector);
        let first = self.index.first_match(arena, served, selector_of);
        first.and_then(|number| self.rules.get(number)).unwrap_or(&self.default)
    }

    /// Returns the warnings from loading: likely mistakes that do not make the policy unusable.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Adds grants to the URLs in the playlist `body`, which is the response to a request for which
    /// this policy gave `verdict`.
    pub fn rewrite_playlist(
        &self,
        verdict: &Verdict,
        body: &[u8],
    ) -> Result<Rewritten, NotRewritten> {
        let issuer = verdict.session_response.playlist.ok_or(NotRewritten::NotAPlaylist)?;
        issuer.rewrite(body, &self.rule_test(&issuer))
    }

    /// Returns a function that says whether a decoded path falls under the playlist's rule, or
    /// under another rule of its session group that reads a playlist's grants.
    pub(crate) fn rule_test(&self, issuer: &GrantIssuer) -> impl Fn(&HeapArena, &[u8]) -> bool {
        move |arena, served| {
            self.rule_for(arena, served).sessions().any(|session| session.reads_grants_of(issuer))
        }
    }

    /// Returns the server variables that the policy's templates and claims refer to.
    pub fn variables(&self) -> &[NamedVariable] {
        &self.variables
    }

    /// Returns true if the server may have work to do after the access phase: sending a grant or
    /// signed headers, taking a client slot, or responding to a CORS preflight.
    pub fn needs_response_handling(&self) -> bool {
        self.protections().any(|protection| {
            protection.session.is_some()
                || protection.response_headers.is_some()
                || protection.max_clients().is_some()
                || protection.methods.allow_only_preflight()
        })
    }

    /// Returns true if a verdict may ask for a redirect that starts a session.
    pub fn has_redirects(&self) -> bool {
        self.path_token_index.has_grants
    }

    fn protections(&self) -> impl Iterator<Item = &Protection> {
        self.rules.iter().chain([&self.default]).flat_map(Rule::chain)
    }

    fn protections_mut(&mut self) -> impl Iterator<Item = &mut Protection> {
        let rules = self.rules.iter_mut().chain([&mut self.default]);
        rules.flat_map(|rule| std::iter::once(&mut rule.first).chain(&mut rule.fallbacks))
    }
}

impl Rule {
    /// Returns the rule's own protection, followed by its fallbacks.
    pub fn chain(&self) -> impl Iterator<Item = &Protection> {
        std::iter::once(&self.first).chain(&self.fallbacks)
    }

    /// Returns the sessions of the rule's protections.
    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.chain().filter_map(|protection| protection.session.as_deref())
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Policy").field("rules", &self.rules.len()).finish_non_exhaustive()
    }
}
