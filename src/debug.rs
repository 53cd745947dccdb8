//! Writes the module's lines in nginx's debug log. No line contains a URL, a header value or a key.

use std::fmt::Debug;

use nginx_sys::NGX_LOG_DEBUG;
use signed_urls_engine::lifecycle::{Effects, Lifecycle};

use crate::config::LocConf;
use crate::nginx::HttpRequest;

/// Logs how the engine handled an event: the current verdict, each effect, and the next action.
#[cold]
pub fn log_event<'r>(
    http: HttpRequest,
    event: &str,
    lifecycle: &Lifecycle<'r, LocConf>,
    effects: &Effects<'r, LocConf>,
    next: &dyn Debug,
) {
    let log = |message| http.log(NGX_LOG_DEBUG, format_args!("signed_urls {event}: {message}"));
    if let Some((verdict, mode)) = lifecycle.verdict() {
        log(format!(
            "verdict: {}, algorithm: {}, rule: \"{}\", mode: {mode:?}",
            verdict.status(),
            verdict.algorithm().unwrap_or("none"),
            verdict.rule(),
        ));
    }
    effects.as_slice().iter().for_each(|effect| log(format!("effect: {effect}")));
    log(format!("state: {:?}, next: {next:?}", lifecycle.state()));
}
