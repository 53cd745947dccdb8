//! The events of a playlist's response, which is buffered so that its URLs can get their grants.
//!
//! The access phase decides whether a response is a playlist. The body's content never does.

use std::cell::RefCell;
use std::fmt;

use super::{Effect, Effects, Lifecycle, Location, ResponseAction, ResponseHead, Server, State};
use crate::policy::Policy;
use crate::session::playlist::{
    Cursor, Format, GrantIssuer, IncomingPlaylist, MAX_PLAYLIST_SIZE, NotRewritten, OutOfMemory,
    Piece, PinnedPlaylist,
};
use crate::wire::bytes::{concat, split_once};
use crate::wire::query::pairs;

/// The headers that a downstream cache obeys in preference to `Cache-Control`.
const CACHE_OVERRIDES: [&str; 3] = ["X-Accel-Expires", "CDN-Cache-Control", "Surrogate-Control"];

/// What has arrived of a buffered body.
#[derive(Clone, Copy)]
pub enum BodyPart<'b> {
    /// The next bytes.
    Bytes(&'b [u8]),
    /// Bytes that the server cannot read, because they are not in memory.
    Unreadable,
    /// The end of the body.
    End {
        /// The `Content-Length` that the response announced.
        content_length: Option<usize>,
    },
}

/// What the server does with a buffered body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BufferedBodyAction {
    /// The server waits for more of the body.
    Wait,
    /// The server sends the headers, and then takes the new body from [`Lifecycle::write_body`].
    Send {
        /// The size of the buffer that the pieces of the new body need.
        buffer_len: usize,
    },
    /// The server closes the connection, because it is too late for an error page. The status is
    /// for the access log.
    Abort(u16),
}

/// The heap memory that a playlist's response holds. It is freed as soon as it is not needed, and
/// at the latest with the request.
#[derive(Default)]
pub(super) enum PlaylistBody {
    Incoming(IncomingPlaylist),
    Outgoing(PinnedPlaylist, Cursor),
    #[default]
    Released,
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
    /// `signed_urls_playlist_memory` has no room for the playlist.
    OutOfMemory(OutOfMemory),
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Handles the next part of a buffered body.
    pub fn on_body(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        part: BodyPart,
    ) -> BufferedBodyAction {
        if let State::Aborted(status) = self.state {
            return BufferedBodyAction::Abort(status);
        }
        let (State::Buffering, Some(body), Some((policy, issuer))) =
            (self.state, self.playlist_body, self.playlist_issuer())
        else {
            return BufferedBodyAction::Abort(502);
        };
        let PlaylistBody::Incoming(mut incoming) = body.take() else {
            return BufferedBodyAction::Abort(502);
        };
        let (cache, now) = (server.playlist_cache(), server.now());
        let result = match part {
            BodyPart::Unreadable => Err(PlaylistError::Unreadable),
            BodyPart::Bytes(bytes) if incoming.received_len() + bytes.len() > MAX_PLAYLIST_SIZE => {
                Err(PlaylistError::TooLarge)
            }
            BodyPart::Bytes(bytes) => match incoming.push(cache, issuer, bytes, now) {
                Ok(()) => {
                    body.replace(PlaylistBody::Incoming(incoming));
                    Ok(BufferedBodyAction::Wait)
                }
                Err(limit) => Err(PlaylistError::OutOfMemory(limit)),
            },
            BodyPart::End { content_length: Some(len) } if incoming.received_len() < len => {
                Err(PlaylistError::Incomplete)
            }
            BodyPart::End { .. } => {
                match incoming.finish(cache, issuer, &policy.rule_test(issuer), now) {
                    Ok((playlist, source)) => {
                        effects.push(Effect::CountPlaylist(source));
                        self.start_writing(server, effects, issuer, playlist)
                    }
                    Err(limit) => Err(PlaylistError::OutOfMemory(limit)),
                }
            }
        };
        result.unwrap_or_else(|error| self.abort(effects, error))
    }

