//! Runs a rule's chain of protections and writes up the verdict.

use super::clean::Cleaning;
use super::protection::Decision;
use super::route::{Removal, Route};
use super::verdict::Verdict;
use super::{Policy, Protection};
use crate::session::Answer;
use crate::token::meter::{Meter, Trace};
use crate::token::proof::Link;
use crate::token::view::View;
use crate::wire::request::Request;
use crate::wire::url::Url;

impl Policy {
    /// Judges `request` at the Unix time `now`.
    pub fn judge<'a>(&'a self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        self.route(request).judge(request, now)
    }

    /// Judges a request from which a policy, perhaps another, has taken a path token. Unless
    /// this one would take the same, it sees the path that will be served, and no token.
    #[doc(hidden)]
    pub fn judge_after<'a>(
        &'a self,
        request: &'a dyn Request,
        removal: &Removal<'a>,
        now: u64,
    ) -> Verdict<'a> {
        let mut route = self.route(request);
        if route.url.path != removal.path {
            route = self.route_as_is(request, Url::new(request, removal.path, route.sent.query));
        }
        route.claim.iter_mut().for_each(|claim| claim.removed = true);
        route.judge(request, now)
    }

    /// Judges `path`, which is decoded and not what `earlier` was given for, as a request with
    /// no token. The client's URL stays as `earlier` has it.
    #[doc(hidden)]
    pub fn judge_changed_path<'a>(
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
            answer: Answer::default(),
            ..later
        }
    }
}

impl<'a> Route<'a> {
    pub fn judge(&self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        let mut cleaning = Cleaning::new(request, self);
        let mut ask = |protection: &'a Protection| {
            let view = self.view(request, protection, now, None);
            let params = protection.algorithm.params_in(&view);
            let decision = protection.decide(&view, params);
            cleaning.remove(params, protection.rewrite_path, &decision);
            decision
        };

        let (mut speaker, mut decision) = (&self.rule.first, ask(&self.rule.first));
        for fallback in &self.rule.fallbacks {
            let Decision::Refused(refusal) = decision else { break };
            let next = ask(fallback);
            let takes_over = match next {
                // An `allow` refuses only the methods that its fallback is there for.
                Decision::Refused(other) if speaker.algorithm.vouches() => {
                    other.why.found_token && !refusal.why.found_token
                }
                _ => true,
            };
            if takes_over {
                (speaker, decision) = (fallback, next);
            }
        }
        // The chain has run even so, to find the token that `uri` must leave out.
        if let Some(fault) = self.fault {
            decision = Decision::Refused(fault.into());
        }

        let (link, rate, answer) = match decision {
            Decision::Valid(proof, answer) => (proof.link, proof.limits.rate, answer),
            Decision::Refused(refusal) => (refusal.link, None, Answer::default()),
            Decision::Open | Decision::Preflight => (Link::default(), None, Answer::default()),
        };
        let (uri, forward) = cleaning.finish(decision.status());
        Verdict {
            status: decision.status(),
            reason: decision.reason(),
            is_preflight: matches!(decision, Decision::Preflight),
            deny_code: self.fault.map_or(self.rule.deny_code, |_| 403),
            algorithm: self.fault.is_none().then_some(speaker.spec.name),
            rule: &self.rule.label,
            link,
            rate,
            answer,
            uri,
            forward,
        }
    }

    /// The request as `protection` is to see it.
    pub fn view(
        &self,
        request: &'a dyn Request,
        protection: &Protection,
        now: u64,
        trace: Option<&'a Trace>,
    ) -> View<'a> {
        View {
            request,
            url: self.url,
            path_token: self.claim.map(|claim| claim.token),
            rule_path: &self.rule.selector.path,
            now,
            leeway: protection.leeway.into(),
            has_tokens: self.has_tokens,
            meter: Meter::new(request.target(), trace),
        }
    }
}
