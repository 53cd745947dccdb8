//! Decides which parts of a client's request reach a bucket, and which parts of the bucket's
//! response reach the client.

use memchr::memmem;

use super::address::has_one_segment;
use crate::wire::bytes::{split_at, split_once};

/// The request headers that any request keeps. The server replaces `Host` with the bucket's.
const KEPT_HEADERS: [&str; 7] = [
    "Host",
    "Range",
    "If-Range",
    "If-Match",
    "If-None-Match",
    "If-Modified-Since",
    "If-Unmodified-Since",
];
/// The further headers that an upload keeps.
const UPLOAD_HEADERS: [&str; 3] = ["Content-Length", "Content-Type", "Content-MD5"];

/// The prefixes of the response headers in which stores describe themselves and an object's
/// metadata.
const STORE_PREFIXES: [&str; 7] =
    ["x-amz-", "x-goog-", "x-guploader-", "x-minio-", "x-rgw-", "x-seaweed", "seaweed-"];
/// The response headers that are about the store's host, and that a browser would apply to ours.
const HOST_HEADERS: [&str; 4] = ["Strict-Transport-Security", "Alt-Svc", "NEL", "Report-To"];

/// Returns true if a client's header may be sent to a bucket. The permitted headers are listed, and
/// not the forbidden ones, because each store has its own that change what a request does, such as
/// `x-amz-copy-source` and `x-minio-extract`.
pub fn is_forwarded_header(name: &[u8], is_upload: bool) -> bool {
    let is_in = |list: &[&str]| list.iter().any(|kept| name.eq_ignore_ascii_case(kept.as_bytes()));
    is_in(&KEPT_HEADERS) || is_upload && is_in(&UPLOAD_HEADERS)
}

/// Returns true for a response header that the client must not see.
pub fn is_store_header(name: &[u8]) -> bool {
    let has_prefix =
        |prefix: &&str| split_at(name, prefix.len()).0.eq_ignore_ascii_case(prefix.as_bytes());
    STORE_PREFIXES.iter().any(has_prefix)
        || HOST_HEADERS.iter().any(|header| name.eq_ignore_ascii_case(header.as_bytes()))
}

/// The parts of a store's response that tell an object from a listing.
pub struct ResponseHead<'a> {
    /// The HTTP status.
    pub status: usize,
    /// True if the response has an `ETag`.
    pub has_etag: bool,
    /// The value of `Content-Type`, if there is one.
    pub content_type: Option<&'a [u8]>,
}

/// Returns true if the response to a read of `path` describes a bucket and not an object. If `url`
/// names a whole store, a path of one segment lists a bucket. A listing is XML, and unlike an object
/// it has no `ETag`.
pub fn is_listing(method: &[u8], path: &[u8], response: &ResponseHead) -> bool {
    let is_xml = |value: &[u8]| value.windows(4).any(|part| part.eq_ignore_ascii_case(b"/xml"));
    !response.has_etag
        && (200..300).contains(&response.status)
        && matches!(method, b"GET" | b"HEAD")
        && has_one_segment(path)
        && response.content_type.is_none_or(is_xml)
}

/// Returns the status of the server's own error page that replaces a bucket's response, or `None`
/// if the response is sent. S3's errors quote the signed request, with its session token.
pub fn replacement_status(status: usize) -> Option<u16> {
    match status {
        ..300 | 304 => None,
        400 | 403..=405 | 409..=416 | 429 | 500..=504 => status.try_into().ok(),
        // A client cannot follow a bucket's redirect or log in to it, and nginx gives some other
        // codes a meaning of its own.
        _ => Some(502),
    }
}

/// Returns true if a bucket's error status is the ordinary result of what the client asked for, and
/// so is not logged.
pub fn is_client_error(status: usize) -> bool {
    matches!(status, 404 | 412 | 416)
}

/// Returns the `Code` in the start of an error's body, such as `SignatureDoesNotMatch`. It is the
/// only part of the body that is safe to log.
pub fn error_code(body: &[u8]) -> Option<&str> {
    const TAG: &[u8] = b"<Code>";
    let (code, _) = split_once(body.get(memmem::find(body, TAG)? + TAG.len()..)?, b'<')?;
    let is_word = (1..=48).contains(&code.len()) && code.iter().all(u8::is_ascii_alphanumeric);
    str::from_utf8(code).ok().filter(|_| is_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ranges_and_conditions_and_the_description_of_an_upload_are_forwarded() {
        for name in ["x-amz-acl", "X-Goog-Acl", "Authorization", "Cookie", "X-Minio-Extract"] {
            assert!(!is_forwarded_header(name.as_bytes(), true), "{name}");
        }
        assert!(is_forwarded_header(b"range", false));
        assert!(is_forwarded_header(b"content-type", true));
        assert!(!is_forwarded_header(b"content-type", false));
    }

    #[test]
    fn the_headers_of_a_store_are_recognized_in_any_case() {
        assert!(is_store_header(b"X-Amz-Meta-Owner"));
        assert!(!is_store_header(b"ETag"));
    }

    #[test]
    fn a_listing_is_xml_with_no_etag_for_a_path_of_one_segment() {
        let head = ResponseHead { status: 200, has_etag: false, content_type: Some(b"text/xml") };
        assert!(is_listing(b"GET", b"//media", &head));
        assert!(is_listing(b"HEAD", b"/media", &ResponseHead { content_type: None, ..head }));
        assert!(!is_listing(b"GET", b"/media/a", &head));
        assert!(!is_listing(b"DELETE", b"/a", &head));
        assert!(!is_listing(b"GET", b"/a", &ResponseHead { has_etag: true, ..head }));
        assert!(!is_listing(b"GET", b"/a", &ResponseHead { content_type: Some(b"a/b"), ..head }));
    }

    #[test]
    fn every_redirect_and_error_is_replaced() {
        assert_eq!([200, 206, 304].map(replacement_status), [None; 3]);
        assert_eq!([403, 404, 503].map(replacement_status), [403, 404, 503].map(Some));
        assert_eq!([301, 307, 401, 408, 444, 999].map(replacement_status), [Some(502); 6]);
    }

    #[test]
    fn an_error_code_is_one_short_word() {
        assert_eq!(error_code(b"<Error><Code>ExpiredToken</Code><Token-0>a"), Some("ExpiredToken"));
        assert_eq!(error_code(b"<Code>a/b+c=</Code>"), None);
        assert_eq!(error_code(b"<Code>Expired"), None);
    }
}
