//! Parses and compares the origin that clients use, `scheme://host[:port]`.

use arrayvec::ArrayVec;

use super::arena::Arena;
use super::bytes::{ByteSet, concat, find, lower_case, rsplit_once, split_at};
use super::headers;
use super::request::Request;

/// The bytes that are allowed in `host[:port]`.
static AUTHORITY_BYTES: ByteSet = ByteSet::alphanumeric_and(b".-_:[]");

/// A parsed `scheme://host[:port]`.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// The complete origin, without a trailing `/`.
    pub text: &'a [u8],
    pub scheme: &'a [u8],
    /// The host, and its port if it has one.
    pub authority: &'a [u8],
}

impl<'a> Origin<'a> {
    /// Parses an origin, which may have a trailing `/`. The check is strict because `text` may come
    /// from a client's header. If a `/` were allowed inside it, a client could move the start of a
    /// signed path into the host. The origin is also written into cookies.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let text = text.strip_suffix(b"/").unwrap_or(text);
        let (scheme, rest) =
            split_at(text, text.iter().take_while(|b| b.is_ascii_alphabetic()).count());
        let authority = rest.strip_prefix(b"://")?;
        let well_formed =
            !scheme.is_empty() && !authority.is_empty() && AUTHORITY_BYTES.contains_all(authority);
        well_formed.then_some(Self { text, scheme, authority })
    }

    pub fn is_https(&self) -> bool {
        self.scheme.eq_ignore_ascii_case(b"https") || self.scheme.eq_ignore_ascii_case(b"wss")
    }

    /// Returns the host without the port.
    pub fn host(&self) -> &'a [u8] {
        split_port(self.authority).0
    }

    /// Returns the host in the form of nginx's `$host`: in lower case, without a port or a trailing
    /// dot.
    pub fn lower_case_host(&self, arena: &'a (impl Arena + ?Sized)) -> &'a [u8] {
        lower_case(arena, self.host_and_port(self.authority).0)
    }

    /// Returns `authority` without its port if that is the default port of this origin's scheme.
    pub fn without_default_port<'b>(&self, authority: &'b [u8]) -> &'b [u8] {
        authority.strip_suffix(self.default_port()).unwrap_or(authority)
    }

    /// Splits `authority` into its host, without a trailing dot, and its `:port`. The port is empty
    /// if it is the default port of this origin's scheme.
    pub fn host_and_port<'b>(&self, authority: &'b [u8]) -> (&'b [u8], &'b [u8]) {
        let (host, port) = split_port(authority);
        (
            host.strip_suffix(b".").unwrap_or(host),
            if port == self.default_port() { b"" } else { port },
        )
    }

    /// Returns true if `authority` has the same host and port as this origin. Letter case, a
    /// trailing dot and an explicit default port are ignored.
    pub fn has_authority(&self, authority: &[u8]) -> bool {
        authority == self.authority || {
            let [given, own] = [authority, self.authority].map(|text| self.host_and_port(text));
            given.0.eq_ignore_ascii_case(own.0) && given.1 == own.1
        }
    }

    /// Returns this origin with the scheme `ws` or `wss`, if `request` is a WebSocket handshake.
    pub fn websocket(&self, request: &'a dyn Request) -> Option<Self> {
        let is_websocket = |value: &&[u8]| value.eq_ignore_ascii_case(b"websocket");
        if request.method() != b"GET" || !headers::find(request, "upgrade").iter().any(is_websocket)
        {
            return None;
        }
        let scheme: &[u8] = if self.is_https() { b"wss" } else { b"ws" };
        Some(Self { text: concat(request, &[scheme, b"://", self.authority]), scheme, ..*self })
    }

    /// Returns the equivalent forms in which a signer may have written this origin, the most likely
    /// first: in lower case, with and without the default port and a trailing dot, and with a
    /// WebSocket scheme. The origin's own text is not included.
    pub fn equivalent_forms(&self, request: &'a dyn Request) -> ArrayVec<&'a [u8], 9> {
        let (host, port) = (self.lower_case_host(request), self.host_and_port(self.authority).1);
        let full_port = if port.is_empty() { self.default_port() } else { port };
        let is_address = host.ends_with(b"]") || !host.iter().any(u8::is_ascii_alphabetic);
        let dot: &[u8] = if is_address { b"" } else { b"." };
        let websocket = self.websocket(request);
        let schemes =
            [websocket.map(|origin| origin.scheme), Some(lower_case(request, self.scheme))];

        let mut texts: ArrayVec<_, 9> = websocket.iter().map(|origin| origin.text).collect();
        for (dot, port) in [(&b""[..], port), (b"", full_port), (dot, port), (dot, full_port)] {
            for scheme in schemes.iter().flatten() {
                let text = concat(request, &[scheme, b"://", host, dot, port]);
                if text != self.text && !texts.contains(&text) {
                    texts.push(text);
                }
            }
        }
        texts
    }

    fn default_port(&self) -> &'static [u8] {
        if self.is_https() { b":443" } else { b":80" }
    }

    /// Returns the part of `url` after its origin, or `None` if `url` has a different origin.
    pub fn path_of<'b>(&self, url: &'b [u8]) -> Option<&'b [u8]> {
        if let Some(path @ [b'/', ..]) = url.strip_prefix(self.text) {
            return Some(path);
        }
        let (scheme, rest) = url.split_at_checked(self.scheme.len())?;
        let rest = rest.strip_prefix(b"://")?;
        let (authority, path) = split_at(rest, find(rest, b'/').unwrap_or(rest.len()));
        (scheme.eq_ignore_ascii_case(self.scheme) && self.has_authority(authority)).then_some(path)
    }
}

