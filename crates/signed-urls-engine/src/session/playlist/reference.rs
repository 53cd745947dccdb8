//! Resolves a URL reference in a playlist as a player would (RFC 3986, section 5).

use std::collections::BTreeSet;

use crate::session::subject::host;
use crate::wire::arena::{Arena, HeapArena};
use crate::wire::bytes::{concat, split, split_at, split_once};
use crate::wire::encoding::percent_encode;
use crate::wire::origin::Origin;
use crate::wire::url::directory;

/// The result of resolving a reference, without its query.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ResolvedUrl {
    /// A path on the playlist's host, still percent-encoded.
    Local(Vec<u8>),
    /// A URL on another host, or with a scheme other than HTTP or HTTPS.
    External,
}

/// The playlist's own host, and the hosts that its absolute URLs name.
///
/// A client can often send any `Host`. A parsed playlist is therefore shared between all hosts that
/// it does not name, so that a new `Host` does not cause it to be parsed again.
pub struct Hosts {
    playlist_host: Box<[u8]>,
    named: BTreeSet<Box<[u8]>>,
}

impl ResolvedUrl {
    /// Returns the local URL for a decoded path.
    pub fn from_decoded_path(served: &[u8]) -> Self {
        let is_plain = |byte: u8| !byte.is_ascii_control() && !b"%?#\\".contains(&byte);
        Self::Local(percent_encode(&HeapArena::default(), served, is_plain).into())
    }

    /// Resolves `reference`, which must have no fragment, with `self` as the base URL.
    pub fn resolve(&self, arena: &HeapArena, reference: &[u8], hosts: &mut Hosts) -> Self {
        let path = split_once(reference, b'?').map_or(reference, |(path, _)| path);
        // Browsers treat a backslash as a slash, and some packagers rely on that.
        let normalized = arena.alloc_bytes(path.len());
        for (slot, &byte) in normalized.iter_mut().zip(path) {
            *slot = if byte == b'\\' { b'/' } else { byte };
        }
        let (scheme, rest) = split_scheme(normalized);
        match (scheme, rest, self) {
            (_, [b'/', b'/', rest @ ..], _) => {
                let (authority, path) =
                    split_at(rest, rest.iter().take_while(|&&b| b != b'/').count());
                match hosts.is_playlist_host(arena, scheme, authority) {
                    true => Self::Local(join(b"/", path.get(1..).unwrap_or_default())),
                    false => Self::External,
                }
            }
            (Some(_), ..) | (.., Self::External) => Self::External,
            (None, [], Self::Local(_)) => self.clone(),
            (None, [b'/', rest @ ..], Self::Local(_)) => Self::Local(join(b"/", rest)),
            (None, _, Self::Local(base)) => Self::Local(join(directory(base), rest)),
        }
    }

    pub fn path(&self) -> Option<&[u8]> {
        if let Self::Local(path) = self { Some(path) } else { None }
    }
}

fn split_scheme(url: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let is_in_scheme = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    match split_at(url, url.iter().take_while(is_in_scheme).count()) {
        (scheme @ [first, ..], [b':', rest @ ..]) if first.is_ascii_alphabetic() => {
            (Some(scheme), rest)
        }
        _ => (None, url),
    }
}

impl Hosts {
    pub fn new(playlist_host: &[u8]) -> Self {
        Self { playlist_host: playlist_host.into(), named: BTreeSet::new() }
    }

    /// Returns true if the URLs seen so far would resolve the same way for a playlist on `host`.
    pub fn is_same_result_for(&self, host: &[u8]) -> bool {
        *self.playlist_host == *host
            || !self.named.contains(host) && !self.named.contains(&self.playlist_host)
    }

    /// Returns an estimate of the bytes that this has on the heap.
    pub fn heap_size(&self) -> usize {
        self.playlist_host.len() + self.named.iter().map(|host| host.len() + 48).sum::<usize>()
    }

