//! How one protection decides on a request, in two steps.
//!
//! 1. [`Algorithm::verify`] depends only on the request, the keys and the time, and gives claims.
//!    If the protection has a session, a grant is verified in the same way.
//! 2. [`Protection::admit`] takes claims, and asks the stores whether they may be used.

use std::ops::Range;

use super::admit::{Counting, StoreChecks};
use super::last_use::TimeAfterExpiry;
use super::limits::{Methods, check_ttl};
use super::remove_params::RemoveParams;
use super::response_headers::ResponseHeaders;
use super::viewer::ViewerSource;
use crate::document::tree::NodeId;
use crate::session::{Session, SessionResponse};
use crate::token::algorithm::{Admits, Algorithm, Capabilities, Spec};
use crate::token::claims::Claims;
use crate::token::refusal::VerifyResult;
use crate::token::tenant::Tenant;
use crate::token::view::View;
use crate::wire::query::Name;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// An algorithm, with the options that apply to every algorithm.
pub struct Protection {
    pub spec: &'static Spec,
    pub algorithm: Box<dyn Algorithm>,
    pub capabilities: Box<Capabilities>,
    pub session: Option<Box<Session>>,
    pub methods: Methods,
    pub max_ttl: Option<u64>,
    pub leeway: u32,
    pub rewrite_path: bool,
    pub remove_params: Option<RemoveParams>,
    pub response_headers: Option<Box<ResponseHeaders>>,
    pub viewer: Option<ViewerSource>,
    pub store_checks: Option<Box<StoreChecks>>,
    pub after_expiry: TimeAfterExpiry,
    /// The index of the protection's keys among those of a tenant, if it has `keyDirectory`.
    pub key_format: Option<usize>,
    /// The protection's node in the policy document, for explanations.
    pub source: NodeId,
    /// The positions of its algorithm's secrets in the loader's list of all secrets.
    pub secrets: Range<usize>,
}

/// What one protection makes of a request.
pub struct Decision<'a> {
    pub result: VerifyResult<'a>,
    pub session_response: SessionResponse<'a>,
    /// The status if the request passes, which is `valid` or `open`.
    passes_as: Status,
    /// True for a CORS preflight that passes although a request for the content would not.
    pub is_preflight: bool,
}

impl Protection {
    /// Completes a decision that has the result of [`Algorithm::verify`]: reads the link's signed
    /// parameters, verifies any grant, and admits or refuses the request.
    /// Without `counting`, the limits on addresses, streams and uses are not enforced.
    ///
    /// The decision is changed in place, because it is large enough for copies to show in a profile.
    #[inline(always)]
    pub fn complete<'a>(
        &'a self,
        view: &View<'a>,
        counting: Option<&Counting>,
        decision: &mut Decision<'a>,
    ) {
        let admit = |claims: &Claims| self.admit(view, counting, claims);
        let result = &mut decision.result;
        // A session's own key would otherwise keep the sessions of a deleted tenant going.
        if self.lacks_key_of(view.tenant) {
            *result = Err(Reason::TenantHasNoKeyForRule.into());
            return;
        }
        if self.max_ttl.is_some() || self.viewer.is_some() || self.response_headers.is_some() {
            *result = result.and_then(|claims| self.apply_link_options(view, claims));
        }
        // The session must see an expired link as refused, so that the link starts no session.
        if let Ok(claims) = result
            && !claims.is_current()
            && let Err(reason) = admit(claims)
        {
            *result = Err(claims.refuse(reason));
        }
        if let Some(session) = &self.session {
            decision.session_response =
                session.continue_or_start(view, result, &*self.algorithm, &admit);
        }
        if let Ok(claims) = result
            && let Err(reason) = admit(claims)
        {
            *result = Err(claims.refuse(reason));
        }
        if result.is_err() {
            decision.session_response = SessionResponse::default();
        } else if self.is_open() {
            decision.passes_as = Status::Open;
            decision.is_preflight =
                view.request.method() == b"OPTIONS" && self.methods.allow_only_preflight();
        }
    }

    /// Verifies the request and decides on it outside a server, for an explanation.
    #[cfg(feature = "tools")]
    pub fn decide<'a>(&'a self, view: &View<'a>) -> Decision<'a> {
        self.decide_with(view, None)
    }

    /// Works like [`Protection::decide`], with a server's counts.
    #[cfg(feature = "tools")]
    pub fn decide_with<'a>(&'a self, view: &View<'a>, counting: Option<&Counting>) -> Decision<'a> {
        let mut decision = Decision::of(self.algorithm.verify(view));
        self.complete(view, counting, &mut decision);
        decision
    }

    /// Returns true if the protection has a key directory, with no key for `tenant` that it can use.
    #[inline(always)]
    pub fn lacks_key_of(&self, tenant: Tenant) -> bool {
        self.key_format.is_some_and(|index| !tenant.has_key(index))
    }

    /// Returns true for `allow`, which lets requests through without authenticating them.
    pub fn is_open(&self) -> bool {
        self.spec.admits == Admits::Everyone
    }

    /// Returns the names of the query parameters that carry its session's grants.
    pub fn grant_params(&self) -> &[Name] {
        self.session.as_deref().map_or(&[], Session::params)
    }

    /// Applies `viewer`, `maxTtl` and `responseHeaders`, which concern links and not grants.
    #[inline(never)]
    fn apply_link_options<'a>(&self, view: &View<'a>, mut claims: Claims<'a>) -> VerifyResult<'a> {
        if let Some(viewer) = &self.viewer {
            claims = viewer.read_into(view, claims)?;
        }
        claims = check_ttl(claims, view, self.max_ttl)?;
        match &self.response_headers {
            Some(headers) => headers.read_into(view, claims),
            None => Ok(claims),
        }
    }
}

impl<'a> Decision<'a> {
    /// Returns a decision that adds nothing to the response.
    pub fn of(result: VerifyResult<'a>) -> Self {
        Self {
            result,
            session_response: SessionResponse::default(),
            passes_as: Status::Valid,
            is_preflight: false,
        }
    }

    /// Returns the claims of a valid token. A request that is open or refused has none.
    pub fn claims(&self) -> Option<&Claims<'a>> {
        self.result.as_ref().ok().filter(|_| self.passes_as == Status::Valid)
    }

    pub fn status(&self) -> Status {
        self.result.as_ref().map_or_else(|refusal| refusal.reason.status(), |_| self.passes_as)
    }

    /// Returns why the request is refused, or `None` if it passes.
    pub fn refusal(&self) -> Option<Reason> {
        self.result.as_ref().err().map(|refusal| refusal.reason)
    }

    /// Returns the refusal in words, which is empty if the request passes.
    #[cfg(feature = "tools")]
    pub fn reason(&self) -> &'static str {
        self.refusal().map_or("", Reason::text)
    }
}
