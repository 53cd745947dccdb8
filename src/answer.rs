//! The life of a request after the access phase, and what the module adds to its answer:
//! a grant, a rate, headers, or the whole of it.
//!
//! A verdict only says what the request has earned. It is handed over here, once nginx and the
//! other modules have had their word.

use signed_urls::{Request, Verdict, keep_token_in_directory_redirect};

use crate::config::Mode;
use crate::nginx::{Chain, Http, Next, Step};
use crate::state::State;
use crate::{bypass, playlist, refusal};

/// Precontent phase, first. Only here is it known that the access phase has let the request in:
/// a module can end that phase early, or move itself behind all others, as Lua does.
pub fn let_in(http: Http) -> Next {
    let Some(state) = unanswered_state(http) else { return Next::Decline };
    refusal::overrule(state);
    state.earned.agree();
    if state.settled().is_some_and(Verdict::counts_clients)
        && let Some((_, holder)) = state.policy().filter(|_| state.earned.is_agreed())
        && let Err(verdict) = state.take_place()
    {
        state.forfeit();
        refusal::log(state, holder, verdict);
        if holder.mode() == Mode::On {
            return Next::Finish(refusal::prepare(state, verdict));
        }
    }
    // Before `try_files`, which would tell whether the file exists.
    if state.settled().is_some_and(Verdict::is_preflight) && state.policy().is_some() {
        return if http.has_failed() { Next::Finish(403) } else { Next::SendEmpty(204) };
    }
    Next::Decline
}

/// Precontent phase, last: `try_files` has chosen the location, and that has agreed as well.
pub fn redirect(http: Http) -> Next {
    match unanswered_state(http).and_then(|state| state.earned.grant()?.redirect()) {
        Some(location) if !http.has_failed() => {
            // As a plain header, which nginx does not make absolute.
            http.add_header("Location", location);
            Next::SendEmpty(302)
        }
        _ => Next::Decline,
    }
}

/// The header filter.
pub fn write_headers(http: Http) -> Step {
    let state = main_state(http);
    if state.map_or(!http.conf().is_idle, State::is_unchecked) {
        bypass::warn_if_returned_early(http);
    }
    let Some(state) = state else { return Step::Pass };
    refusal::confirm(state);
    // First, so that a grant's `Cache-Control` has the last word.
    if let Some(verdict) = state.earned.headers.get() {
        write_signed_headers(http, verdict, state.earned.is_agreed());
    }
    if let Some(verdict) = state.earned.grant() {
        if let Some(cookie) = verdict.set_cookie() {
            http.add_header("Set-Cookie", cookie);
        }
        if let Some(value) = verdict.cache_control() {
            http.set_header("Cache-Control", value.as_bytes());
            http.remove_header("Expires");
        }
    }
    if let Some(rate) = state.earned.rate.get() {
        http.cap_rate(rate);
        http.keep_rate();
    }
    if let Some(location) = http.moved_to().and_then(|moved| with_token(state, moved)) {
        http.set_header("Location", location);
    }
    playlist::hold(state)
}

/// True when the body filter has work to do.
pub fn is_held(http: Http) -> bool {
    main_state(http).is_some_and(|state| state.playlist.is_held())
}

/// The body filter.
pub fn write_body(http: Http<'_>, chain: Chain) -> Step<'_> {
    main_state(http).map_or(Step::Pass, |state| playlist::collect(state, chain))
}

/// The request ends, after the header filter has held its response back.
pub fn end_request(http: Http) {
    main_state(http).into_iter().for_each(playlist::report_if_incomplete);
}

fn write_signed_headers<'r>(http: Http<'r>, verdict: &Verdict<'r>, was_let_in: bool) {
    // A cache replaces the headers that it has stored with those of a 304.
    let is_content = was_let_in && matches!(http.status(), 200 | 206 | 304);
    for (name, value) in verdict.response_headers() {
        match name {
            // After a faulty `Range`, nginx sends a 416 with the headers of the 200.
            _ if !is_content => http.withdraw_header(name, value),
            "Content-Type" => http.set_content_type(value),
            "Cache-Control" => {
                http.set_header(name, value);
                // It would tell of another lifetime. A signed one comes after this.
                http.remove_header("Expires");
            }
            _ => http.set_header(name, value),
        }
    }
}

/// nginx makes its redirect for a directory of `$uri` and `$args`, which have lost the token.
fn with_token<'r>(state: &'r State<'r>, location: &'r [u8]) -> Option<&'r [u8]> {
    let clean = state.removal().map_or(state.http.request_uri(), |removal| removal.path);
    (clean != state.target()).then(|| keep_token_in_directory_redirect(state, clean, location))?
}

fn main_state(http: Http<'_>) -> Option<&State<'_>> {
    http.existing_state().filter(|_| http.is_main())
}

/// Like [`main_state`], but None in a `post_action`, when the client already has its response.
fn unanswered_state(http: Http<'_>) -> Option<&State<'_>> {
    main_state(http).filter(|_| !http.is_post_action())
}