/// Splits `authority` into the host and the port. The port includes its colon, and may be empty.
fn split_port(authority: &[u8]) -> (&[u8], &[u8]) {
    match rsplit_once(authority, b':') {
        Some((host, port)) if !port.contains(&b']') => split_at(authority, host.len()),
        _ => (authority, b""),
    }
}

/// Returns true if `text` is `scheme://host[:port]`, with no path.
pub fn is_base_url(text: &[u8]) -> bool {
    Origin::parse(text).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text, texts};

    const UPGRADE: &[(&str, &str)] = &[("Upgrade", "WebSocket")];

    fn origin(text: &str) -> Origin<'_> {
        Origin::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn nothing_but_a_host_and_port_may_follow_the_scheme() {
        assert_eq!(text(origin("https://a_b-c.d:1/").text), "https://a_b-c.d:1");
        for bad in [
            "a",
            "://a",
            "http://",
            "http://a/b",
            "http://a//",
            "http://u@a",
            "http://a;b",
            "http://a\n",
            "http://a%2F",
            "http://é",
        ] {
            assert!(Origin::parse(bad.as_bytes()).is_none(), "{bad}");
        }
    }

    #[test]
    fn the_colons_in_an_ipv6_address_do_not_start_a_port() {
        let hosts =
            ["http://[::1]", "http://[::1]:80", "http://a:80"].map(|url| text(origin(url).host()));
        assert_eq!(hosts, ["[::1]", "[::1]", "a"]);
    }

    #[test]
    fn case_a_trailing_dot_and_the_default_port_are_ignored() {
        let has_authority =
            |authority: &str| origin("https://a.b").has_authority(authority.as_bytes());
        assert_eq!(["A.b", "a.b.", "a.b.:443"].map(has_authority), [true; 3]);
        assert_eq!(["a.b:80", "a.b:4430", "a.b..", "a.bc", ""].map(has_authority), [false; 5]);
    }

    #[test]
    fn a_url_that_only_shares_a_prefix_has_another_origin() {
        let path = |url: &'static str| origin("http://a.b").path_of(url.as_bytes()).map(text);
        assert_eq!(
            ["http://a.b/c", "HTTP://A.B:80/c", "http://a.b"].map(path),
            [Some("/c"), Some("/c"), Some("")]
        );
        assert_eq!(
            ["http://a.b.c/", "http://a.b:81/", "http://a.b@c/", "https://a.b/", "/c"].map(path),
            [None; 5]
        );
    }

    #[test]
    fn only_a_get_with_upgrade_opens_a_websocket() {
        let socket = |method, headers| {
            let request = FakeRequest { method, headers, ..FakeRequest::default() };
            origin("https://a").websocket(&request).map(|origin| text(origin.text).to_owned())
        };
        assert_eq!(socket(None, UPGRADE).as_deref(), Some("wss://a"));
        assert_eq!(socket(Some("POST"), UPGRADE), None);
        assert_eq!(socket(None, &[("Upgrade", "h2c")]), None);
    }

    #[test]
    fn variants_keep_the_host_and_the_port() {
        let request = FakeRequest::default();
        let variants = |url| texts(origin(url).equivalent_forms(&request));
        assert_eq!(
            variants("https://A"),
            ["https://a", "https://a:443", "https://a.", "https://a.:443"]
        );
        assert_eq!(variants("https://a:80"), ["https://a.:80"]);
        assert_eq!(variants("http://192.0.2.1"), ["http://192.0.2.1:80"]);
        assert_eq!(variants("http://[::a]:80"), ["http://[::a]"]);
    }

    #[test]
    fn the_maximum_number_of_variants_fits() {
        let request = FakeRequest { headers: UPGRADE, ..FakeRequest::default() };
        let variants = texts(origin("http://A").equivalent_forms(&request));
        assert_eq!((variants.len(), variants[0]), (9, "ws://A"));
    }
}
