//! Runs a rule's protection and its fallbacks on a request, and builds the verdict.

use std::sync::atomic::Ordering::Relaxed;

use super::admit::Counting;
use super::clean::UrlCleaner;
use super::protection::Decision;
use super::route::{PathTokenRemoval, Route};
use super::tenants::ShownTenant;
use super::verdict::Verdict;
use super::{Policy, Protection};
use crate::session::SessionResponse;
use crate::token::budget::{Trace, WorkBudget};
use crate::token::params::Params;
use crate::token::refusal::Refusal;
use crate::token::tenant::Tenant;
use crate::token::view::View;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::url::Url;

/// What a verdict depends on apart from the request and the policy.
#[derive(Clone, Copy)]
pub struct Environment<'e> {
    /// The Unix time.
    pub now: u64,
    /// The server's counts. Without them, `maxClients`, `maxStreams` and `maxUses` are not enforced.
    pub counting: Option<Counting<'e>>,
    /// True if the server may serve the request even when it is refused, as it does under `monitor`.
    /// [`Verdict::uri`] must then remain a safe cache key.
    pub may_serve_refused: bool,
    /// The tenant that the server has already used for this request.
    pub shown_tenant: ShownTenant<'e>,
}

impl Environment<'_> {
    /// Returns the environment outside a server, at the Unix time `now`.
    pub fn at(now: u64) -> Self {
        Self { now, counting: None, may_serve_refused: false, shown_tenant: ShownTenant::NotShown }
    }
}

impl Policy {
    /// Judges `request` at the Unix time `now`. It enforces no limit that needs counts.
    pub fn judge<'a>(&'a self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        self.judge_in(request, &Environment::at(now))
    }

    /// Judges `request` with the time and the counts that a server provides.
    pub fn judge_in<'a>(
        &'a self,
        request: &'a dyn Request,
        environment: &Environment,
    ) -> Verdict<'a> {
        self.route(request).judge(request, environment)
    }

    /// Judges a request whose path token has already been removed, perhaps by another policy.
    /// Unless this policy would remove the same token, it judges the path that will be served, with
    /// no path token.
    pub(crate) fn judge_after_token_removal<'a>(
        &'a self,
        request: &'a dyn Request,
        removal: &PathTokenRemoval<'a>,
        environment: &Environment,
    ) -> Verdict<'a> {
        let mut route = self.route(request);
        if route.url.path != removal.path {
            route = self.route_without_path_token(
                request,
                Url::new(request, removal.path, route.sent.query),
            );
        }
        route.path_token.iter_mut().for_each(|path_token| path_token.removed = true);
        route.judge(request, environment)
    }

    /// Judges the decoded `path`, to which the server has changed the request since the verdict
    /// `earlier`, as a request with no token. The new verdict keeps the `uri` and the tenant of
    /// `earlier`.
    pub(crate) fn judge_changed_path<'a>(
        &'a self,
        request: &'a dyn Request,
        earlier: &Verdict<'a>,
        path: &'a [u8],
        environment: &Environment,
    ) -> Verdict<'a> {
        let route = self.route_without_path_token(request, Url::decoded(request, path));
        let route = Route { has_tokens: false, ..route };
        let later = route.judge_for(request, Ok(earlier.tenant), environment);
        Verdict {
            unredacted_uri: earlier.unredacted_uri,
            forward: earlier.forward.serving(route.url.served),
            session_response: SessionResponse::default(),
            ..later
        }
    }
}

