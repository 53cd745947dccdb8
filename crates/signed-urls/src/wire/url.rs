//! A request's path and query, as sent and as served.

use wide::u8x16;

use super::bytes::{Buffer, concat, find, offset, split_at};
use super::encoding::{escaped_byte, has_escape, percent_decode};
use super::request::Request;
use super::status::{Why, malformed};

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

const FRAGMENT: Why = malformed!("the URL has a raw #");
const DOT_SEGMENT: Why = malformed!("the path has a . or .. segment");
const NOT_A_PATH: Why = malformed!("the path has no leading /, a broken % escape or a NUL");

impl<'a> Url<'a> {
    /// The usual target: one with no fault, whose path is served as it was sent.
    #[inline(always)]
    pub fn parse_plain(target: &'a [u8]) -> Option<Self> {
        let (path, query) = match split_at(target, plain_len(target)?) {
            (path, [b'?', query @ ..]) if find(query, b'#').is_none() => (path, query),
            (path, rest @ []) => (path, rest),
            _ => return None,
        };
        Some(Self { path, query, decoded: path, served: path })
    }

    /// Takes `target` apart, and says what is wrong with it if no rule may pass it.
    #[inline(always)]
    pub fn parse(request: &'a dyn Request, target: &'a [u8]) -> (Self, Option<Why>) {
        Self::parse_plain(target)
            .map_or_else(|| Self::parse_any(request, target), |url| (url, None))
    }

    fn parse_any(request: &'a dyn Request, target: &'a [u8]) -> (Self, Option<Why>) {
        let (path, query) = split_at(target, find(target, b'?').unwrap_or(target.len()));
        let query = query.get(1..).unwrap_or(query);
        // `GET http://host?query` has an empty path.
        let path = if path.is_empty() { b"/" } else { path };
        let (url, fault) = Self::new(request, path, query);
        (url, find(query, b'#').map_or(fault, |_| Some(FRAGMENT)))
    }

    #[inline(always)]
    pub fn new(request: &'a dyn Request, path: &'a [u8], query: &'a [u8]) -> (Self, Option<Why>) {
        let mut url = Self { path, query, decoded: path, served: path };
        if plain_len(path) == Some(path.len()) {
            return (url, None);
        }
        let fault;
        (url.decoded, url.served, fault) = Self::read_unusual(request, path);
        (url, fault)
    }

    /// `decoded`, `served` and the fault.
    #[inline(never)]
    fn read_unusual(request: &'a dyn Request, path: &'a [u8]) -> (&'a [u8], &'a [u8], Option<Why>) {
        let (url, fault) = Self::decoded(request, percent_decode(request, path));
        let mut escapes = memchr::memchr_iter(b'%', path);
        let fault = if path.contains(&b'#') {
            Some(FRAGMENT)
        } else if !path.starts_with(b"/")
            || url.decoded.contains(&0)
            || escapes.any(|at| escaped_byte(split_at(path, at).1).is_none())
        {
            Some(NOT_A_PATH)
        } else {
            fault
        };
        (url.decoded, url.served, fault)
    }

    /// A URL with no query, from a path that is decoded already.
    pub fn decoded(request: &'a dyn Request, path: &'a [u8]) -> (Self, Option<Why>) {
        // `rewrite` can leave a path without its first slash.
        let path = if path.starts_with(b"/") { path } else { concat(request, &[b"/", path]) };
        let url = Self { path, query: b"", decoded: path, served: merge_slashes(request, path) };
        (url, has_dot_segment(path).then_some(DOT_SEGMENT))
    }

    /// How many bytes of the path, as sent, are served as `start`.
    pub fn sent_len(&self, start: &[u8]) -> usize {
        if self.served.len() == self.path.len() {
            return start.len();
        }
        let (mut len, mut served, mut before) = (0, 0, 0);
        while served < start.len()
            && let rest @ [first, ..] = split_at(self.path, len).1
        {
            let (byte, width) = escaped_byte(rest).map_or((*first, 1), |byte| (byte, 3));
            served += usize::from([before, byte] != *b"//");
            (len, before) = (len + width, byte);
        }
        len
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
    let both = decoded.len() != sent.len() && !has_escape(decoded);
    [sent, decoded].into_iter().take(1 + usize::from(both))
}

/// How far `target` is a path that needs no work: up to the first `?`, `%`, `#`, NUL, `//` or
/// `/.`. None if it does not start with `/`.
#[inline(always)]
fn plain_len(target: &[u8]) -> Option<usize> {
    let [b'/', rest @ ..] = target else { return None };
    let before = split_at(target, rest.len()).0;
    let (Some(last_before), Some(last)) = (before.last_chunk(), rest.last_chunk()) else {
        let plain =
            |pair: &(&u8, &u8)| !matches!(pair, (b'/', b'/' | b'.') | (_, b'?' | b'%' | b'#' | 0));
        return Some(1 + before.iter().zip(rest).take_while(plain).count());
    };
    let in_block = |(before, bytes): (&[u8; 16], &[u8; 16])| {
        let is = |block: &[u8; 16], byte| u8x16::new(*block).simd_eq(u8x16::splat(byte));
        let after_slash = is(before, b'/') & (is(bytes, b'/') | is(bytes, b'.'));
        let hits =
            (after_slash | is(bytes, b'?') | is(bytes, b'%') | is(bytes, b'#') | is(bytes, 0))
                .to_bitmask();
        (hits != 0).then(|| offset(target, bytes) + hits.trailing_zeros() as usize)
    };
    for blocks in before.as_chunks().0.iter().zip(rest.as_chunks().0) {
        if let found @ Some(_) = in_block(blocks) {
            return found;
        }
    }
    in_block((last_before, last)).or(Some(target.len()))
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

/// `path` up to and with its last `/`.
pub fn directory(path: &[u8]) -> &[u8] {
    split_at(path, memchr::memrchr(b'/', path).map_or(0, |at| at + 1)).0
}

/// Splits an absolute URL into `scheme://host[:port]` and the rest.
pub fn split_origin(url: &[u8]) -> Option<(&[u8], &[u8])> {
    let (scheme, rest) = split_at(url, url.iter().take_while(|b| b.is_ascii_alphabetic()).count());
    let rest = rest.strip_prefix(b"://").filter(|_| !scheme.is_empty())?;
    let host_len = memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len());
    Some(split_at(url, url.len() - rest.len() + host_len))
}
