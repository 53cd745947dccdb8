//! The life of a request. A handler is installed only if the configuration needs it.

use std::ptr;

use signed_urls::{Policy, Request, Status, Verdict};

use crate::config::{LocConf, Mode};
use crate::nginx::{Http, Next};
use crate::state::State;

/// Server rewrite phase: a path token goes before `rewrite` or a location can see it.
#[inline]
pub fn enter_server(http: Http) -> Next {
    if let Some(policy) = http.conf().active_policy()
        && policy.has_path_tokens()
        && http.is_main()
        && !http.is_internal()
    {
        remove_path_token(http.state(), policy);
    }
    Next::Decline
}

/// Rewrite phase, ahead of `rewrite` and `return`: notes the policy, which then stays with the request.
#[inline]
pub fn enter_location(http: Http) -> Next {
    let conf = http.conf();
    if conf.is_idle {
        return Next::Decline;
    }
    if http.is_main() {
        let state =
            if conf.active_policy().is_some() { Some(http.state()) } else { http.existing_state() };
        state.inspect(|state| state.enter(conf));
        if let (Some(state), Some(policy)) = (state, conf.active_policy())
            && policy.has_path_tokens()
            // Choosing again after an internal redirect could lead into an `internal` location.
            // A named location is not chosen by the path, so there it is enough to change that.
            && (!http.is_internal() || http.is_in_named_location())
            && remove_path_token(state, policy)
            && !http.is_internal()
        {
            return http.choose_location_again();
        }
    }
    if conf.is_server { http.skip_server_rewrites() } else { Next::Decline }
}

/// Access phase, ahead of the other modules.
#[inline]
pub fn start_access(http: Http) -> Next {
    let state = if http.conf().active_policy().is_some() {
        Some(http.state())
    } else {
        http.existing_state()
    };
    state.map_or(Next::Decline, enforce)
}

/// Access phase, after the other modules. It is reached when under `satisfy all` none of them
/// refused, or when under `satisfy any` none agreed.
#[inline]
pub fn finish_access(http: Http) -> Next {
    http.existing_state().map_or(Next::Decline, finish)
}

fn enforce<'r>(state: &'r State<'r>) -> Next {
    let http = state.http;
    let Some((policy, holder)) = state.policy() else {
        // `off`: the location was chosen without the token, so the origin must not get it either.
        if let Some(removal) = state.removal.get() {
            let query = split_target(http.request_uri()).1;
            http.set_request_uri(join_target(http, removal.path, query));
        }
        return Next::Decline;
    };
    #[cfg(feature = "probes")]
    crate::nginx::probes::panic_if_asked(state.target());

    let (verdict, is_new) = state.settle(policy);
    if is_new {
        clean_url(state, verdict);
    }
    match verdict.status() {
        Status::Open => Next::Decline,
        Status::Valid => {
            if let Some(rate) = verdict.rate_limit() {
                http.cap_rate(rate);
            }
            // Under `satisfy any` our yes ends the phase, so there is no later chance.
            if http.satisfies_any() { answer(state, verdict, Next::Allow) } else { Next::Allow }
        }
        _ if holder.mode() == Mode::On
            && http.satisfies_any()
            && http.main_conf().finishes_access =>
        {
            Next::Decline
        }
        _ => refuse(state, holder, verdict),
    }
}

fn finish<'r>(state: &'r State<'r>) -> Next {
    let (Some((_, holder)), Some(verdict)) = (state.policy(), state.settled()) else {
        return Next::Decline;
    };
    match verdict.status() {
        Status::Open => Next::Decline,
        Status::Valid => answer(state, verdict, Next::Decline),
        _ => match refuse(state, holder, verdict) {
            Next::Finish(code) => state.http.refuse_unless_satisfied(code),
            other => other,
        },
    }
}

#[cold]
fn refuse(state: &State, holder: &LocConf, verdict: &Verdict) -> Next {
    let mode = holder.mode();
    if state.logged.replace(Some(mode)) != Some(mode) {
        state.http.log(
            holder.log_level(),
            format_args!(
                "signed_urls: {} {} ({}), algorithm: {}, rule: \"{}\"",
                if mode == Mode::Monitor { "would refuse:" } else { "refused:" },
                verdict.status(),
                verdict.reason(),
                verdict.algorithm().unwrap_or("none"),
                verdict.rule(),
            ),
        );
    }
    if mode == Mode::Monitor { Next::Decline } else { Next::Finish(verdict.deny_code()) }
}

/// Starts or renews the session, once.
fn answer<'r>(state: &State<'r>, verdict: &Verdict<'r>, otherwise: Next) -> Next {
    let http = state.http;
    let (cookie, redirect) = (verdict.set_cookie(), verdict.redirect());
    if cookie.or(redirect).is_none() || state.answered.replace(true) {
        return otherwise;
    }
    if let Some(cookie) = cookie {
        http.add_header("Set-Cookie", "set-cookie", cookie);
    }
    // A 302 would turn any other method into GET, and lose its body.
    let Some(location) = redirect.filter(|_| http.is_get_or_head()) else { return otherwise };
    // As a plain header, which nginx does not make absolute.
    http.add_header("Location", "location", location);
    http.add_header("Cache-Control", "cache-control", b"no-store");
    Next::Finish(302)
}

/// Takes the token out of `$uri`, unless something has rewritten that. `$request_uri` keeps it
/// until the access phase, for the sake of `return 301 https://$host$request_uri`.
fn remove_path_token<'r>(state: &'r State<'r>, policy: &'r Policy) -> bool {
    let http = state.http;
    let Some(removal) = state.removal.get().is_none().then(|| policy.removal(state)).flatten()
    else {
        return false;
    };
    let untouched = removal.applies_to(state, http.uri());
    if untouched {
        http.set_uri(
            if http.merges_slashes() { removal.served } else { removal.decoded },
            removal.path.contains(&b'%'),
        );
        state.removal.set(Some(http.keep(|| removal)));
    }
    untouched
}

/// Takes the token out of `$request_uri` and `$args`.
#[inline]
fn clean_url<'r>(state: &'r State<'r>, verdict: &Verdict<'r>) {
    let (http, forward) = (state.http, verdict.forward());
    if ptr::eq(forward.target, state.target()) {
        return;
    }
    http.set_args(forward.args(state, http.args()));
    http.set_request_uri(if ptr::eq(http.request_uri(), state.target()) {
        forward.target
    } else {
        // Another policy has removed its token, which must not come back.
        let query = forward.args(state, split_target(http.request_uri()).1);
        join_target(http, split_target(forward.target).0, query)
    });
}

fn split_target(target: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = target.splitn(2, |&b| b == b'?');
    (halves.next().unwrap_or_default(), halves.next().unwrap_or_default())
}

fn join_target<'r>(http: Http<'r>, path: &'r [u8], query: &[u8]) -> &'r [u8] {
    if query.is_empty() { path } else { http.join([path, b"?", query].into_iter()) }
}
