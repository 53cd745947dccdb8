//! The events of the access phase: checking the request, and admitting or refusing it.

use super::{
    ActivePolicy, Check, Effect, Effects, Lifecycle, Location, Mode, Pending, Server, State,
};
use crate::policy::judge::Environment;
use crate::policy::verdict::Verdict;
use crate::wire::bytes::split_once;
use crate::wire::query::path_with_query;
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::tenant::TenantName;

/// The policy's decision in an access phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The policy leaves the decision to the other access modules.
    Decline,
    /// The request has a valid token.
    Allow,
    /// The policy refuses the request with this HTTP status.
    Refuse(u16),
}

/// What the server does with a request that the access modules have admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// The server goes on to produce the response.
    Continue,
    /// The server refuses the request with this HTTP status, which an error page may handle.
    Refuse(u16),
    /// The server sends a response with this HTTP status and no body, which no error page may
    /// replace.
    Respond(u16),
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Checks the request at the start of an access phase, before any other access module has run.
    #[inline]
    pub fn on_access(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
    ) -> Access {
        // If a refusal from an earlier location is still unconfirmed, it has led to this error
        // page.
        self.confirm_refusal(server, effects);
        self.state = self.state_in_access_phase(server);
        let Some(active_policy) = self.active_policy(server) else {
            self.hide_path_token_from_upstream(server, effects);
            return Access::Decline;
        };
        let (verdict, location) =
            (self.check(server, effects, &active_policy), active_policy.location);
        match verdict.status() {
            Status::Open => Access::Decline,
            Status::Valid => {
                self.add_pending(effects, &active_policy, verdict);
                Access::Allow
            }
            _ if location.mode() == Mode::Monitor => {
                self.log_refusal(effects, location, verdict);
                Access::Decline
            }
            _ => {
                self.discard_pending();
                if server.satisfies_any() {
                    return Access::Decline;
                }
                self.log_refusal(effects, location, verdict);
                Access::Refuse(self.refusal_status(effects, verdict))
            }
        }
    }

    /// Handles the end of an access phase under `satisfy any`, when no access module has allowed
    /// the request so far. Returns the status with which the policy refuses it, which stands unless
    /// a later module allows it.
    pub fn on_access_declined(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
    ) -> Option<u16> {
        let ((_, location), Check { verdict, .. }) =
            (self.policy_for(server.location())?, self.check?);
        if location.mode() != Mode::On || verdict.status().passes() {
            return None;
        }
        match verdict.deny_code() {
            // nginx handles these codes by closing the connection, so no later event could log the
            // refusal.
            408 | 444 | 499 if verdict.refusal_redirect().is_none() => {
                self.log_refusal(effects, location, verdict);
            }
            _ => self.unconfirmed_refusal = Some((location, verdict)),
        }
        Some(self.refusal_status(effects, verdict))
    }

    /// Handles a request that the access phase has admitted: counts it, and responds to
    /// a preflight. The server calls this before it looks for a file, so that the response to a
    /// preflight does not reveal whether the file exists.
    pub fn on_admitted(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
    ) -> Admission {
        self.unconfirmed_refusal = None;
        self.confirm_refusal(server, effects);
        self.on_location_admitted(server);
        if matches!(self.state, State::Checking { .. }) {
            self.state = State::Admitted;
        }
        let (Some((_, location)), Some(check)) = (self.policy_for(server.location()), self.check)
        else {
            return Admission::Continue;
        };
        // After another module's refusal, an error page that sets a new status may still serve the
        // content.
        let is_served = self.state == State::Admitted
            || self.state == State::Rejected && !server.has_error_status();
        if is_served && let Err(reason) = self.count(server, effects, location, check.verdict) {
            let verdict = server.alloc(|| check.verdict.refused(reason));
            self.check = Some(Check { verdict, ..check });
            self.discard_pending();
            self.log_refusal(effects, location, verdict);
            if location.mode() == Mode::On {
                return Admission::Refuse(self.refusal_status(effects, verdict));
            }
        }
        match check.verdict.is_preflight() {
            false => Admission::Continue,
            true if server.has_error_status() => Admission::Refuse(403),
            true => Admission::Respond(204),
        }
    }

    /// Returns the verdict that the active policy would give now, without recording it. The server
    /// uses this to show a verdict before the access phase.
    pub fn preview(&mut self, server: &impl Server<'a, Location = L>) -> Option<&'a Verdict<'a>> {
        let active_policy = self.active_policy(server)?;
        let request = server.request(Some(active_policy.location), self.method);
        Some(self.judge(server, request, &active_policy, None))
    }

    /// Records that the server uses `tenant`, or with `None` an empty value, as the request's
    /// tenant. Every later access phase denies the request if it finds another tenant.
    pub fn on_tenant_used(&mut self, tenant: Option<TenantName<'a>>) {
        self.shown_tenant.add(tenant);
    }

    /// Logs a refusal that was waiting for the other access modules. Also removes the `Location`
    /// that a refusal has set, unless the response is still that redirect.
    #[inline(always)]
    pub(super) fn confirm_refusal(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
    ) {
        if self.unconfirmed_refusal.is_some() || self.refusal_redirect.is_some() {
            self.finish_refusal(server, effects);
        }
    }

    #[cold]
    fn finish_refusal(&mut self, server: &impl Server<'a>, effects: &mut Effects<'a, L>) {
        if let Some((location, verdict)) = self.unconfirmed_refusal.take() {
            self.log_refusal(effects, location, verdict);
        }
        let Some(url) = self.refusal_redirect else { return };
        if server.is_redirecting_to(url) {
            // The redirect must not be cached, because the same link may pass later, or for another
            // client.
            effects.set_cache_control(b"no-store");
        } else {
            effects.push(Effect::WithdrawHeader("Location", url));
            self.refusal_redirect = None;
        }
    }

    /// Returns the state in which a new access phase starts. The server does not report that
    /// another module has refused a request, so that is inferred here, in the access phase of the
    /// error page.
    #[inline]
    fn state_in_access_phase(&self, server: &impl Server<'a>) -> State {
        let is_rejected = match self.state {
            // The first location failed before its access phase, as it does under `limit_req`.
            State::Routing => server.has_error_status(),
            // An internal redirect without an error page, such as Lua's `ngx.exec`, is not a
            // refusal.
            State::Checking { has_recursive_error_pages } => {
                has_recursive_error_pages || server.has_followed_error_page()
            }
            State::Admitted => false,
            // In `Buffering` and `Aborted`, an access phase can only be that of a `post_action`.
            State::Rejected | State::Buffering | State::Writing | State::Aborted(_) => {
                return self.state;
            }
        };
        if is_rejected {
            State::Rejected
        } else {
            State::Checking { has_recursive_error_pages: server.has_recursive_error_pages() }
        }
    }

    /// Returns the verdict for this access phase, and records it. An earlier verdict is reused if
    /// it still applies. For a new verdict, the token is removed from the request.
    #[inline]
    fn check(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        active_policy: &ActivePolicy<'a, L>,
    ) -> &'a Verdict<'a> {
        let mode = active_policy.location.mode();
        let earlier = self.check.filter(|check| {
            check.policy == active_policy.id && self.shown_tenant.allows(check.verdict.tenant())
        });
        let request = server.request(Some(active_policy.location), self.method);
        if let Some(check) =
            earlier.filter(|check| self.still_applies(server, request, check.verdict))
        {
            self.check = Some(Check { mode, ..check });
            return check.verdict;
        }
        let verdict =
            self.judge(server, request, active_policy, earlier.map(|check| check.verdict));
        self.check = Some(Check { policy: active_policy.id, verdict, mode, logged: None });
        remove_token(server, request, effects, verdict);
        verdict
    }

    /// Judges the client's request, unless there is an `earlier` verdict on it. If the verdict is
    /// `open` and the server has since changed the path or method, the changed request is judged
    /// instead.
    #[inline]
    pub(super) fn judge(
        &self,
        server: &impl Server<'a, Location = L>,
        request: &'a dyn Request,
        active_policy: &ActivePolicy<'a, L>,
        earlier: Option<&'a Verdict<'a>>,
    ) -> &'a Verdict<'a> {
        let policy = active_policy.policy;
        let environment = &Environment {
            now: server.now(),
            counting: Some(self.counting(server)),
            may_serve_refused: active_policy.location.mode() == Mode::Monitor
                || server.satisfies_any(),
            shown_tenant: self.shown_tenant,
        };
        let verdict = earlier.unwrap_or_else(|| {
            // Once a path token has been removed, no other policy looks for one.
            server.alloc(|| match (self.known_route(active_policy.id), self.path_token_removal()) {
                (Some(route), _) => route.judge(request, environment),
                (None, Some(removal)) => {
                    policy.judge_after_token_removal(request, &removal, environment)
                }
                (None, None) => policy.judge_in(request, environment),
            })
        });
        if self.still_applies(server, request, verdict) {
            return verdict;
        }
        let changed = server.request(Some(active_policy.location), server.method());
        server.alloc(|| policy.judge_changed_path(changed, verdict, server.path(), environment))
    }

    /// Returns true if `verdict` applies to the request as it is now. A valid token or a refusal
    /// lasts through rewrites and internal redirects. `open` applies only to the path and method
    /// that it was given for, because a public path could otherwise lead to a protected one.
    #[inline]
    fn still_applies(
        &self,
        server: &impl Server<'a>,
        request: &dyn Request,
        verdict: &Verdict,
    ) -> bool {
        verdict.status() != Status::Open
            || verdict.forward().serves(request, server.path()) && server.method() == self.method
    }

    /// Removes the path token from the upstream's target in a location that checks nothing. The
    /// location was chosen by the path without the token, so the upstream must get that path too.
    fn hide_path_token_from_upstream(
        &self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
    ) {
        if let Some(removal) = self.path_token_removal() {
            let (request, query) =
                (server.request(None, self.method), split_target(server.target()).1);
            effects.push(Effect::SetTarget(path_with_query(request, removal.path, query)));
        }
    }

    /// Records what a valid token asks for in the response.
    #[inline]
    fn add_pending(
        &mut self,
        effects: &mut Effects<'a, L>,
        active_policy: &ActivePolicy<'a, L>,
        verdict: &'a Verdict<'a>,
    ) {
        let pending = &mut self.pending;
        if verdict.set_cookie().is_some() {
            pending.grant.get_or_insert(verdict);
        }
        if verdict.response_headers().next().is_some() {
            pending.headers.get_or_insert(verdict);
        }
        if let Some(rate) = verdict.rate_limit() {
            let lowest = pending.rate.map_or(rate, |earlier| earlier.min(rate));
            pending.rate = Some(lowest);
            effects.push(Effect::AnnounceRate(lowest));
        }
        if let Some(size) = verdict.max_body_size()
            && active_policy.location.mode() == Mode::On
        {
            effects.push(Effect::LimitRequestBody(size));
        }
        if verdict.is_playlist() {
            pending.playlist.get_or_insert((active_policy.policy, verdict));
            // The effect is repeated in each location, because an error page restores
            // `Accept-Encoding`.
            effects.push(Effect::RequestWholeBody);
            self.has_requested_whole_body = true;
        }
    }

    /// Discards the pending response effects of earlier valid tokens, when a policy refuses the
    /// request. A rate limit is kept, because it only restricts the client.
    fn discard_pending(&mut self) {
        self.pending = Pending { rate: self.pending.rate, ..Pending::default() };
        if matches!(self.state, State::Checking { .. } | State::Admitted) {
            self.state = State::Routing;
        }
    }

    /// Returns the HTTP status for a refusal. If the link names a URL for refusals, this sets up a
    /// redirect to it and returns 302.
    #[cold]
    fn refusal_status(&mut self, effects: &mut Effects<'a, L>, verdict: &Verdict<'a>) -> u16 {
        let Some(url) = verdict.refusal_redirect() else { return verdict.deny_code() };
        effects.push(Effect::Redirect(url));
        self.refusal_redirect = Some(url);
        302
    }

    /// Logs the current refusal, unless it has been logged under this location's mode already.
    #[cold]
    fn log_refusal(
        &mut self,
        effects: &mut Effects<'a, L>,
        location: &'a L,
        verdict: &'a Verdict<'a>,
    ) {
        let mode = location.mode();
        if self.check.as_mut().is_some_and(|check| check.logged.replace(mode) != Some(mode)) {
            effects.push(Effect::LogRefusal { location, verdict });
        }
    }
}

/// Removes the token of `verdict` from the server's query and target.
#[inline]
fn remove_token<'a, S: Server<'a>>(
    server: &S,
    request: &'a dyn Request,
    effects: &mut Effects<'a, S::Location>,
    verdict: &Verdict<'a>,
) {
    let forward = verdict.forward();
    let Some(target) = forward.target else { return };
    effects.push(Effect::SetQuery(forward.args(request, server.query())));
    effects.push(Effect::SetTarget(if server.target() == request.target() {
        target
    } else {
        // Another policy has removed its own token from the target, and that must not come back.
        path_with_query(
            request,
            split_target(target).0,
            forward.args(request, split_target(server.target()).1),
        )
    }));
}

/// Splits a target into its path and its query.
fn split_target(target: &[u8]) -> (&[u8], &[u8]) {
    split_once(target, b'?').unwrap_or((target, b""))
}
