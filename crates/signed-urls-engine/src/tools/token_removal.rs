//! Judges a request as a server does after it has removed a path token, so that the fuzzer can
//! compare the verdict with that of [`Policy::judge`].

use crate::policy::Policy;
use crate::policy::judge::Environment;
use crate::policy::verdict::Verdict;
use crate::wire::request::Request;

/// A request's path and verdict after its path token has been removed.
pub struct AfterTokenRemoval<'a> {
    /// The path without the token, encoded as the client sent it.
    pub path: &'a [u8],
    /// The path without the token, percent-decoded and with its slashes merged.
    pub served: &'a [u8],
    /// The verdict that the server would reach.
    pub verdict: Verdict<'a>,
}

/// Removes the path token of `request`, and judges the request at the Unix time `now`. Returns
/// `None` if `policy` removes no token from the path.
pub fn remove_token_and_judge<'a>(
    policy: &'a Policy,
    request: &'a dyn Request,
    now: u64,
) -> Option<AfterTokenRemoval<'a>> {
    let removal = policy.route(request).removal()?;
    let verdict = policy.judge_after_token_removal(request, &removal, &Environment::at(now));
    Some(AfterTokenRemoval { path: removal.path, served: removal.served, verdict })
}
