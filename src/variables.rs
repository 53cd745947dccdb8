//! The `$signed_urls_*` variables.

use std::io::Write;

use signed_urls::Verdict;

use crate::nginx::{Http, LEAVING_LOCATION};
use crate::phases;
use crate::state::State;

type Getter = for<'r> fn(Http<'r>) -> Option<&'r [u8]>;

pub const VARIABLES: &[(&str, Getter)] = &[
    ("signed_urls_status", |http| Some(verdict(http)?.status().as_str().as_bytes())),
    ("signed_urls_algorithm", |http| verdict(http)?.algorithm().map(str::as_bytes)),
    ("signed_urls_rule", |http| Some(verdict(http)?.rule().as_bytes())),
    ("signed_urls_key", |http| verdict(http)?.key().map(str::as_bytes)),
    ("signed_urls_expires", |http| decimal(http, verdict(http)?.expires()?)),
    ("signed_urls_uri", |http| Some(verdict(http)?.uri())),
    ("signed_urls_request_uri", |http| {
        Some(http.existing_state().map_or(http.main().request_uri(), State::sent_target))
    }),
    (LEAVING_LOCATION, |http| {
        if http.is_main() {
            phases::note_location(http);
        }
        Some(b"")
    }),
    #[cfg(feature = "probes")]
    ("signed_urls_probe_allocations", |http| decimal(http, crate::nginx::probes::allocations())),
];

/// The value of the variable at `index` in [`VARIABLES`].
pub fn value(http: Http<'_>, index: usize) -> Option<&[u8]> {
    VARIABLES.get(index)?.1(http)
}

/// A subrequest shows its main request's.
fn verdict(http: Http<'_>) -> Option<&Verdict<'_>> {
    State::of(http.main())?.shown()
}

fn decimal(http: Http<'_>, number: u64) -> Option<&[u8]> {
    let digits = http.scratch(number.checked_ilog10().unwrap_or(0) as usize + 1);
    write!(&mut *digits, "{number}").ok()?;
    Some(digits)
}
