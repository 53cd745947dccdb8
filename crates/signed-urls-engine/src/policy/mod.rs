//! A loaded and validated policy: its rules, and the lookup of the rule for a path.

pub mod admit;
mod clean;
pub mod client_key;
pub mod count_limits;
mod filter_list;
mod groups;
pub mod index;
pub mod judge;
mod known_tokens;
pub mod last_use;
pub mod limits;
pub mod protection;
pub mod remove_params;
pub mod response_headers;
pub mod route;
mod rule_set;
pub mod selector;
pub mod tenants;
mod trie;
pub mod verdict;
pub mod viewer;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(crate) use self::protection::Protection;
pub(crate) use self::rule_set::RuleSet;
use self::selector::Selector;
use self::tenants::Tenants;
use self::verdict::Verdict;
use crate::document::diagnostic::Diagnostic;
use crate::document::loader::NamedVariable;
use crate::session::Session;
use crate::session::playlist::{GrantIssuer, NotRewritten, Rewritten};
use crate::wire::arena::{Arena, HeapArena};

/// Rules that say which token each path needs. Its secrets are wiped when it is dropped.
pub struct Policy {
    pub(crate) rule_set: Arc<RuleSet>,
    pub(crate) warnings: Arc<[Diagnostic]>,
    pub(crate) variables: Arc<[NamedVariable]>,
    pub(crate) tenants: Option<Box<Tenants>>,
    /// True while the policy denies every request, because its files may have changed since it was
    /// loaded.
    pub(crate) is_suspended: AtomicBool,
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
    pub(crate) fn new(rule_set: RuleSet) -> Self {
        Self {
            rule_set: rule_set.into(),
            warnings: Arc::default(),
            variables: Arc::default(),
            tenants: None,
            is_suspended: AtomicBool::new(false),
        }
    }

    /// Returns the first rule that matches the decoded path `served`, or else the default rule.
    pub(crate) fn rule_for(&self, arena: &(impl Arena + ?Sized), served: &[u8]) -> &Rule {
        let RuleSet { rules, default, index, .. } = &*self.rule_set;
        let selector_of = |number| rules.get(number).map(|rule: &Rule| &rule.selector);
        let first = index.first_match(arena, served, selector_of);
        first.and_then(|number| rules.get(number)).unwrap_or(default)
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
    /// signed headers, counting the request, or responding to a CORS preflight.
    pub fn needs_response_handling(&self) -> bool {
        self.rule_set.protections().any(|protection| {
            protection.session.is_some()
                || protection.response_headers.is_some()
                || protection.count_limits().is_some()
                || protection.spec.sets_response_headers
                || protection.methods.allow_only_preflight()
        })
    }

    /// Returns true if a verdict may ask for a redirect that starts a session.
    pub fn has_redirects(&self) -> bool {
        self.rule_set.path_token_index.has_grants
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
        f.debug_struct("Policy").field("rules", &self.rule_set.rules.len()).finish_non_exhaustive()
    }
}
