//! Records which of a request's signatures are valid. A cause is reported only if undoing it makes
//! an invalid signature valid, or makes the request pass.

use std::cell::RefCell;

use crate::policy::Protection;
use crate::policy::judge::Environment;
use crate::policy::route::Route;
use crate::token::refusal::VerifyResult;
use crate::wire::request::Request;
use crate::wire::status::Status;

/// How far a request gets with a protection. The link and the session's grant are recorded
/// separately. Otherwise a change that only hides an invalid link would seem to help, because an
/// old cookie beside the link has a valid signature.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    pub has_link: bool,
    pub is_link_signed: bool,
    /// True if the grant's signature is valid. It is always false if the link's signature is valid.
    pub is_grant_signed: bool,
    pub is_valid: bool,
}

impl Evidence {
    /// Checks the request against one protection.
    pub fn of(route: &Route, protection: &Protection, request: &dyn Request, now: u64) -> Self {
        if route.url_error.is_some() || !protection.spec.has_links() {
            return Self::default();
        }
        let link = protection.algorithm.verify(&route.view(request, protection, now, None));
        let decision = protection.decide(&route.view(request, protection, now, None));
        Self {
            has_link: link.as_ref().err().is_none_or(|refusal| refusal.reason.found_token()),
            is_link_signed: is_signed(&link),
            is_grant_signed: is_signed(&decision.result) && !is_signed(&link),
            is_valid: decision.status() == Status::Valid,
        }
    }

    /// Checks the request against all the protections of the route's rule, and combines the
    /// results.
    pub fn of_rule(route: &Route, request: &dyn Request, now: u64) -> Self {
        let is_valid = route.judge(request, &Environment::at(now)).status() == Status::Valid;
        let per_protection =
            route.rule.chain().map(|protection| Self::of(route, protection, request, now));
        per_protection.fold(Self { is_valid, ..Self::default() }, |all, next| Self {
            has_link: all.has_link || next.has_link,
            is_link_signed: all.is_link_signed || next.is_link_signed,
            is_grant_signed: all.is_grant_signed || next.is_grant_signed,
            is_valid,
        })
    }

    /// Returns true if the change that led from `before` to this evidence explains a refusal.
    pub fn improves_on(self, before: Self) -> bool {
        self.is_valid && !before.is_valid
            || self.is_link_signed && !before.is_link_signed
            || self.is_grant_signed && !before.is_grant_signed && !before.has_link
    }
}

fn is_signed(result: &VerifyResult) -> bool {
    // A token can be refused as malformed after its signature has been verified. It then has an id.
    (result.as_ref().err()).is_none_or(|refusal| {
        refusal.reason.status().has_verified_signature() || refusal.link.fingerprint.id().is_some()
    })
}

/// Returns the texts that `protection` checks the request's signatures against, with `<secret>` in
/// place of secrets.
pub fn signed_texts(
    route: &Route,
    protection: &Protection,
    request: &dyn Request,
    now: u64,
) -> Vec<String> {
    let trace = RefCell::default();
    protection.decide(&route.view(request, protection, now, Some(&trace)));
    trace.take()
}
