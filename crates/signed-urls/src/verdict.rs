//! The stable part of the engine's verdict.

use std::fmt;

use signed_urls_engine as engine;

use crate::Status;

/// The decision on one request.
#[derive(Clone, Copy)]
pub struct Verdict<'a>(pub(crate) engine::Verdict<'a>);

impl<'a> Verdict<'a> {
    /// Whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.0.status()
    }

    /// The refusal in words, for people; empty when the request passes. The wording may change.
    pub fn reason(&self) -> &'static str {
        self.0.reason()
    }

    /// The HTTP status for a refusal.
    pub fn deny_code(&self) -> u16 {
        self.0.deny_code()
    }

    /// The algorithm that decided; none when the path itself was refused.
    pub fn algorithm(&self) -> Option<&'static str> {
        self.0.algorithm()
    }

    /// The matching rule's `path`, or `default`.
    pub fn rule(&self) -> &'a str {
        self.0.rule()
    }

    /// The name of the key that verified, if it has one.
    pub fn key(&self) -> Option<&'a str> {
        self.0.key()
    }

    /// The Unix time at which the grant ends, if its signature is right and it has an end.
    pub fn expires(&self) -> Option<u64> {
        self.0.expires()
    }

    /// The id of the link, or of the one that began the session, once its signature is right. It
    /// opens nothing.
    pub fn link(&self) -> Option<impl fmt::Display + use<>> {
        self.0.link()
    }

    /// The bytes of what the protection's `viewer` names. A control character is percent-encoded,
    /// and so is a `%` that looks like an escape.
    pub fn viewer(&self) -> Option<impl Iterator<Item = u8> + Clone + use<'a>> {
        self.0.viewer()
    }

    /// The client's path and query without the token. Any other token of the policy is removed
    /// too, or has its signature replaced with `redacted-` and a digest.
    pub fn uri(&self) -> &'a [u8] {
        self.0.uri()
    }

    /// The `Set-Cookie` value that starts or renews a session.
    pub fn set_cookie(&self) -> Option<&'a [u8]> {
        self.0.set_cookie()
    }

    /// The relative `Location` that starts a session in the path. It goes with a 302 that no
    /// cache may keep.
    pub fn redirect(&self) -> Option<&'a [u8]> {
        self.0.redirect()
    }

    /// The `Cache-Control` that the answer must have, in place of any other, if it starts a
    /// session. A playlist that comes from a cache starts none.
    pub fn cache_control(&self) -> Option<&'static str> {
        self.0.cache_control()
    }

    /// The headers that a valid link sets on a 200 or a 206, in place of any others of their
    /// names. No value holds a control byte.
    pub fn response_headers(&self) -> impl Iterator<Item = (&'static str, &'a [u8])> + use<'a> {
        self.0.response_headers()
    }

    /// The absolute `Location` for a refused link whose signature is right, if it names one. It
    /// goes with a 302 that no cache may keep, in place of [`Verdict::deny_code`].
    pub fn refusal_redirect(&self) -> Option<&'a [u8]> {
        self.0.refusal_redirect()
    }

    /// True for an `OPTIONS` request that is open although its content is not. It must be
    /// answered with an empty 204.
    pub fn is_preflight(&self) -> bool {
        self.0.is_preflight()
    }

    /// The most bytes a second that the token allows.
    pub fn rate_limit(&self) -> Option<u64> {
        self.0.rate_limit()
    }
}

/// Leaves out everything that could be replayed.
impl fmt::Debug for Verdict<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
