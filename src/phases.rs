//! The life of a request up to its verdict, in the order of nginx's phases. `answer` goes on from
//! there. A handler is installed only if the configuration needs it.

use signed_urls::{Policy, Request, Route, Status, Verdict};

use crate::config::Mode;
use crate::nginx::{Http, Next};
use crate::state::State;
use crate::{bypass, refusal};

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
    if !http.is_main() {
        bypass::warn_if_subrequest(http);
    } else if let Some(state) = note_location(http)
        && let Some(policy) = conf.active_policy().filter(|policy| policy.has_path_tokens())
    {
        // Choosing again after an internal redirect could lead into an `internal` location.
        // A named location is not chosen by the path, so there it is enough to change that.
        if http.is_in_named_location() {
            remove_path_token(state, policy);
        } else if !http.is_internal() && remove_path_token(state, policy) {
            return http.choose_location_again();
        }
    }
    if conf.is_server { http.skip_server_rewrites() } else { Next::Decline }
}

/// Access phase, ahead of the other modules.
#[inline]
pub fn start_access(http: Http) -> Next {
    let Some(state) = State::of(http) else { return Next::Decline };
    // If an earlier location's access phase is still open, it has ended in an error page.
    refusal::confirm(state);
    state.earned.ask(http);
    let Some((policy, holder)) = state.policy() else {
        // `off`: the location was chosen without the token, so the origin must not get it either.
        if let Some(removal) = state.removal() {
            let query = split_target(http.request_uri()).1;
            http.set_request_uri(join_target(http, removal.path, query));
        }
        return Next::Decline;
    };
    #[cfg(feature = "probes")]
    crate::nginx::probes::panic_if_asked(state.target());

    let (verdict, is_new) = state.settle(policy, holder.mode());
    if is_new {
        clean_url(state, verdict);
    }
    match verdict.status() {
        Status::Open => Next::Decline,
        Status::Valid => {
            state.earned.add(http, verdict);
            if verdict.is_playlist() {
                state.playlist.expect(http, policy, verdict);
            }
            Next::Allow
        }
        _ if holder.mode() == Mode::Monitor => {
            refusal::log(state, holder, verdict);
            Next::Decline
        }
        _ => {
            state.forfeit();
            if http.satisfies_any() && http.main_conf().some_location_satisfies_any {
                return Next::Decline;
            }
            refusal::log(state, holder, verdict);
            Next::Finish(refusal::prepare(state, verdict))
        }
    }
}

/// Access phase, after the other modules but Lua. Under `satisfy any` it is reached when none of
/// them agreed, and its task is that their 403 does not replace the policy's `denyCode`.
pub fn finish_access(http: Http) -> Next {
    let Some(state) = http.existing_state().filter(|_| http.satisfies_any()) else {
        return Next::Decline;
    };
    match (state.policy(), state.settled()) {
        (Some((_, holder)), Some(verdict))
            if holder.mode() == Mode::On && !verdict.status().passes() =>
        {
            refusal::log_unless_overruled(state, holder, verdict);
            http.refuse_unless_satisfied(refusal::prepare(state, verdict))
        }
        _ => Next::Decline,
    }
}

/// Notes the location's policy, or that it has none.
pub fn note_location(http: Http<'_>) -> Option<&State<'_>> {
    State::of(http).inspect(|state| state.enter(http.conf()))
}

/// Takes the token out of `$uri`, unless something has rewritten that. `$request_uri` keeps it
/// until the access phase, for the sake of `return 301 https://$host$request_uri`.
fn remove_path_token<'r>(state: &'r State<'r>, policy: &'r Policy) -> bool {
    let http = state.http;
    let route = state.removed.get().is_none().then(|| state.route(policy));
    let Some(removal) = route.and_then(Route::removal) else { return false };
    let Some(uri) = removal.apply_to(state, http.uri()) else { return false };
    http.set_uri(uri, removal.path.contains(&b'%'));
    state.removed.set(route);
    true
}

/// Takes the token out of `$request_uri` and `$args`.
#[inline]
fn clean_url<'r>(state: &'r State<'r>, verdict: &Verdict<'r>) {
    let (http, forward) = (state.http, verdict.forward());
    let Some(target) = forward.target else { return };
    http.set_args(forward.args(state, http.args()));
    http.set_request_uri(if http.request_uri() == state.target() {
        target
    } else {
        // Another policy has removed its token, which must not come back.
        let query = forward.args(state, split_target(http.request_uri()).1);
        join_target(http, split_target(target).0, query)
    });
}

fn split_target(target: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = target.splitn(2, |&b| b == b'?');
    (halves.next().unwrap_or_default(), halves.next().unwrap_or_default())
}

fn join_target<'r>(http: Http<'r>, path: &'r [u8], query: &[u8]) -> &'r [u8] {
    if query.is_empty() { path } else { http.join([path, b"?", query].into_iter()) }
}
