//! The changes that the state machine asks the server to make.

use std::fmt;

use arrayvec::ArrayVec;

use super::playlist::PlaylistError;
use crate::policy::verdict::Verdict;
use crate::session::playlist::PlaylistSource;
use crate::wire::reason::Reason;

/// The capacity of [`Effects`]. `on_response_headers` produces the most effects, which is at most
/// 22.
const MAX_EFFECTS: usize = 24;

/// One change to a request or its response. `L` is the server's configuration for a location.
pub enum Effect<'a, L> {
    /// Replaces the decoded path.
    SetPath {
        /// The path without its token.
        path: &'a [u8],
        /// True if the client percent-encoded some of the path, so that a proxy must encode it
        /// again.
        was_encoded: bool,
    },
    /// Replaces the query.
    SetQuery(&'a [u8]),
    /// Replaces the path and query that an upstream gets.
    SetTarget(&'a [u8]),
    /// Hides the request's `Range`, `If-*` and `Accept-Encoding` headers, so that the response has
    /// the whole body, uncompressed.
    RequestWholeBody,
    /// Restores `Accept-Encoding`, so that the server can compress the response.
    RestoreAcceptEncoding,
    /// Refuses the request with 413 if its body has more than this many bytes, in this location or a
    /// later one. The server's own limit, and a lower one from an earlier effect, still apply.
    LimitRequestBody(u64),

    /// Sets the `Location` for the 302 with which the request is about to be refused.
    Redirect(&'a [u8]),
    /// Adds a response header, unless the response already has that header with this value.
    AddHeader(&'static str, &'a [u8]),
    /// Sets a response header, in place of all others of its name.
    SetHeader(&'static str, &'a [u8]),
    /// Removes all response headers of this name.
    RemoveHeader(&'static str),
    /// Removes a response header if it still has this value, which an earlier effect gave it.
    WithdrawHeader(&'static str, &'a [u8]),
    /// Removes the headers that describe the file's or upstream's body, which is being replaced,
    /// and sets the new length if it is known.
    ReplaceContent(Option<usize>),

    /// Shows a token's rate limit in the server's variables, in bytes per second, without enforcing
    /// it yet.
    AnnounceRate(u64),
    /// Limits the response to this many bytes per second, or to the server's own limit if that is
    /// lower.
    LimitRate(u64),

    /// Asks the server to report the end of the request, however it ends.
    ReportEnd,

    /// Logs a refusal.
    LogRefusal {
        /// The location that names the policy, which gives the mode and the log level.
        location: &'a L,
        /// The verdict that refuses the request.
        verdict: &'a Verdict<'a>,
    },
    /// Logs why the outcome of a use could not be recorded. The use then stays counted, and can be
    /// resumed for as long as its link lasts.
    LogUnrecordedResponse(Reason),
    /// Logs why a playlist is not sent.
    LogPlaylistError(PlaylistError),
    /// Logs that a response does not have the expected format, and is sent unchanged. The text says
    /// what the response is not.
    LogNotAPlaylist(&'static str),
    /// Logs a message about URLs in a playlist that get no grant.
    LogSkippedUrls(&'a str),
    /// Counts a playlist in the metrics.
    CountPlaylist(PlaylistSource),
}

/// The effects of one event, in the order in which they must be applied.
pub struct Effects<'a, L>(ArrayVec<Effect<'a, L>, MAX_EFFECTS>);

impl<'a, L> Effects<'a, L> {
    /// Returns the effects in the order in which they must be applied.
    pub fn as_slice(&self) -> &[Effect<'a, L>] {
        &self.0
    }

    #[inline]
    pub(super) fn push(&mut self, effect: Effect<'a, L>) {
        self.0.push(effect);
    }

    /// Sets `Cache-Control`, and removes an `Expires` that would contradict it.
    pub(super) fn set_cache_control(&mut self, value: &'a [u8]) {
        self.push(Effect::SetHeader("Cache-Control", value));
        self.push(Effect::RemoveHeader("Expires"));
    }
}

impl<L> Default for Effects<'_, L> {
    #[inline]
    fn default() -> Self {
        Self(ArrayVec::new())
    }
}

/// Describes the effect for a debug log. URLs and header values are omitted, because they may
/// contain a token.
impl<L> fmt::Display for Effect<'_, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SetPath { .. } => f.write_str("set path"),
            Self::SetQuery(_) => f.write_str("set query"),
            Self::SetTarget(_) => f.write_str("set target"),
            Self::RequestWholeBody => f.write_str("request whole body"),
            Self::RestoreAcceptEncoding => f.write_str("restore Accept-Encoding"),
            Self::LimitRequestBody(size) => write!(f, "limit request body {size}"),
            Self::Redirect(_) => f.write_str("redirect"),
            Self::AddHeader(name, _) => write!(f, "add {name}"),
            Self::SetHeader(name, _) => write!(f, "set {name}"),
            Self::RemoveHeader(name) => write!(f, "remove {name}"),
            Self::WithdrawHeader(name, _) => write!(f, "withdraw {name}"),
            Self::ReplaceContent(_) => f.write_str("replace content"),
            Self::AnnounceRate(rate) => write!(f, "announce rate {rate}"),
            Self::LimitRate(rate) => write!(f, "limit rate {rate}"),
            Self::ReportEnd => f.write_str("report the end"),
            Self::LogUnrecordedResponse(_) => f.write_str("log unrecorded response"),
            Self::LogRefusal { verdict, .. } => write!(f, "log refusal {}", verdict.status()),
            Self::LogPlaylistError(error) => write!(f, "log playlist error {error:?}"),
            Self::LogNotAPlaylist(_) => f.write_str("log that it is not a playlist"),
            Self::LogSkippedUrls(_) => f.write_str("log skipped URLs"),
            Self::CountPlaylist(source) => write!(f, "count playlist {source:?}"),
        }
    }
}
