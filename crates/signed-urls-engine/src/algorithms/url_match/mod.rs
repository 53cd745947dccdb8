//! What `cat` and `uri-signing` share. The tokens of both have patterns, which are matched against
//! the request's normalized URL.

mod normalized;
mod regex;

pub use self::normalized::NormalizedUrl;
pub use self::regex::{Anchoring, Regex};
use super::prelude::*;

pub const REQUIRE_SCOPE: OptionSpec = OptionSpec::new(
    "requireScope",
    Kind::Flag,
    "A token must say which URLs it opens. With false, one that does not opens all. Default: true.",
);

/// Returns the values of the parameter `name` in the path and the query of the link that `detect`
/// was given.
#[cfg(feature = "tools")]
pub fn values_in_target<'a>(request: &'a dyn Request, name: &str) -> Vec<&'a [u8]> {
    let pairs = request.target().split(|byte| b"/;?&".contains(byte));
    pairs.filter_map(|pair| crate::wire::query::value_of(pair, name)).collect()
}

/// Sets `requireScope: false` in the policy that `detect` has found, with a warning.
#[cfg(feature = "tools")]
pub fn allow_missing_scope(policy: &mut dyn crate::token::algorithm::hints::DetectedPolicy) {
    policy.set(&REQUIRE_SCOPE, "false");
    policy.comment(Some(&REQUIRE_SCOPE), "The token names no URL, so it opens EVERY file here.");
}
