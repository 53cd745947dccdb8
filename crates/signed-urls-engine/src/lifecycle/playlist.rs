//! The events of a playlist's response, which is buffered so that its URLs can get their grants.
//!
//! The access phase decides whether a response is a playlist. The body's content never does.

use std::fmt;

use super::{Effect, Effects, Lifecycle, Location, ResponseAction, ResponseHead, Server, State};
use crate::session::playlist::{MAX_PLAYLIST_SIZE, NotRewritten, Rewritten};

/// The headers that a downstream cache obeys in preference to `Cache-Control`.
const CACHE_OVERRIDES: [&str; 3] = ["X-Accel-Expires", "CDN-Cache-Control", "Surrogate-Control"];

/// The part of a buffered body that has arrived.
pub struct Body<'b> {
    /// All bytes of the body so far, or `None` if the server cannot read some of them.
    pub bytes: Option<&'b [u8]>,
    /// True if the end of the body has arrived.
    pub is_complete: bool,
    /// The `Content-Length` that the response announced.
    pub content_length: Option<usize>,
}

/// What the server does with a buffered body.
#[derive(Debug)]
pub enum BodyAction {
    /// The server waits for more of the body.
    Wait,
    /// The server sends the headers, and the rewritten playlist in place of the body.
    SendRewritten(Rewritten),
    /// The server sends the headers and the original body, which is neither HLS nor well-formed
    /// DASH.
    SendUnchanged,
    /// The server closes the connection, because it is too late for an error page.
    Abort,
}

/// Why a playlist is not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlaylistError {
    /// The response is a 206.
    Partial,
    /// The response has a `Content-Encoding`.
    Compressed,
    /// The playlist, or the work of rewriting it, is over the limit.
    TooLarge,
    /// The body ended early.
    Incomplete,
    /// The body is not in memory.
    Unreadable,
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Handles the arrival of more of a buffered body, and rewrites the playlist once it is
    /// complete.
    pub fn on_body(&mut self, effects: &mut Effects<'a, L>, body: &Body) -> BodyAction {
        let (State::Buffering, Some((policy, verdict))) = (self.state, self.pending.playlist)
        else {
            return BodyAction::Abort;
        };
        let bytes = match body.bytes {
            None => return self.abort(effects, PlaylistError::Unreadable),
            Some(bytes) if bytes.len() > MAX_PLAYLIST_SIZE => {
                return self.abort(effects, PlaylistError::TooLarge);
            }
            Some(_) if !body.is_complete => return BodyAction::Wait,
            Some(bytes) if body.content_length.is_some_and(|len| bytes.len() < len) => {
                return self.abort(effects, PlaylistError::Incomplete);
            }
            Some(bytes) => bytes,
        };
        let action = match policy.rewrite_playlist(verdict, bytes) {
            Ok(rewritten) => {
                set_playlist_headers(effects, Some(rewritten.bytes.len()));
                BodyAction::SendRewritten(rewritten)
            }
            Err(NotRewritten::NotAPlaylist) => BodyAction::SendUnchanged,
            Err(NotRewritten::TooLarge) => return self.abort(effects, PlaylistError::TooLarge),
        };
        effects.push(Effect::RestoreAcceptEncoding);
        self.state = State::Admitted;
        action
    }

    /// Handles the end, with `status`, of a request whose response was buffered. If the rest of the
    /// body never arrived, returns the status that the access log should show instead.
    pub fn on_done(&mut self, effects: &mut Effects<'a, L>, status: usize) -> Option<u16> {
        // The server has set an error status of its own if the client has left or timed out.
        (self.state == State::Buffering && status < 400).then(|| {
            self.abort(effects, PlaylistError::Incomplete);
            502
        })
    }

    /// Decides from its headers whether a response is buffered as a playlist.
    #[inline]
    pub(super) fn start_playlist(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
        head: &impl ResponseHead<'a>,
    ) -> ResponseAction {
        if !self.has_requested_whole_body {
            return ResponseAction::Send;
        }
        let is_playlist = self.pending.playlist.is_some()
            && self.state == State::Admitted
            && matches!(head.status(), 200 | 203 | 206);
        let action = match is_playlist.then(|| check_head(head)) {
            None => ResponseAction::Send,
            Some(Err(error)) => {
                self.pending.playlist = None;
                effects.push(Effect::LogPlaylistError(error));
                ResponseAction::Replace(502)
            }
            Some(Ok(())) if server.method() == b"HEAD" => {
                set_playlist_headers(effects, None);
                ResponseAction::Send
            }
            Some(Ok(())) => {
                self.state = State::Buffering;
                return ResponseAction::Buffer;
            }
        };
        effects.push(Effect::RestoreAcceptEncoding);
        action
    }

    fn abort(&mut self, effects: &mut Effects<'a, L>, error: PlaylistError) -> BodyAction {
        effects.push(Effect::LogPlaylistError(error));
        self.state = State::Aborted;
        BodyAction::Abort
    }
}

/// Checks that the response's headers do not rule out rewriting the playlist.
fn check_head<'a>(head: &impl ResponseHead<'a>) -> Result<(), PlaylistError> {
    if head.status() == 206 {
        Err(PlaylistError::Partial)
    } else if head.is_compressed() {
        Err(PlaylistError::Compressed)
    } else if head.content_length().is_some_and(|len| len > MAX_PLAYLIST_SIZE) {
        Err(PlaylistError::TooLarge)
    } else {
        Ok(())
    }
}

/// Sets the headers for a rewritten playlist. It belongs to one viewer, so no cache may share or
/// revalidate it.
fn set_playlist_headers<L>(effects: &mut Effects<L>, len: Option<usize>) {
    effects.push(Effect::ReplaceContent(len));
    effects.set_cache_control(b"private, no-cache");
    CACHE_OVERRIDES.into_iter().for_each(|name| effects.push(Effect::RemoveHeader(name)));
}

/// Words the cause for the error log, where it follows "it is not sent, since".
impl fmt::Display for PlaylistError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Partial => "it is a part of the file; does the configuration send its own Range?",
            Self::Compressed => {
                "it is compressed; ask the origin for it without Accept-Encoding, or use gunzip"
            }
            Self::TooLarge => "it is over 16 MiB, or names too many URLs",
            Self::Incomplete => "it ends before its Content-Length",
            Self::Unreadable => "another module has left its bytes in a file",
        })
    }
}