    /// Writes the next piece of the new body into `buffer`. The server calls this whenever the
    /// client has room for more, until the piece is the last. None means that it must give up.
    pub fn write_body(&mut self, buffer: &mut [u8]) -> Option<Piece> {
        let (mut body, (_, issuer)) = (self.playlist_body?.borrow_mut(), self.playlist_issuer()?);
        let PlaylistBody::Outgoing(playlist, cursor) = &mut *body else { return None };
        let piece = playlist.write(issuer, cursor, buffer)?;
        if piece.is_last {
            *body = PlaylistBody::Released;
            self.state = State::Admitted;
        }
        Some(piece)
    }

    /// Handles the end, with `status`, of a request whose response was buffered or that has
    /// reserved a use. If the rest of a buffered body never arrived, returns the status that the access log should show instead.
    pub fn on_done(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
        status: usize,
        has_sent_headers: bool,
    ) -> Option<u16> {
        self.finish_uses(server, effects, has_sent_headers.then_some(status));
        // A status of 400 or more means that the client has left or timed out, and is kept. Otherwise
        // the upstream has cut the body short.
        (self.state == State::Buffering && status < 400).then(|| {
            self.abort(effects, PlaylistError::Incomplete);
            502
        })
    }

    /// Decides from its headers whether a response is buffered as a playlist.
    #[inline]
    pub(super) fn start_playlist(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        head: &impl ResponseHead<'a>,
    ) -> ResponseAction {
        if !self.has_requested_whole_body {
            return ResponseAction::Send;
        }
        let is_playlist = self.pending.playlist.is_some()
            && self.state == State::Admitted
            && matches!(head.status(), 200 | 203 | 206);
        let action = match is_playlist.then(|| self.start_buffering(server, effects, head)) {
            None => ResponseAction::Send,
            Some(Ok(ResponseAction::Buffer)) => return ResponseAction::Buffer,
            Some(Ok(action)) => action,
            Some(Err(error)) if !head.can_be_replaced() => {
                self.abort(effects, error);
                return ResponseAction::Buffer;
            }
            Some(Err(error)) => {
                self.pending.playlist = None;
                effects.push(Effect::LogPlaylistError(error));
                ResponseAction::Replace(error.status())
            }
        };
        effects.push(Effect::RestoreAcceptEncoding);
        action
    }

    fn start_buffering(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
        head: &impl ResponseHead<'a>,
    ) -> Result<ResponseAction, PlaylistError> {
        check_head(head)?;
        let Some((policy, issuer)) = self.playlist_issuer().filter(|_| server.method() != b"HEAD")
        else {
            set_playlist_headers(effects, None);
            return Ok(ResponseAction::Send);
        };
        let (cache, len) = (server.playlist_cache(), head.content_length());
        let incoming =
            IncomingPlaylist::new(cache, policy.rule_set.version, issuer, len, server.now())
                .map_err(PlaylistError::OutOfMemory)?;
        self.playlist_body =
            Some(server.alloc_with_cleanup(RefCell::new(PlaylistBody::Incoming(incoming))));
        self.state = State::Buffering;
        Ok(ResponseAction::Buffer)
    }

    /// Sets the headers for the copy of `playlist` that this viewer gets.
    fn start_writing(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        issuer: &GrantIssuer,
        playlist: PinnedPlaylist,
    ) -> Result<BufferedBodyAction, PlaylistError> {
        match playlist.outcome() {
            Ok(()) => set_playlist_headers(effects, Some(playlist.output_len(issuer))),
            Err(NotRewritten::NotAPlaylist) => {
                effects.push(Effect::LogNotAPlaylist(describe_mismatch(issuer.format)))
            }
            Err(NotRewritten::TooLarge) => return Err(PlaylistError::TooLarge),
            Err(NotRewritten::OverLinkShare) => {
                return Err(PlaylistError::OutOfMemory(OutOfMemory::Link));
            }
        }
        self.log_notes(server, effects, playlist.notes());
        effects.push(Effect::RestoreAcceptEncoding);
        let buffer_len = playlist.buffer_len(issuer);
        if let Some(body) = self.playlist_body {
            body.replace(PlaylistBody::Outgoing(playlist, Cursor::default()));
        }
        self.state = State::Writing;
        Ok(BufferedBodyAction::Send { buffer_len })
    }

