//! The outcome of judging a request.

use std::fmt;

use super::clean::ForwardedUrl;
use super::{Protection, response_headers};
use crate::session::SessionResponse;
use crate::token::link::{Link, Viewer};
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// The decision on one request.
#[derive(Clone, Copy)]
pub struct Verdict<'a> {
    pub(crate) status: Status,
    /// None when the request passes.
    pub(crate) refusal: Option<Reason>,
    pub(crate) is_preflight: bool,
    pub(crate) deny_code: u16,
    /// The one that decided.
    pub(crate) protection: Option<&'a Protection>,
    pub(crate) rule: &'a str,
    pub(crate) link: Link<'a>,
    pub(crate) uri: &'a [u8],
    pub(crate) session_response: SessionResponse<'a>,
    pub(crate) rate: Option<u32>,
    pub(crate) headers: &'a [u8],
    pub(crate) forward: ForwardedUrl<'a>,
}

impl<'a> Verdict<'a> {
    /// Whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The refusal in words, for people; empty when the request passes. The wording may change.
    pub fn reason(&self) -> &'static str {
        self.refusal.map_or("", Reason::text)
    }

    /// Why the request is refused. None when it passes.
    pub fn refusal(&self) -> Option<Reason> {
        self.refusal
    }

    /// The HTTP status for a refusal.
    pub fn deny_code(&self) -> u16 {
        self.deny_code
    }

    /// The algorithm that decided; none when the path itself was refused.
    pub fn algorithm(&self) -> Option<&'static str> {
        self.protection.map(|protection| protection.spec.name)
    }

    /// The matching rule's `path`, or `default`.
    pub fn rule(&self) -> &'a str {
        self.rule
    }

    /// The name of the key that verified, if it has one.
    pub fn key(&self) -> Option<&'a str> {
        self.link.key
    }

    /// The Unix time at which the grant ends, if its signature is right and it has an end.
    pub fn expires(&self) -> Option<u64> {
        self.link.expires
    }

    /// The id of the link, or of the one that began the session, once its signature is right. It
    /// opens nothing.
    pub fn link(&self) -> Option<impl fmt::Display + use<>> {
        self.link.fingerprint.id()
    }

    /// The bytes of what the protection's `viewer` names. A control character is percent-encoded,
    /// and so is a `%` that looks like an escape.
    pub fn viewer(&self) -> Option<impl Iterator<Item = u8> + Clone + use<'a>> {
        self.link.viewer.map(Viewer::shown)
    }

    /// The client's path and query without the token. Any other token of the policy is removed
    /// too, or has its signature replaced with `redacted-` and a digest.
    pub fn uri(&self) -> &'a [u8] {
        self.uri
    }

    /// The `Set-Cookie` value that starts or renews a session.
    pub fn set_cookie(&self) -> Option<&'a [u8]> {
        self.session_response.cookie
    }

    /// The relative `Location` that starts a session in the path. It goes with a 302 that no
    /// cache may keep.
    pub fn redirect(&self) -> Option<&'a [u8]> {
        self.session_response.redirect
    }

    /// The `Cache-Control` that the answer must have, in place of any other, if it starts a
    /// session. A playlist that comes from a cache starts none.
    pub fn cache_control(&self) -> Option<&'static str> {
        let value =
            if self.session_response.redirect.is_some() { "no-store" } else { "private, no-cache" };
        self.session_response.starts_session.then_some(value)
    }

    /// The headers that a valid link sets on a 200 or a 206, in place of any others of their
    /// names. No value holds a control byte.
    pub fn response_headers(&self) -> impl Iterator<Item = (&'static str, &'a [u8])> + use<'a> {
        response_headers::parse_lines(self.headers)
    }

    /// The absolute `Location` for a refused link whose signature is right, if it names one. It
    /// goes with a 302 that no cache may keep, in place of [`Verdict::deny_code`].
    pub fn refusal_redirect(&self) -> Option<&'a [u8]> {
        self.link.on_refusal.filter(|_| !self.status.passes())
    }

    /// True for an `OPTIONS` request that is open although its content is not. It must be
    /// answered with an empty 204.
    pub fn is_preflight(&self) -> bool {
        self.is_preflight
    }

    /// The most bytes a second that the token allows.
    pub fn rate_limit(&self) -> Option<u64> {
        self.rate.map(|kilobytes| u64::from(kilobytes) * 1000)
    }

    /// True under `maxClients`.
    pub(crate) fn counts_clients(&self) -> bool {
        self.protection.is_some_and(|protection| protection.max_clients().is_some())
    }

    /// True when the answer is a playlist, which `Policy::rewrite_playlist` must see.
    pub fn is_playlist(&self) -> bool {
        self.session_response.playlist.is_some()
    }

    pub(crate) fn forward(&self) -> &ForwardedUrl<'a> {
        &self.forward
    }
}

/// Leaves out everything that could be replayed.
impl fmt::Debug for Verdict<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verdict")
            .field("status", &self.status())
            .field("reason", &self.reason())
            .field("algorithm", &self.algorithm())
            .field("rule", &self.rule)
            .finish_non_exhaustive()
    }
}
