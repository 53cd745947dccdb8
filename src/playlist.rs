//! A playlist on its way out. It is held back, header and all, until it is whole; then its URLs
//! get their grants.
//!
//! Whether an answer is one has been decided in the access phase. Its bytes play no part in that.

use std::cell::{Cell, RefCell};

use nginx_sys::{NGX_LOG_ERR, NGX_LOG_INFO, NGX_LOG_WARN};
use signed_urls::{LARGEST_PLAYLIST, NotRewritten, Policy, Verdict};

use crate::nginx::{Chain, Http, Kept, Step};
use crate::state::State;

const TOO_LARGE: &str = "it is over 16 MiB, or names too many URLs";
const INCOMPLETE: &str = "it ends before its Content-Length";

/// What a cache in front obeys before `Cache-Control`, and what describes the original's bytes.
const STALE_HEADERS: [&str; 9] = [
    "Expires",
    "X-Accel-Expires",
    "CDN-Cache-Control",
    "Surrogate-Control",
    "Content-Length",
    "Content-MD5",
    "Digest",
    "Content-Digest",
    "Repr-Digest",
];

#[derive(Default)]
pub struct Playlist<'r> {
    /// The first verdict that asked for one, and whose it is.
    wanted: Cell<Option<(&'r Policy, &'r Verdict<'r>)>>,
    /// The client's `Accept-Encoding`, while it is hidden.
    encodings: Cell<Option<Kept>>,
    /// The body so far, while it is held back.
    held: Cell<Option<&'r RefCell<Vec<u8>>>>,
    /// What is held has been given up, and so is all that may yet come of it.
    has_failed: Cell<bool>,
}

impl<'r> Playlist<'r> {
    /// Access phase: the answer must come whole and plain, whatever the client asks for.
    pub fn expect(&self, http: Http<'r>, policy: &'r Policy, verdict: &'r Verdict<'r>) {
        self.wanted.set(self.wanted.get().or(Some((policy, verdict))));
        // In each location, since an error page may have brought `Accept-Encoding` back.
        let hidden = http.hide_conditions();
        self.encodings.set(self.encodings.get().or(hidden));
    }

    /// A policy has refused.
    pub fn forget(&self) {
        self.wanted.set(None);
    }

    pub fn is_held(&self) -> bool {
        self.held.get().is_some()
    }

    /// Lets gzip do its work on what goes out.
    fn let_go(&self, http: Http) {
        self.held.set(None);
        self.encodings.take().into_iter().for_each(|header| http.restore_encodings(header));
    }
}

/// The header filter.
pub fn hold<'r>(state: &'r State<'r>) -> Step<'r> {
    let (http, playlist) = (state.http, &state.playlist);
    let is_content = matches!(http.status(), 200 | 203 | 206);
    if playlist.wanted.get().is_none() || !is_content || !state.earned.is_agreed() {
        playlist.let_go(http);
        return Step::Pass;
    }
    let fault = if http.status() == 206 {
        Some("it is a part of the file; does the configuration send its own Range?")
    } else if http.is_encoded() {
        Some("it is compressed; ask the origin for it without Accept-Encoding, or use gunzip")
    } else {
        http.content_length().filter(|&len| len > LARGEST_PLAYLIST).map(|_| TOO_LARGE)
    };
    if let Some(cause) = fault {
        playlist.forget();
        playlist.let_go(http);
        log_failure(http, cause);
        return Step::AnswerWith(502);
    }
    if http.method() == b"HEAD" {
        describe(http, None);
        playlist.let_go(http);
        return Step::Pass;
    }
    let body = Vec::with_capacity(http.content_length().unwrap_or_default());
    playlist.held.set(Some(http.keep_owned(RefCell::new(body))));
    http.need_whole_body();
    Step::Hold
}

/// The body filter.
pub fn collect<'r>(state: &'r State<'r>, chain: Chain) -> Step<'r> {
    let (http, playlist) = (state.http, &state.playlist);
    let (Some(held), Some((policy, verdict))) = (playlist.held.get(), playlist.wanted.get()) else {
        return Step::Pass;
    };
    if playlist.has_failed.get() {
        return Step::Fail;
    }
    let mut body = held.borrow_mut();
    match chain.drain_into(&mut body) {
        None => return give_up(state, "another module has left its bytes in a file"),
        Some(_) if body.len() > LARGEST_PLAYLIST => return give_up(state, TOO_LARGE),
        Some(is_last) if !is_last => return Step::Hold,
        Some(_) if http.content_length().is_some_and(|len| body.len() < len) => {
            return give_up(state, INCOMPLETE);
        }
        Some(_) => {}
    }
    let original = std::mem::take(&mut *body);
    let bytes = match policy.rewrite_playlist(verdict, &original) {
        Ok(rewritten) => {
            for note in rewritten.notes {
                http.log(NGX_LOG_WARN, format_args!("signed_urls: playlist: {note}"));
            }
            describe(http, Some(rewritten.bytes.len()));
            rewritten.bytes
        }
        Err(NotRewritten::NoPlaylist) => {
            let note = "the answer is neither HLS nor well-formed DASH, and goes out as it is";
            http.log(NGX_LOG_INFO, format_args!("signed_urls: playlist: {note}"));
            original
        }
        Err(NotRewritten::TooLarge) => return give_up(state, TOO_LARGE),
    };
    playlist.let_go(http);
    Step::Send(http.keep_owned(bytes))
}

/// The request is ending. If its playlist is still held back, the rest of it never came.
pub fn report_if_incomplete(state: &State) {
    let (http, playlist) = (state.http, &state.playlist);
    // nginx has set a status of its own if the client has left or timed out.
    if playlist.is_held() && !playlist.has_failed.get() && http.status() < 400 {
        log_failure(http, INCOMPLETE);
        http.set_logged_status(502);
    }
}

/// Makes the headers those of this viewer's playlist, which no cache may share or revalidate.
fn describe(http: Http, len: Option<usize>) {
    http.replace_content(len);
    http.set_header("Cache-Control", b"private, no-cache");
    STALE_HEADERS.into_iter().for_each(|name| http.remove_header(name));
}

fn give_up<'r>(state: &State<'r>, cause: &str) -> Step<'r> {
    log_failure(state.http, cause);
    state.playlist.has_failed.set(true);
    Step::Fail
}

fn log_failure(http: Http, cause: &str) {
    http.log(NGX_LOG_ERR, format_args!("signed_urls: playlist: it is not sent, since {cause}"));
}
