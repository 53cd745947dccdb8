//! The `$signed_urls_*` variables.

use std::io::Write;

use signed_urls::Verdict;

use crate::nginx::Http;

type Getter = for<'r> fn(Http<'r>, &Verdict<'r>) -> Option<&'r [u8]>;

pub const VARIABLES: &[(&str, Getter)] = &[
    ("signed_urls_status", |_, verdict| Some(verdict.status().as_str().as_bytes())),
    ("signed_urls_algorithm", |_, verdict| verdict.algorithm().map(str::as_bytes)),
    ("signed_urls_rule", |_, verdict| Some(verdict.rule().as_bytes())),
    ("signed_urls_key", |_, verdict| verdict.key().map(str::as_bytes)),
    ("signed_urls_expires", |http, verdict| decimal(http, verdict.expires()?)),
    ("signed_urls_uri", |_, verdict| Some(verdict.uri())),
    #[cfg(feature = "probes")]
    ("signed_urls_probe_allocations", |http, _| decimal(http, crate::nginx::probes::allocations())),
];

/// The value of the variable at `index` in [`VARIABLES`]. A subrequest shows its main request's.
pub fn value(http: Http<'_>, index: usize) -> Option<&[u8]> {
    let http = http.main();
    let state =
        if http.conf().active_policy().is_some() { http.state() } else { http.existing_state()? };
    VARIABLES.get(index)?.1(http, state.shown()?)
}

fn decimal(http: Http<'_>, number: u64) -> Option<&[u8]> {
    let digits = http.scratch(number.checked_ilog10().unwrap_or(0) as usize + 1);
    write!(&mut *digits, "{number}").ok()?;
    Some(digits)
}