    /// Gives a grant to the `Location` of a redirect that is the response to a playlist request.
    /// Returns true if it has changed the header.
    #[cold]
    pub(super) fn grant_redirect(
        &self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        head: &impl ResponseHead<'a>,
    ) -> bool {
        let (State::Admitted, Some((policy, issuer)), Some(location)) =
            (self.state, self.playlist_issuer(), head.location())
        else {
            return false;
        };
        let has_unsigned_param = self.forwards_unsigned_param(server, issuer);
        let request = server.request(None, self.method);
        let Ok(rewritten) = issuer.rewrite_location(
            request,
            location,
            has_unsigned_param,
            &policy.rule_test(issuer),
        ) else {
            return false;
        };
        self.log_notes(server, effects, &rewritten.notes);
        if rewritten.bytes == location {
            return false;
        }
        let location = concat(request, &[&rewritten.bytes]);
        effects.push(Effect::SetHeader("Location", location));
        forbid_shared_caching(effects, b"no-store");
        true
    }

    /// Returns true if the server has gone on with a parameter of the client's that is not signed.
    fn forwards_unsigned_param(
        &self,
        server: &impl Server<'a, Location = L>,
        issuer: &GrantIssuer,
    ) -> bool {
        let query_of = |target| split_once(target, b'?').unwrap_or_default().1;
        let sent = server.request(None, self.method).target();
        // The query that left the access phase counts even if it is gone by now, because an
        // internal redirect may have dropped it after an upstream had seen it.
        let forwarded = self.pending.playlist.and_then(|(_, verdict)| verdict.forward().target);
        let is_from_client = |pair| pairs(query_of(sent)).any(|sent_pair| sent_pair == pair);
        pairs(query_of(forwarded.unwrap_or(sent))).any(|pair| !issuer.is_signed(pair))
            || pairs(server.query()).any(|pair| !issuer.is_signed(pair) && is_from_client(pair))
    }

    fn log_notes(
        &self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        notes: &[String],
    ) {
        for note in notes {
            let note = concat(server.request(None, self.method), &[note.as_bytes()]);
            effects.push(Effect::LogSkippedUrls(str::from_utf8(note).unwrap_or_default()));
        }
    }

    /// Returns the policy and the issuer of the grants, if the response is to be a playlist.
    fn playlist_issuer(&self) -> Option<(&'a Policy, &'a GrantIssuer<'a>)> {
        let (policy, verdict) = self.pending.playlist?;
        Some((policy, verdict.session_response.playlist.as_ref()?))
    }

    fn abort(&mut self, effects: &mut Effects<'a, L>, error: PlaylistError) -> BufferedBodyAction {
        effects.push(Effect::LogPlaylistError(error));
        self.playlist_body.iter().for_each(|body| drop(body.take()));
        self.state = State::Aborted(error.status());
        BufferedBodyAction::Abort(error.status())
    }
}

impl PlaylistError {
    fn status(self) -> u16 {
        if matches!(self, Self::OutOfMemory(_)) { 503 } else { 502 }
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
    forbid_shared_caching(effects, b"private, no-cache");
}

fn forbid_shared_caching<L>(effects: &mut Effects<L>, cache_control: &'static [u8]) {
    effects.set_cache_control(cache_control);
    CACHE_OVERRIDES.into_iter().for_each(|name| effects.push(Effect::RemoveHeader(name)));
}

/// Words what a body that does not have `format` is not, for the error log.
fn describe_mismatch(format: Format) -> &'static str {
    match format {
        Format::HlsOrDash => "neither HLS nor well-formed DASH",
        Format::AssetList => "not an asset list",
        Format::SteeringManifest => "not a steering manifest",
        Format::Storyboard => "not WebVTT",
    }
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
            Self::OutOfMemory(OutOfMemory::Worker) => "signed_urls_playlist_memory is used up",
            Self::OutOfMemory(OutOfMemory::Link) => {
                "its link would hold over a quarter of signed_urls_playlist_memory"
            }
        })
    }
}
