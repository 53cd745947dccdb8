//! Splits a request target into its path and query, and normalizes the path as the server does.

use super::arena::Arena;
use super::bytes::{Buffer, concat, find, split_at, split_once};
use super::encoding::{escaped_byte, has_escape, percent_decode};
use super::reason::Reason;

/// A parsed request target.
#[derive(Clone, Copy)]
pub struct Url<'a> {
    /// The path as the client sent it.
    pub path: &'a [u8],
    /// The query as the client sent it, without the `?`.
    pub query: &'a [u8],
    /// The path, percent-decoded.
    pub decoded: &'a [u8],
    /// The decoded path with repeated slashes merged. Rules and scopes are matched against this
    /// form.
    pub served: &'a [u8],
}

impl<'a> Url<'a> {
    /// Parses `target`. Also returns a reason if the target is malformed and must be refused under
    /// every rule.
    #[inline(always)]
    pub fn parse(arena: &'a (impl Arena + ?Sized), target: &'a [u8]) -> (Self, Option<Reason>) {
        let (path, query) = split_once(target, b'?').unwrap_or((target, b""));
        // `GET http://host?query` has an empty path.
        let (url, error) = Self::new(arena, if path.is_empty() { b"/" } else { path }, query);
        (url, find(query, b'#').map_or(error, |_| Some(Reason::FragmentInUrl)))
    }

    /// Works like [`Url::parse`], for a path and query that are already separate. The query is not
    /// checked.
    pub fn new(
        arena: &'a (impl Arena + ?Sized),
        path: &'a [u8],
        query: &'a [u8],
    ) -> (Self, Option<Reason>) {
        if is_normalized(path) {
            return (Self { path, query, decoded: path, served: path }, None);
        }
        let (url, error) = Self::decoded(arena, percent_decode(arena, path));
        let mut escapes = memchr::memchr_iter(b'%', path);
        let error = if path.contains(&b'#') {
            Some(Reason::FragmentInUrl)
        } else if !path.starts_with(b"/")
            || url.decoded.contains(&0)
            || escapes.any(|at| escaped_byte(split_at(path, at).1).is_none())
        {
            Some(Reason::InvalidPath)
        } else {
            error
        };
        (Self { path, query, ..url }, error)
    }

    /// Creates a URL with no query from a path that is already percent-decoded.
    pub fn decoded(arena: &'a (impl Arena + ?Sized), path: &'a [u8]) -> (Self, Option<Reason>) {
        // nginx's `rewrite` directive can produce a path with no leading slash.
        let path = if path.starts_with(b"/") { path } else { concat(arena, &[b"/", path]) };
        let url = Self { path, query: b"", decoded: path, served: merge_slashes(arena, path) };
        (url, has_dot_segment(path).then_some(Reason::DotSegment))
    }

    /// Returns how many bytes of the path as sent correspond to `prefix`, which is a prefix of the
    /// served path.
    pub fn sent_len(&self, prefix: &[u8]) -> usize {
        if self.served.len() == self.path.len() {
            return prefix.len();
        }
        let (mut len, mut served, mut previous) = (0, 0, 0);
        while served < prefix.len()
            && let rest @ [first, ..] = split_at(self.path, len).1
        {
            let (byte, width) = escaped_byte(rest).map_or((*first, 1), |byte| (byte, 3));
            served += usize::from([previous, byte] != *b"//");
            (len, previous) = (len + width, byte);
        }
        len
    }

    /// Returns the forms of the path that a signer may have signed: the path as sent, and then the
    /// decoded path if it differs. The decoded path is left out if it still contains an escape,
    /// because it is then the encoded form of a different path.
    pub fn signable_forms(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        signable_forms(self.path, self.decoded)
    }
}

/// Returns `sent`, and then `decoded` under the conditions that [`Url::signable_forms`] describes.
pub fn signable_forms<'a>(sent: &'a [u8], decoded: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let try_decoded = decoded.len() != sent.len() && !has_escape(decoded);
    [sent, decoded].into_iter().take(1 + usize::from(try_decoded))
}

/// Returns true if `path` is certainly valid and needs no decoding or slash merging. This is the
/// fast path for most requests.
fn is_normalized(path: &[u8]) -> bool {
    let [b'/', rest @ ..] = path else { return false };
    let needs_processing = |(&previous, &byte): (&u8, &u8)| {
        (previous == b'/') & matches!(byte, b'/' | b'.') | matches!(byte, b'%' | b'#' | 0)
    };
    // The fold does not short-circuit, so that the compiler can vectorize it.
    !path.iter().zip(rest).fold(false, |found, pair| found | needs_processing(pair))
}

pub fn has_dot_segment(path: &[u8]) -> bool {
    path.split(|&b| b == b'/').any(|segment| matches!(segment, b"." | b".."))
}

