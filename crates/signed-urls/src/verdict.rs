//! The stable part of the engine's verdict.

use std::fmt;

use signed_urls_engine as engine;

use crate::{Request, Status};

/// The decision on one request.
#[derive(Clone, Copy)]
pub struct Verdict<'a> {
    inner: engine::Verdict<'a>,
    uri: &'a [u8],
}

impl<'a> Verdict<'a> {
    pub(crate) fn new(inner: engine::Verdict<'a>, request: &'a dyn Request) -> Self {
        Self { inner, uri: inner.uri(request) }
    }

    /// Returns the status, which says whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.inner.status()
    }

    /// Returns the reason for a refusal as text for people, or an empty string if the request
    /// passes. The wording may change.
    pub fn reason(&self) -> &'static str {
        self.inner.reason()
    }

    /// Returns the HTTP status code to send if the request is refused.
    pub fn deny_code(&self) -> u16 {
        self.inner.deny_code()
    }

    /// Returns the name of the algorithm that decided, or `None` if the path or the tenant was
    /// refused.
    pub fn algorithm(&self) -> Option<&'static str> {
        self.inner.algorithm()
    }

    /// Returns the matching rule's `path`, or `default`.
    pub fn rule(&self) -> &'a str {
        self.inner.rule()
    }

    /// Returns the request's tenant, if the policy has tenants and knows this one.
    pub fn tenant(&self) -> Option<&'a str> {
        self.inner.tenant().map(engine::TenantName::as_str)
    }

    /// Returns the name of the key that verified the signature, if the key has a name.
    pub fn key(&self) -> Option<&'a str> {
        self.inner.key()
    }

    /// Returns the Unix time at which the link or grant expires, if its signature is valid and it
    /// has an expiry.
    pub fn expires(&self) -> Option<u64> {
        self.inner.expires()
    }

    /// Returns the id of the link, or of the link that started the session, if the signature is
    /// valid. The id cannot be used as a token, so it is safe to log.
    pub fn link(&self) -> Option<impl fmt::Display + use<>> {
        self.inner.link()
    }

    /// Returns the bytes of the signed field that the option `viewer` names. A control character is
    /// percent-encoded, and so is a `%` that looks like an escape.
    pub fn viewer(&self) -> Option<impl Iterator<Item = u8> + Clone + use<'a>> {
        self.inner.viewer()
    }

    /// Returns the client's path and query without the token. Any other token that the policy knows
    /// is removed too, or has its signature replaced with `redacted-` and a digest.
    pub fn uri(&self) -> &'a [u8] {
        self.uri
    }

    /// Returns the `Set-Cookie` value that starts or renews a session.
    pub fn set_cookie(&self) -> Option<&'a [u8]> {
        self.inner.set_cookie()
    }

    /// Returns the relative `Location` that starts a session with `carrier: path`. Send it in a 302
    /// response that no cache may store.
    pub fn redirect(&self) -> Option<&'a [u8]> {
        self.inner.redirect()
    }

    /// Returns the `Cache-Control` value that must replace any other on a response that starts a
    /// session. A client that got the response from a cache would get no session of its own.
    pub fn cache_control(&self) -> Option<&'static str> {
        self.inner.cache_control()
    }

    /// Returns the headers that a valid link sets on a 200 or 206 response. They replace any
    /// headers with the same names. No value contains a control byte.
    pub fn response_headers(&self) -> impl Iterator<Item = (&'static str, &'a [u8])> + use<'a> {
        self.inner.response_headers()
    }

    /// Returns the absolute `Location` that a refused link names, if its signature is valid. Send
    /// it in a 302 response that no cache may store, in place of [`Verdict::deny_code`].
    pub fn refusal_redirect(&self) -> Option<&'a [u8]> {
        self.inner.refusal_redirect()
    }

    /// Returns true for a CORS preflight: an `OPTIONS` request that passes although the content is
    /// protected. The server must respond with an empty 204.
    pub fn is_preflight(&self) -> bool {
        self.inner.is_preflight()
    }

    /// Returns the token's rate limit, in bytes per second.
    pub fn rate_limit(&self) -> Option<u64> {
        self.inner.rate_limit()
    }

    /// Returns the most bytes that the token allows in the request's body. The server must refuse a
    /// longer body with 413.
    pub fn max_body_size(&self) -> Option<u64> {
        self.inner.max_body_size()
    }
}

/// Omits URLs, cookies and anything else that a reader of a log could use as a token.
impl fmt::Debug for Verdict<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
