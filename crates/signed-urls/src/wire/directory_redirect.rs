//! The redirect by which a server adds a directory's last `/`.

use super::bytes::concat;
use super::request::Request;
use super::url::Url;

/// If `location` only adds a `/` to the path of `clean`, the client's target without its token:
/// the same redirect for the target as it was sent.
pub fn keep_token_in_directory_redirect<'a>(
    request: &'a dyn Request,
    clean: &'a [u8],
    location: &'a [u8],
) -> Option<&'a [u8]> {
    let [(sent, None), (clean, None), (to, None)] =
        [request.target(), clean, location].map(|target| Url::parse(request, target))
    else {
        return None;
    };
    // A browser would take either start for another host.
    let stays_here = !matches!(sent.path, [b'/', b'/' | b'\\', ..]);
    let mark: &[u8] = if sent.query.is_empty() { b"" } else { b"?" };
    (stays_here && to.served.strip_suffix(b"/") == Some(clean.served))
        .then(|| concat(request, &[sent.path, b"/", mark, sent.query]))
}
