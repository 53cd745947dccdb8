//! The outcome of judging a request.

use std::fmt;
use std::num::{NonZeroU8, NonZeroU32, NonZeroU64};

use super::clean::ForwardedUrl;
use super::known_tokens::KnownTokens;
use super::{Protection, response_headers};
use crate::session::SessionResponse;
use crate::token::exposed_claims;
use crate::token::link::{Link, Viewer};
use crate::token::optional_claims::OptionalClaims;
use crate::token::tenant::Tenant;
use crate::wire::reason::Reason;
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::tenant::TenantName;

/// The decision on one request.
#[derive(Clone, Copy)]
pub struct Verdict<'a> {
    pub(crate) status: Status,
    /// The reason for the refusal, or `None` if the request passes.
    pub(crate) refusal: Option<Reason>,
    pub(crate) is_preflight: bool,
    pub(crate) deny_code: u16,
    /// The protection that decided, or `None` if the path or the tenant was refused.
    pub(crate) protection: Option<&'a Protection>,
    pub(crate) rule: &'a str,
    pub(crate) tenant: Tenant<'a>,
    pub(crate) link: Link<'a>,
    /// The URL to show, before the tokens of other rules are redacted. Use [`Verdict::uri`].
    pub(super) unredacted_uri: &'a [u8],
    pub(super) known_tokens: &'a KnownTokens,
    pub(crate) session_response: SessionResponse<'a>,
    /// The link's own `maxStreams` and `maxUses`.
    pub(super) max_streams: Option<NonZeroU8>,
    pub(super) max_uses: Option<NonZeroU32>,
    pub(crate) rate: Option<NonZeroU64>,
    pub(crate) optional: OptionalClaims<'a>,
    pub(crate) headers: &'a [u8],
    pub(crate) forward: ForwardedUrl<'a>,
}

impl<'a> Verdict<'a> {
    /// Returns the status, which says whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the reason for a refusal as text for people, or an empty string if the request
    /// passes. The wording may change.
    pub fn reason(&self) -> &'static str {
        self.refusal.map_or("", Reason::text)
    }

    /// Returns why the request is refused, or `None` if it passes.
    pub fn refusal(&self) -> Option<Reason> {
        self.refusal
    }

    /// Returns the HTTP status code to send if the request is refused.
    pub fn deny_code(&self) -> u16 {
        if self.status == Status::Unavailable { 503 } else { self.deny_code }
    }

    /// Returns the name of the algorithm that decided, or `None` if the path or the tenant was refused.
    pub fn algorithm(&self) -> Option<&'static str> {
        self.protection.map(|protection| protection.spec.name)
    }

    /// Returns the matching rule's `path`, or `default`.
    pub fn rule(&self) -> &'a str {
        self.rule
    }

    /// Returns the request's tenant, if the policy has tenants and knows this one.
    pub fn tenant(&self) -> Option<TenantName<'a>> {
        self.tenant.name
    }

    /// Returns the name of the key that verified the signature, if the key has a name.
    pub fn key(&self) -> Option<&'a str> {
        self.link.key
    }

    /// Returns the Unix time at which the link or grant expires, if its signature is valid and it
    /// has an expiry.
    pub fn expires(&self) -> Option<u64> {
        self.link.expires
    }

    /// Returns the id of the link, or of the link that started the session, if the signature is
    /// valid. The id cannot be used as a token, so it is safe to log.
    pub fn link(&self) -> Option<impl fmt::Display + use<>> {
        self.link.fingerprint.id()
    }

    /// Returns the bytes of the signed field that the option `viewer` names. A control character is
    /// percent-encoded, and so is a `%` that looks like an escape.
    pub fn viewer(&self) -> Option<impl Iterator<Item = u8> + Clone + use<'a>> {
        self.link.viewer.map(Viewer::escaped_for_log)
    }

    /// Returns the client's path and query without the token. Any other token that the policy knows
    /// is removed too, or has its signature replaced with `redacted-` and a digest.
    ///
    /// The search for those tokens is made at each call, in the memory of `request`, because most
    /// requests never need it.
    pub fn uri(&self, request: &'a dyn Request) -> &'a [u8] {
        self.known_tokens.redact(request, self.unredacted_uri)
    }

    /// Returns the `Set-Cookie` value that starts or renews a session.
    pub fn set_cookie(&self) -> Option<&'a [u8]> {
        self.session_response.cookie
    }

    /// Returns the relative `Location` that starts a session with `carrier: path`. Send it in a 302
    /// response that no cache may store.
    pub fn redirect(&self) -> Option<&'a [u8]> {
        self.session_response.redirect
    }

    /// Returns the `Cache-Control` value that must replace any other on a response that starts a
    /// session. A client that got the response from a cache would get no session of its own.
    pub fn cache_control(&self) -> Option<&'static str> {
        let value =
            if self.session_response.redirect.is_some() { "no-store" } else { "private, no-cache" };
        self.session_response.starts_session.then_some(value)
    }

    /// Returns the headers that a valid link sets on a 200 or 206 response. They replace any
    /// headers with the same names. No value contains a control byte.
    pub fn response_headers(&self) -> impl Iterator<Item = (&'static str, &'a [u8])> + use<'a> {
        response_headers::parse_lines(self.headers)
    }

    /// Returns the absolute `Location` that a refused link names, if its signature is valid. Send
    /// it in a 302 response that no cache may store, in place of [`Verdict::deny_code`].
    pub fn refusal_redirect(&self) -> Option<&'a [u8]> {
        let is_refused = !self.status.passes() && self.status != Status::Unavailable;
        self.link.refusal_redirect.filter(|_| is_refused)
    }

    /// Returns true for a CORS preflight: an `OPTIONS` request that passes although the content is
    /// protected. The server must respond with an empty 204.
    pub fn is_preflight(&self) -> bool {
        self.is_preflight
    }

    /// Returns the token's rate limit, in bytes per second.
    pub fn rate_limit(&self) -> Option<u64> {
        self.rate.map(NonZeroU64::get)
    }

    /// Returns the most bytes that the token allows in the request's body.
    pub fn max_body_size(&self) -> Option<u64> {
        self.optional.max_body_size()
    }

    /// Returns the claims of a valid token that `exposeClaims` names, each with the end of its
    /// variable's name. No value contains a control byte.
    pub fn exposed_claims(
        &self,
        request: &'a dyn Request,
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let exposed = self.optional.exposed().filter(|_| self.status == Status::Valid);
        exposed_claims::entries(request, exposed.unwrap_or_default())
    }

    /// Returns true if the response is a playlist that must go through `Policy::rewrite_playlist`.
    pub fn is_playlist(&self) -> bool {
        self.session_response.playlist.is_some()
    }

    /// Returns the URL that the server passes on to the application or upstream.
    pub(crate) fn forward(&self) -> &ForwardedUrl<'a> {
        &self.forward
    }
}

/// Omits URLs, cookies and anything else that a reader of a log could use as a token.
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