impl<'a> Route<'a> {
    /// Tries the rule's protections in order, until one passes the request or gives a final
    /// refusal.
    pub fn judge(&self, request: &'a dyn Request, environment: &Environment) -> Verdict<'a> {
        let tenant = self.tenant(request).and_then(|tenant| {
            let is_allowed = environment.shown_tenant.allows(tenant.name);
            is_allowed.then_some(tenant).ok_or(Reason::TenantChanged)
        });
        self.judge_for(request, tenant, environment)
    }

    /// Returns the request's tenant, or why every rule denies the request.
    #[inline]
    pub(crate) fn tenant(&self, request: &'a dyn Request) -> CheckResult<Tenant<'a>> {
        if self.policy.is_suspended.load(Relaxed) {
            return Err(Reason::PolicySuspended);
        }
        self.policy.tenant_of(request, &self.url)
    }

    fn judge_for(
        &self,
        request: &'a dyn Request,
        tenant: CheckResult<Tenant<'a>>,
        environment: &Environment,
    ) -> Verdict<'a> {
        let (error, tenant) = (self.url_error.or(tenant.err()), tenant.unwrap_or_default());
        let mut cleaner = UrlCleaner::new(request, self, environment.may_serve_refused);
        let mut refused: Option<(&Protection, Refusal)> = None;
        for protection in self.rule.chain() {
            let mut view =
                self.view_before_search(request, tenant, protection, environment.now, None);
            view.params.search(request);
            let mut decision = Decision::of(protection.algorithm.verify(&view));
            protection.complete(&view, environment.counting.as_ref(), &mut decision);
            cleaner.remove(&view.params, protection.rewrite_path, &decision);
            match decision.result {
                Err(refusal) if refusal.is_final => {
                    refused = Some((protection, refusal));
                    break;
                }
                Err(refusal) if takes_precedence(&refusal, &refused) => {
                    refused = Some((protection, refusal))
                }
                Err(_) => {}
                Ok(_) if error.is_some() => break,
                Ok(_) => return self.verdict(tenant, Some(protection), &decision, &mut cleaner),
            }
        }
        // If the URL or the tenant is invalid, the protections have run only to find the token that
        // `uri` must leave out.
        let (deciding, refusal) = match (error, refused) {
            (None, Some((deciding, refusal))) => (Some(deciding), refusal),
            (error, _) => (None, error.unwrap_or(Reason::NoToken).into()),
        };
        self.verdict(tenant, deciding, &Decision::of(Err(refusal)), &mut cleaner)
    }

    fn verdict(
        &self,
        tenant: Tenant<'a>,
        deciding: Option<&'a Protection>,
        decision: &Decision<'a>,
        cleaner: &mut UrlCleaner<'_, 'a>,
    ) -> Verdict<'a> {
        let (status, claims) = (decision.status(), decision.claims());
        let remove_params = deciding.and_then(|protection| protection.remove_params.as_ref());
        let (unredacted_uri, forward) =
            cleaner.finish(status, decision.is_preflight, remove_params);
        Verdict {
            status,
            refusal: decision.refusal(),
            is_preflight: decision.is_preflight,
            deny_code: self.url_error.map_or(self.rule.deny_code, |_| 403),
            protection: deciding,
            rule: &self.rule.label,
            tenant,
            link: decision
                .result
                .as_ref()
                .map_or_else(|refusal| refusal.link, |claims| claims.link),
            rate: claims.and_then(|claims| claims.limits.rate),
            max_streams: claims.and_then(|claims| claims.limits.max_streams),
            max_uses: claims.and_then(|claims| claims.limits.max_uses),
            optional: claims.map(|claims| claims.optional).unwrap_or_default(),
            headers: claims.map_or(b"", |claims| claims.headers),
            session_response: SessionResponse {
                redirect: (decision.session_response.redirect)
                    .map(|location| cleaner.clean_redirect(location, remove_params)),
                ..decision.session_response
            },
            unredacted_uri,
            known_tokens: &self.policy.rule_set.known_tokens,
            forward,
        }
    }

    /// Returns the view of the request that `protection` verifies.
    #[cfg(feature = "tools")]
    pub(crate) fn view(
        &self,
        request: &'a dyn Request,
        protection: &'a Protection,
        now: u64,
        trace: Option<&'a Trace>,
    ) -> View<'a> {
        let tenant = self.tenant(request).unwrap_or_default();
        let mut view = self.view_before_search(request, tenant, protection, now, trace);
        view.params.search(request);
        view
    }

    /// Returns the view without the values of the token's parameters.
    #[inline(always)]
    fn view_before_search(
        &self,
        request: &'a dyn Request,
        tenant: Tenant<'a>,
        protection: &'a Protection,
        now: u64,
        trace: Option<&'a Trace>,
    ) -> View<'a> {
        let names = protection.algorithm.params_for(request, self.url.query);
        View {
            request,
            url: self.url,
            params: Params::before_search(self.url.query, names),
            path_token: self.path_token.map(|path_token| path_token.token),
            rule_path: &self.rule.selector.path,
            tenant,
            now,
            leeway: protection.leeway.into(),
            has_tokens: self.has_tokens,
            budget: WorkBudget::new(request.target(), trace),
        }
    }
}

/// Returns true if `refusal` should be reported in place of an `earlier` protection's. In general
/// the first protection that found its token in the request decides, or else the first of all.
fn takes_precedence(refusal: &Refusal, earlier: &Option<(&Protection, Refusal)>) -> bool {
    earlier.as_ref().is_none_or(|(deciding, earlier_refusal)| {
        // Two protections may accept the same signature, and differ in their methods or claims. The
        // one that objects only to the time is then the closer match.
        let earlier_status = earlier_refusal.reason.status();
        let only_time_is_wrong = refusal.reason.status().is_time_error()
            && earlier_status.has_verified_signature()
            && !earlier_status.is_time_error()
            && !earlier_status.is_final();
        // An `allow` refuses only the methods that it leaves to its fallback, so the fallback's
        // reason is more useful.
        deciding.is_open()
            || refusal.reason.found_token() && !earlier_refusal.reason.found_token()
            || only_time_is_wrong
    })
}