pub fn merge_slashes<'a>(arena: &'a (impl Arena + ?Sized), path: &'a [u8]) -> &'a [u8] {
    if !path.windows(2).any(|pair| pair == b"//") {
        return path;
    }
    let mut merged = Buffer::new(arena, path.len());
    let mut previous = 0;
    for &byte in path {
        if [previous, byte] != *b"//" {
            merged.push(&[byte]);
        }
        previous = byte;
    }
    merged.finish()
}

/// Returns `path` up to and including its last `/`.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text, texts};

    fn parse<'a>(request: &'a FakeRequest, target: &'a str) -> (Url<'a>, Option<Reason>) {
        Url::parse(request, target.as_bytes())
    }

    #[test]
    fn a_path_is_decoded_once_and_then_its_slashes_are_merged() {
        let request = FakeRequest::default();
        for (target, parts) in [
            ("/a/b?c?d=%2F//", ["/a/b", "c?d=%2F//", "/a/b", "/a/b"]),
            ("/a/%2F/b+%3Fc", ["/a/%2F/b+%3Fc", "", "/a///b+?c", "/a/b+?c"]),
            ("//a", ["//a", "", "//a", "/a"]),
            ("/%252e%252e/a", ["/%252e%252e/a", "", "/%2e%2e/a", "/%2e%2e/a"]),
            ("/.a/.../b.", ["/.a/.../b.", "", "/.a/.../b.", "/.a/.../b."]),
            ("?a", ["/", "a", "/", "/"]),
        ] {
            let (url, error) = parse(&request, target);
            assert_eq!(
                ([url.path, url.query, url.decoded, url.served].map(text), error),
                (parts, None)
            );
        }
    }

    #[test]
    fn a_dot_segment_is_an_error_in_any_encoding() {
        for target in
            ["/.", "/a/..", "/a/./b", "/a/%2e%2E/b", "/a/.%2e/b", "/a%2f..%2fb", "/a/..?b"]
        {
            assert_eq!(
                parse(&FakeRequest::default(), target).1,
                Some(Reason::DotSegment),
                "{target}"
            );
        }
    }

    #[test]
    fn an_invalid_escape_a_nul_or_no_leading_slash_is_an_error() {
        for target in ["/a%", "/a%4", "/a%4g", "/%41%", "/a%00", "/a\0", "a", "%2Fa"] {
            assert_eq!(
                parse(&FakeRequest::default(), target).1,
                Some(Reason::InvalidPath),
                "{target}"
            );
        }
    }

    #[test]
    fn only_a_raw_hash_is_a_fragment() {
        let errors =
            ["/a#b", "/a?b#", "/a%23?%23"].map(|target| parse(&FakeRequest::default(), target).1);
        assert_eq!(errors, [Some(Reason::FragmentInUrl), Some(Reason::FragmentInUrl), None]);
    }

    #[test]
    fn a_rewritten_path_gets_its_first_slash_and_no_second_decoding() {
        let request = FakeRequest::default();
        let (url, error) = Url::decoded(&request, b"a//%41");
        assert_eq!((text(url.served), error), ("/a/%41", None));
        assert_eq!(Url::decoded(&request, b"../a").1, Some(Reason::DotSegment));
    }

    #[test]
    fn sent_len_counts_escapes_and_merged_slashes() {
        let request = FakeRequest::default();
        let url = parse(&request, "//%61/%2Fb/c").0;
        let lengths = ["", "/a", "/a/b", "/a/b/c"].map(|prefix| url.sent_len(prefix.as_bytes()));
        assert_eq!(lengths, [0, 5, 10, 12]);
    }

    #[test]
    fn the_decoded_form_is_not_tried_if_it_is_another_paths_encoding() {
        let request = FakeRequest::default();
        let signable_forms = |target| texts(parse(&request, target).0.signable_forms());
        assert_eq!(signable_forms("/a"), ["/a"]);
        assert_eq!(signable_forms("/a%20b"), ["/a%20b", "/a b"]);
        assert_eq!(signable_forms("/100%25"), ["/100%25", "/100%"]);
        assert_eq!(signable_forms("/a%2520b"), ["/a%2520b"]);
    }

    #[test]
    fn a_directory_ends_with_the_last_slash() {
        let directories = ["/a/b", "/a/", "/", "a"].map(|path| text(directory(path.as_bytes())));
        assert_eq!(directories, ["/a/", "/a/", "/", ""]);
    }

    #[test]
    fn an_origin_ends_at_the_path_or_the_query() {
        let split =
            |url: &'static str| split_origin(url.as_bytes()).map(|(a, b)| (text(a), text(b)));
        assert_eq!(split("https://a:1/b"), Some(("https://a:1", "/b")));
        assert_eq!(split("https://a?b/c"), Some(("https://a", "?b/c")));
        assert_eq!(split("https://a"), Some(("https://a", "")));
        assert_eq!(["://a", "//a", "/b?c=https://a"].map(split), [None; 3]);
    }
}
