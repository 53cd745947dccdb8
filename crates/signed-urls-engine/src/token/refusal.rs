//! Why a token is refused, and which result counts when a request has several tokens.

use super::claims::Claims;
use super::link::Link;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// The result of verifying a token.
pub type VerifyResult<'a, T = Claims<'a>> = Result<T, Refusal<'a>>;

/// A reason to refuse a request, with what is known about its link.
#[derive(Clone, Copy)]
pub struct Refusal<'a> {
    pub reason: Reason,
    /// The link's details, which are empty unless its signature is valid.
    pub link: Link<'a>,
    /// True if no `fallback` may be tried after this refusal. An expired link never prevents a
    /// fallback, whatever else is wrong with it.
    pub is_final: bool,
}

impl From<Reason> for Refusal<'_> {
    fn from(reason: Reason) -> Self {
        Self { reason, link: Link::default(), is_final: false }
    }
}

impl Refusal<'_> {
    /// Chooses the refusal to report. That is `other` if it is final, or if only it found a token.
    pub fn or_if_found(self, other: Self) -> Self {
        if other.is_final || other.reason.found_token() && !self.reason.found_token() {
            other
        } else {
            self
        }
    }

    /// Returns `other` if its token got further through the checks, and otherwise this refusal.
    pub fn or_if_further(self, other: Self) -> Self {
        if other.progress() > self.progress() { other } else { self }
    }

    /// Returns how far the token got through the checks. A greater value is further.
    fn progress(&self) -> [bool; 5] {
        let status = self.reason.status();
        [
            self.is_final,
            status.is_time_error(),
            status.has_verified_signature(),
            self.reason.found_token(),
            status != Status::Malformed,
        ]
    }
}

/// Verifies each candidate in turn, and returns the first claims that are valid now.
///
/// If there are none, it returns the first claims that are outside their period, or else the first
/// of the refusals that got furthest.
#[inline(always)]
pub fn any<'a, C, Expiry, Scope>(
    candidates: impl IntoIterator<Item = C>,
    mut verify: impl FnMut(C) -> VerifyResult<'a, Claims<'a, Expiry, Scope>>,
) -> VerifyResult<'a, Claims<'a, Expiry, Scope>> {
    let mut best = Err(Refusal::from(Reason::NoToken));
    for candidate in candidates {
        match (verify(candidate), &best) {
            (Ok(claims), _) if claims.is_current() => return Ok(claims),
            (Ok(claims), Err(_)) => best = Ok(claims),
            (Err(refusal), Err(earlier)) => best = Err(earlier.or_if_further(refusal)),
            _ => {}
        }
    }
    best
}
