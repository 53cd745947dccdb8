//! The one log line for each refusal, and the redirect that some links ask for.

use std::cell::Cell;

use signed_urls::Verdict;

use crate::config::{LocConf, Mode};
use crate::state::State;

#[derive(Default)]
pub struct Log<'r> {
    /// The mode under which the settled refusal has been logged.
    pub written: Cell<Option<Mode>>,
    /// A refusal under `satisfy any`, which a later module may yet overrule.
    pending: Cell<Option<(&'r LocConf, &'r Verdict<'r>)>>,
    /// The `Location` that a refusal has set, which must go if the answer is another.
    redirect: Cell<Option<&'r [u8]>>,
}

/// The status to refuse with.
#[cold]
pub fn prepare<'r>(state: &State<'r>, verdict: &Verdict<'r>) -> u16 {
    let Some(url) = verdict.refusal_redirect() else { return verdict.deny_code() };
    state.http.set_location(url);
    state.log.redirect.set(Some(url));
    302
}

/// `holder` is the location that the policy comes from.
#[cold]
pub fn log(state: &State, holder: &LocConf, verdict: &Verdict) {
    let mode = holder.mode();
    if state.log.written.replace(Some(mode)) != Some(mode) {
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
}

/// Like [`log`], once it is known that no other module has let the request in.
pub fn log_unless_overruled<'r>(state: &State<'r>, holder: &'r LocConf, verdict: &'r Verdict<'r>) {
    match verdict.deny_code() {
        // nginx answers these by closing the connection, so there is no later chance.
        408 | 444 | 499 if verdict.refusal_redirect().is_none() => log(state, holder, verdict),
        _ => state.log.pending.set(Some((holder, verdict))),
    }
}

/// The request has been let in.
pub fn overrule(state: &State) {
    state.log.pending.set(None);
    settle_redirect(state);
}

/// The request is being answered, or led to an error page.
pub fn confirm(state: &State) {
    if let Some((holder, verdict)) = state.log.pending.take() {
        log(state, holder, verdict);
    }
    settle_redirect(state);
}

fn settle_redirect(state: &State) {
    let (http, Some(url)) = (state.http, state.log.redirect.get()) else { return };
    if http.is_redirecting_to(url) {
        // The same link may pass later, or for another client.
        http.set_header("Cache-Control", b"no-store");
        http.remove_header("Expires");
    } else {
        http.withdraw_header("Location", url);
        state.log.redirect.set(None);
    }
}
