//! Runs a rule's chain of protections and writes up the verdict.

use super::clean::UrlCleaner;
use super::protection::Decision;
use super::route::{PathTokenRemoval, Route};
use super::verdict::Verdict;
use super::{Policy, Protection};
use crate::session::SessionResponse;
use crate::token::budget::{Trace, WorkBudget};
use crate::token::claims::Refusal;
use crate::token::params::Params;
use crate::token::view::View;
use crate::wire::reason::Reason;
use crate::wire::request::Request;
use crate::wire::url::Url;

impl Policy {
    /// Judges `request` at the Unix time `now`.
    pub fn judge<'a>(&'a self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        self.route(request).judge(request, now)
    }

    /// Judges a request from which a policy, perhaps another, has taken a path token. Unless
    /// this one would take the same, it sees the path that will be served, and no token.
    pub(crate) fn judge_after<'a>(
        &'a self,
        request: &'a dyn Request,
        removal: &PathTokenRemoval<'a>,
        now: u64,
    ) -> Verdict<'a> {
        let mut route = self.route(request);
        if route.url.path != removal.path {
            route = self.route_as_is(request, Url::new(request, removal.path, route.sent.query));
        }
        route.path_token.iter_mut().for_each(|path_token| path_token.removed = true);
        route.judge(request, now)
    }

    /// Judges `path`, which is decoded and not what `earlier` was given for, as a request with
    /// no token. The client's URL stays as `earlier` has it.
    pub(crate) fn judge_changed_path<'a>(
        &'a self,
        request: &'a dyn Request,
        earlier: &Verdict<'a>,
        path: &'a [u8],
        now: u64,
    ) -> Verdict<'a> {
        let route = self.route_as_is(request, Url::decoded(request, path));
        let later = Route { has_tokens: false, ..route }.judge(request, now);
        Verdict {
            uri: earlier.uri,
            forward: earlier.forward.serving(route.url.served),
            session_response: SessionResponse::default(),
            ..later
        }
    }
}

impl<'a> Route<'a> {
    /// Judges the request whose route this is.
    pub fn judge(&self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        let mut cleaner = UrlCleaner::new(request, self);
        let mut refused: Option<(&Protection, Refusal)> = None;
        for protection in self.rule.chain() {
            let view = self.view(request, protection, now, None);
            let decision = protection.decide(&view);
            cleaner.remove(&view.params, protection.rewrite_path, &decision);
            match decision.checked {
                Err(refusal) if refusal.is_final => {
                    refused = Some((protection, refusal));
                    break;
                }
                Err(refusal) if takes_precedence(&refusal, &refused) => {
                    refused = Some((protection, refusal))
                }
                Err(_) => {}
                Ok(_) if self.fault.is_some() => break,
                Ok(_) => return self.verdict(Some(protection), &decision, &mut cleaner),
            }
        }
        // With a fault the chain has run only to find the token that `uri` must leave out.
        let (deciding, refusal) = match (self.fault, refused) {
            (None, Some((deciding, refusal))) => (Some(deciding), refusal),
            (fault, _) => (None, fault.unwrap_or(Reason::NoToken).into()),
        };
        self.verdict(deciding, &Decision::of(Err(refusal)), &mut cleaner)
    }

    fn verdict(
        &self,
        deciding: Option<&'a Protection>,
        decision: &Decision<'a>,
        cleaner: &mut UrlCleaner<'_, 'a>,
    ) -> Verdict<'a> {
        let (status, claims) = (decision.status(), decision.claims());
        let (uri, forward) = cleaner.finish(status, decision.is_preflight);
        Verdict {
            status,
            refusal: decision.refusal(),
            is_preflight: decision.is_preflight,
            deny_code: self.fault.map_or(self.rule.deny_code, |_| 403),
            protection: deciding,
            rule: &self.rule.label,
            link: decision
                .checked
                .as_ref()
                .map_or_else(|refusal| refusal.link, |claims| claims.link),
            rate: claims.and_then(|claims| claims.limits.rate),
            headers: claims.map_or(b"", |claims| claims.headers),
            session_response: decision.session_response,
            uri,
            forward,
        }
    }

    /// The request as `protection` is to see it.
    #[inline(always)]
    pub(crate) fn view(
        &self,
        request: &'a dyn Request,
        protection: &'a Protection,
        now: u64,
        trace: Option<&'a Trace>,
    ) -> View<'a> {
        let names = protection.algorithm.params_for(request, self.url.query);
        View {
            request,
            url: self.url,
            params: Params::find(request, self.url.query, names),
            path_token: self.path_token.map(|path_token| path_token.token),
            rule_path: &self.rule.selector.path,
            now,
            leeway: protection.leeway.into(),
            has_tokens: self.has_tokens,
            budget: WorkBudget::new(request.target(), trace),
        }
    }
}

/// When all refuse, the first that found a token of its own has the word, or else the first.
fn takes_precedence(refusal: &Refusal, earlier: &Option<(&Protection, Refusal)>) -> bool {
    earlier.as_ref().is_none_or(|(deciding, first)| {
        // Two protections may accept the same signature, and differ in their methods or claims.
        let first_status = first.reason.status();
        let only_time_is_wrong = refusal.reason.status().is_about_time()
            && first_status.is_signed()
            && !first_status.is_about_time()
            && !first_status.is_final();
        // An `allow` refuses only the methods that its fallback is there for.
        !deciding.algorithm.authenticates()
            || refusal.reason.found_token() && !first.reason.found_token()
            || only_time_is_wrong
    })
}
