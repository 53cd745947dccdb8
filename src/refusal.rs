//! The one log line for each refusal.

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
        408 | 444 | 499 => log(state, holder, verdict),
        _ => state.log.pending.set(Some((holder, verdict))),
    }
}

/// The request has been let in.
pub fn overrule(state: &State) {
    state.log.pending.set(None);
}

/// The request is being answered, or led to an error page.
pub fn confirm(state: &State) {
    if let Some((holder, verdict)) = state.log.pending.take() {
        log(state, holder, verdict);
    }
}
