//! Normalizes a URL as RFC 3986 does in sections 6.2.2 and 6.2.3.

use percent_encoding::percent_encode_byte;

use crate::algorithms::prelude::*;
use crate::wire::bytes::{Buffer, ByteSet, concat, lower_case, split_at};
use crate::wire::encoding::{escaped_byte, is_unreserved};
use crate::wire::origin::Origin;
use crate::wire::url::merge_slashes;

/// Printable ASCII without the space and `%`.
static UNCHANGED: ByteSet = ByteSet::alphanumeric_and(br##"!"#$&'()*+,-./:;<=>?@[\]^_`{|}~"##);

/// The path and the query of a URL without its token. Both are printable ASCII.
#[derive(Clone, Copy)]
pub struct NormalizedUrl<'a> {
    request: &'a dyn Request,
    pub path: &'a [u8],
    /// The path with `%2F` decoded and slashes merged, if that changes it. nginx finds the file by
    /// this path, so a pattern must match it too.
    pub resolved_path: Option<&'a [u8]>,
    pub query: &'a [u8],
}

/// A scheme and a host in lower case.
pub struct NormalizedOrigin<'a> {
    pub scheme: &'a [u8],
    pub host: &'a [u8],
    /// The port, which is empty if it is the scheme's default.
    pub port: &'a [u8],
}

impl<'a> NormalizedUrl<'a> {
    pub fn of(view: &View<'a>) -> Self {
        Self::new(view.request, view.url.path, view.params.rest)
    }

    pub fn new(request: &'a dyn Request, path: &'a [u8], query: &'a [u8]) -> Self {
        let normalized = normalize(request, path, is_unreserved);
        let resolved = normalize(request, path, |byte| is_unreserved(byte) || byte == b'/');
        let resolved = merge_slashes(request, resolved);
        Self {
            request,
            path: normalized,
            resolved_path: (resolved.len() != normalized.len()).then_some(resolved),
            query: normalize(request, query, is_unreserved),
        }
    }

    pub fn origin(&self) -> CheckResult<NormalizedOrigin<'a>> {
        let origin = Origin::parse(self.request.base_url()).ok_or(Reason::InvalidBaseUrl)?;
        Ok(NormalizedOrigin {
            scheme: lower_case(self.request, origin.scheme),
            host: origin.lower_case_host(self.request),
            port: split_at(origin.host_and_port(origin.authority).1, 1).1,
        })
    }

    /// Returns the origin followed by `path`.
    pub fn absolute(&self, path: &[u8]) -> CheckResult<&'a [u8]> {
        let NormalizedOrigin { scheme, host, port } = self.origin()?;
        let colon: &[u8] = if port.is_empty() { b"" } else { b":" };
        Ok(concat(self.request, &[scheme, b"://", host, colon, port, path]))
    }
}

/// Decodes the escapes of the bytes that `is_decoded` selects, and writes the others in upper case.
/// A byte that no URL may contain is encoded, and so is a `%` that starts no escape.
fn normalize<'a>(
    request: &'a dyn Request,
    mut text: &'a [u8],
    is_decoded: impl Fn(u8) -> bool,
) -> &'a [u8] {
    if UNCHANGED.contains_all(text) {
        return text;
    }
    let mut normalized = Buffer::new(request, 3 * text.len());
    while let [first, ..] = *text {
        let (byte, is_literal, len) = match escaped_byte(text) {
            Some(byte) => (byte, is_decoded(byte), 3),
            None => (first, UNCHANGED.contains(first), 1),
        };
        match is_literal {
            true => normalized.push(&[byte]),
            false => normalized.push(percent_encode_byte(byte).as_bytes()),
        }
        text = split_at(text, len).1;
    }
    normalized.finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text};

    #[test]
    fn only_unreserved_escapes_are_decoded() {
        let request = FakeRequest::default();
        let url = NormalizedUrl::new(&request, b"/%7e%41%3b;%c3\xa9", b"a=%%341&b=%2f");
        assert_eq!(text(url.path), "/~A%3B;%C3%A9");
        assert_eq!(text(url.query), "a=%2541&b=%2F");
        assert_eq!(url.resolved_path, None);
    }

    #[test]
    fn slashes_are_resolved_as_nginx_does() {
        let request = FakeRequest::default();
        let url = NormalizedUrl::new(&request, b"//a%2f/b%252F", b"");
        assert_eq!(url.resolved_path.map(text), Some("/a/b%252F"));
    }

    #[test]
    fn the_origin_loses_its_capitals_and_its_default_port() {
        for (base_url, expected) in
            [("HTTPS://A.b.:443", "https://a.b/"), ("http://[::1]:443", "http://[::1]:443/")]
        {
            let request = FakeRequest { base_url, ..FakeRequest::default() };
            assert_eq!(
                text(NormalizedUrl::new(&request, b"/", b"").absolute(b"/").unwrap()),
                expected
            );
        }
    }
}
