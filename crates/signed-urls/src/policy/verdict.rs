//! The outcome of judging a request.

use std::fmt;

use crate::token::algorithm::Spec;
use crate::token::attempt::Answer;
use crate::wire::request::Request;
use crate::wire::status::{PREFLIGHT, Status, Why};
use crate::wire::{query, url};

/// The decision on one request.
#[derive(Clone, Copy)]
pub struct Verdict<'a> {
    pub(crate) outcome: Why,
    pub(crate) deny_code: u16,
    pub(crate) spec: Option<&'static Spec>,
    pub(crate) rule: &'a str,
    pub(crate) key: Option<&'a str>,
    pub(crate) expires: Option<u64>,
    pub(crate) uri: &'a [u8],
    pub(crate) answer: Answer<'a>,
    pub(crate) rate: Option<u32>,
    pub(crate) forward: Forward<'a>,
}

impl<'a> Verdict<'a> {
    /// Whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.outcome.status
    }

    /// The refusal in words, for people; empty when the request passes. The wording may change.
    pub fn reason(&self) -> &'static str {
        self.outcome.reason
    }

    /// The HTTP status for a refusal.
    pub fn deny_code(&self) -> u16 {
        self.deny_code
    }

    /// The algorithm that decided; none when the path itself was refused.
    pub fn algorithm(&self) -> Option<&'static str> {
        self.spec.map(|spec| spec.name)
    }

    /// The matching rule's `path`, or `default`.
    pub fn rule(&self) -> &'a str {
        self.rule
    }

    /// The name of the key that verified, if it has one.
    pub fn key(&self) -> Option<&'a str> {
        self.key
    }

    /// The Unix time at which the grant ends, if its signature is right and it has an end.
    pub fn expires(&self) -> Option<u64> {
        self.expires
    }

    /// The client's path and query without the token.
    pub fn uri(&self) -> &'a [u8] {
        self.uri
    }

    /// The `Set-Cookie` value that starts or renews a session.
    pub fn set_cookie(&self) -> Option<&'a [u8]> {
        self.answer.cookie
    }

    /// The relative `Location` that starts a session in the path. It goes with a 302 that no
    /// cache may keep.
    pub fn redirect(&self) -> Option<&'a [u8]> {
        self.answer.redirect
    }

    /// The `Cache-Control` that the answer must have, in place of any other, if it starts a
    /// session. A playlist that comes from a cache starts none.
    pub fn cache_control(&self) -> Option<&'static str> {
        let value = if self.answer.redirect.is_some() { "no-store" } else { "private, no-cache" };
        self.answer.starts_session.then_some(value)
    }

    /// True for an `OPTIONS` request that is open although its content is not. It must be
    /// answered with an empty 204.
    pub fn is_preflight(&self) -> bool {
        self.outcome == PREFLIGHT
    }

    /// The most bytes a second that the token allows.
    pub fn rate_limit(&self) -> Option<u64> {
        self.rate.map(|kilobytes| u64::from(kilobytes) * 1000)
    }

    #[doc(hidden)]
    pub fn forward(&self) -> &Forward<'a> {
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

/// The URL that the server goes on with, which depends on the status and on `rewritePath`.
#[derive(Clone, Copy)]
pub struct Forward<'a> {
    /// Path and query, still encoded.
    pub target: &'a [u8],
    /// The query in `target`.
    pub query: &'a [u8],
    pub(crate) sent_query: &'a [u8],
    pub(crate) served: &'a [u8],
}

impl<'a> Forward<'a> {
    /// What is left of `args`, a query that the server may have rewritten, without the token.
    #[inline]
    pub fn args(&self, request: &'a dyn Request, args: &'a [u8]) -> &'a [u8] {
        if std::ptr::eq(args, self.sent_query) {
            self.query
        } else {
            query::without_difference(request, args, self.sent_query, self.query)
        }
    }

    /// True when `path`, already decoded, is the one that was judged.
    #[inline]
    pub fn serves(&self, request: &dyn Request, path: &[u8]) -> bool {
        std::ptr::eq(path, self.served) || url::merge_slashes(request, path) == self.served
    }
}
