//! A request's path and query, as sent and as served.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::bytes::{Buffer, concat, rsplit_once, split_at};
use super::encoding::{escaped_byte, percent_decode};
use crate::request::Request;
use crate::verdict::{Refusal, malformed};

/// A target taken apart.
#[derive(Clone, Copy)]
pub struct Url<'a> {
    /// As sent.
    pub path: &'a [u8],
    /// As sent, without the `?`.
    pub query: &'a [u8],
    /// `path`, percent-decoded.
    pub decoded: &'a [u8],
    /// `decoded` with its slashes merged: what rules and scopes are held against.
    pub served: &'a [u8],
}

const FRAGMENT: Refusal = malformed("the URL has a raw #");
const DOT_SEGMENT: Refusal = malformed("the path has a . or .. segment");
const NOT_A_PATH: Refusal = malformed("the path has no leading /, a broken % escape or a NUL");

impl<'a> Url<'a> {
    /// Takes `target` apart, and says what is wrong with it if no rule may pass it.
    #[inline]
    pub fn parse(request: &'a dyn Request, target: &'a [u8]) -> (Self, Option<&'static Refusal>) {
        let (path, query) = split_at(target, memchr::memchr(b'?', target).unwrap_or(target.len()));
        let query = query.get(1..).unwrap_or(query);
        // `GET http://host?query` has an empty path.
        let path = if path.is_empty() { b"/" } else { path };
        let (url, fault) = Self::new(request, path, query);
        (url, memchr::memchr(b'#', query).map_or(fault, |_| Some(&FRAGMENT)))
    }

    #[inline]
    pub fn new(
        request: &'a dyn Request,
        path: &'a [u8],
        query: &'a [u8],
    ) -> (Self, Option<&'static Refusal>) {
        if is_plain(path) {
            return (Self { path, query, decoded: path, served: path }, None);
        }
        let (url, fault) = Self::decoded(request, percent_decode(request, path));
        let mut escapes = memchr::memchr_iter(b'%', path);
        let fault = if path.contains(&b'#') {
            Some(&FRAGMENT)
        } else if !path.starts_with(b"/")
            || url.decoded.contains(&0)
            || escapes.any(|at| escaped_byte(split_at(path, at).1).is_none())
        {
            Some(&NOT_A_PATH)
        } else {
            fault
        };
        (Self { path, query, ..url }, fault)
    }

    /// A URL with no query, from a path that is decoded already.
    pub fn decoded(request: &'a dyn Request, path: &'a [u8]) -> (Self, Option<&'static Refusal>) {
        // `rewrite` can leave a path without its first slash.
        let path = if path.starts_with(b"/") { path } else { concat(request, &[b"/", path]) };
        let url = Self { path, query: b"", decoded: path, served: merge_slashes(request, path) };
        (url, has_dot_segment(path).then_some(&DOT_SEGMENT))
    }

    /// The ways a signer may have spelt the path: as sent and, where that is another text that
    /// cannot be decoded further, decoded.
    #[inline]
    pub fn spellings(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        spellings(self.path, self.decoded)
    }
}

/// See [`Url::spellings`].
#[inline]
pub fn spellings<'a>(sent: &'a [u8], decoded: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let both = decoded.len() != sent.len() && !decoded.contains(&b'%');
    [sent, decoded].into_iter().take(1 + usize::from(both))
}

/// True for the usual path, which is served as it was sent.
#[inline]
fn is_plain(path: &[u8]) -> bool {
    // Written without short circuits, so that the compiler tests a whole block at once.
    fn odd(before: &[u8], bytes: &[u8]) -> bool {
        before.iter().zip(bytes).fold(false, |odd, (&before, &b)| {
            odd | (b == b'%') | (b == b'#') | (b == 0) | ((before == b'/') & ((b | 1) == b'/'))
        })
    }
    let [b'/', rest @ ..] = path else { return false };
    let before = split_at(path, rest.len()).0;
    match (before.last_chunk::<16>(), rest.last_chunk::<16>()) {
        (Some(last_before), Some(last)) => {
            let mut blocks = before.as_chunks::<16>().0.iter().zip(rest.as_chunks::<16>().0);
            !(odd(last_before, last) || blocks.any(|(before, block)| odd(before, block)))
        }
        _ => !odd(before, rest),
    }
}

pub fn has_dot_segment(path: &[u8]) -> bool {
    path.split(|&b| b == b'/').any(|segment| matches!(segment, b"." | b".."))
}

pub fn merge_slashes<'a>(request: &'a dyn Request, path: &'a [u8]) -> &'a [u8] {
    if !path.windows(2).any(|pair| pair == b"//") {
        return path;
    }
    let mut merged = Buffer::new(request, path.len());
    let mut before = 0;
    for &byte in path {
        if [before, byte] != *b"//" {
            merged.push(&[byte]);
        }
        before = byte;
    }
    merged.finish()
}

/// How many bytes of `path`, as sent, are served as `start`.
pub fn sent_len(path: &[u8], start: &[u8]) -> usize {
    let (mut len, mut served, mut before) = (0, 0, 0);
    while served < start.len()
        && let rest @ [first, ..] = split_at(path, len).1
    {
        let (byte, width) = escaped_byte(rest).map_or((*first, 1), |byte| (byte, 3));
        served += usize::from([before, byte] != *b"//");
        (len, before) = (len + width, byte);
    }
    len
}

/// `path` up to and with its last `/`.
pub fn directory(path: &[u8]) -> &[u8] {
    split_at(path, memchr::memrchr(b'/', path).map_or(0, |at| at + 1)).0
}

/// What follows the last `.` of the last segment.
pub fn extension(path: &[u8]) -> Option<&[u8]> {
    rsplit_once(split_at(path, directory(path).len()).1, b'.').map(|(_, extension)| extension)
}

/// Splits an absolute URL into `scheme://host[:port]` and the rest.
pub fn split_origin(url: &[u8]) -> Option<(&[u8], &[u8])> {
    let (scheme, rest) = split_at(url, url.iter().take_while(|b| b.is_ascii_alphabetic()).count());
    let rest = rest.strip_prefix(b"://").filter(|_| !scheme.is_empty())?;
    let host_len = memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len());
    Some(split_at(url, url.len() - rest.len() + host_len))
}

/// Percent-encodes what a browser would not send as it is, and leaves existing escapes alone.
pub fn escape_for_wire(typed: &[u8]) -> String {
    const UNSAFE: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'\\').add(b'^');
    const IN_PATH: &AsciiSet = &UNSAFE.add(b'`').add(b'{').add(b'}');
    let query = memchr::memchr(b'?', typed).unwrap_or(typed.len());
    let mut escaped = String::with_capacity(typed.len());
    for (at, byte) in typed.chunks(1).enumerate() {
        if byte == b"%" && escaped_byte(split_at(typed, at).1).is_none() {
            escaped.push_str("%25");
        } else {
            escaped.extend(percent_encode(byte, if at < query { IN_PATH } else { UNSAFE }));
        }
    }
    escaped
}
