//! The module's lines in nginx's debug log. None of them has a URL, a header's value or a key.

use std::fmt::Debug;

use nginx_sys::NGX_LOG_DEBUG;
use signed_urls_engine::lifecycle::{Effects, Lifecycle};

use crate::config::LocConf;
use crate::nginx::Http;

/// Logs what the engine has made of an event: the verdict so far, each effect, and what comes next.
#[cold]
pub fn log_event<'r>(
    http: Http,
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