    /// Returns true if `authority` is the playlist's host. Both HTTP and HTTPS are accepted, because
    /// behind a load balancer nginx may not know which the client used.
    fn is_playlist_host(
        &mut self,
        arena: &HeapArena,
        scheme: Option<&[u8]>,
        authority: &[u8],
    ) -> bool {
        let schemes = [b"http".as_slice(), b"https"].into_iter();
        let mut is_match = false;
        for known in
            schemes.filter(|known| scheme.is_none_or(|scheme| scheme.eq_ignore_ascii_case(known)))
        {
            if let Some(origin) = Origin::parse(concat(arena, &[known, b"://", authority])) {
                let named = host(arena, &origin);
                if !self.named.contains(named) {
                    self.named.insert(named.into());
                }
                is_match |= *named == *self.playlist_host;
            }
        }
        is_match
    }
}

/// Appends `relative` to `start`, which must end with `/`, and resolves the dot segments in
/// `relative`.
fn join(start: &[u8], relative: &[u8]) -> Vec<u8> {
    let mut path = Vec::with_capacity(start.len() + relative.len() + 1);
    path.extend(start);
    let mut ends_in_name = false;
    for segment in split(relative, b'/') {
        let is_one_of = |encodings: &[&str]| {
            encodings.iter().any(|encoding| segment.eq_ignore_ascii_case(encoding.as_bytes()))
        };
        ends_in_name = false;
        if is_one_of(&["..", ".%2e", "%2e.", "%2e%2e"]) {
            path.truncate(directory(split_at(&path, path.len() - 1).0).len().max(1));
        } else if !is_one_of(&[".", "%2e"]) {
            path.extend(segment);
            path.push(b'/');
            ends_in_name = true;
        }
    }
    path.truncate(path.len() - usize::from(ends_in_name));
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(base: &ResolvedUrl, reference: &str) -> String {
        let resolved =
            base.resolve(&HeapArena::default(), reference.as_bytes(), &mut Hosts::new(b"cdn.test"));
        resolved.path().map_or("elsewhere".into(), |path| String::from_utf8_lossy(path).into())
    }

    #[test]
    fn references_resolve_as_in_a_browser() {
        for (reference, path) in [
            ("g", "/b/c/g"),
            ("./g/", "/b/c/g/"),
            ("?y", "/b/c/d%3F"),
            ("/g?x/../y", "/g"),
            (".", "/b/c/"),
            ("..", "/b/"),
            ("../../../g", "/g"),
            ("%2E%2e/g", "/b/g"),
            ("g//../h", "/b/c/g/h"),
            ("..g/g.", "/b/c/..g/g."),
            ("..\\g", "/b/g"),
            ("1:2.ts", "/b/c/1:2.ts"),
            ("//cdn.test", "/"),
            ("HTTP://CDN.test.:80/g/../h", "/h"),
            ("https://cdn.test:443/g", "/g"),
        ] {
            assert_eq!(
                resolve(&ResolvedUrl::from_decoded_path(b"/b/c/d?"), reference),
                path,
                "{reference}"
            );
        }
    }

    #[test]
    fn only_urls_on_the_playlist_host_are_local() {
        for reference in [
            "data:text/plain,g",
            "skd://cdn.test/g",
            "urn:a:b",
            "http:g",
            "//other.test/g",
            "\\\\other.test/g",
            "https://cdn.test:80/g",
            "https://cdn.test.other.test/g",
            "https://cdn.test@other.test/g",
            "https://other.test?//cdn.test/g",
        ] {
            assert_eq!(
                resolve(&ResolvedUrl::from_decoded_path(b"/b/c"), reference),
                "elsewhere",
                "{reference}"
            );
        }
        assert_eq!(resolve(&ResolvedUrl::External, "/g"), "elsewhere");
        assert_eq!(resolve(&ResolvedUrl::External, "https://cdn.test/g"), "/g");
    }
}
