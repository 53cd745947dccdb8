//! Keeps the token in the redirect with which a server adds a trailing `/` to a directory's URL.

use super::bytes::concat;
use super::request::Request;
use super::url::Url;

/// Returns the client's original target, including its token, with a `/` added to the path. Returns
/// `None` unless `location` only adds a `/` to the path of `clean`, which is the client's target
/// with the token removed.
pub fn keep_token_in_directory_redirect<'a>(
    request: &'a dyn Request,
    clean: &'a [u8],
    location: &'a [u8],
) -> Option<&'a [u8]> {
    let [(sent, None), (clean, None), (redirect, None)] =
        [request.target(), clean, location].map(|target| Url::parse(request, target))
    else {
        return None;
    };
    // A browser treats a `Location` that starts with `//` or `/\` as a URL on another host.
    let is_same_host = !matches!(sent.path, [b'/', b'/' | b'\\', ..]);
    let question_mark: &[u8] = if sent.query.is_empty() { b"" } else { b"?" };
    (is_same_host && redirect.served.strip_suffix(b"/") == Some(clean.served))
        .then(|| concat(request, &[sent.path, b"/", question_mark, sent.query]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text};

    fn redirect(sent: &'static str, clean: &str, location: &str) -> Option<String> {
        let request = FakeRequest::get(sent);
        keep_token_in_directory_redirect(&request, clean.as_bytes(), location.as_bytes())
            .map(|redirect| text(redirect).into())
    }

    #[test]
    fn the_slash_is_added_to_the_target_as_sent() {
        assert_eq!(redirect("/%61?x&t=1", "/%61?x", "/a/?x").unwrap(), "/%61/?x&t=1");
        assert_eq!(redirect("/token/a", "/a", "/a/").unwrap(), "/token/a/");
    }

    #[test]
    fn no_other_redirect_gets_the_token() {
        for location in ["/a", "/b/", "/a/b/", "https://example.com/a/", "/b/../a/"] {
            assert_eq!(redirect("/a?t=1", "/a", location), None, "{location}");
        }
    }

    #[test]
    fn a_target_that_a_browser_would_take_for_a_host_is_not_echoed() {
        assert_eq!(redirect("//a?t=1", "//a", "/a/"), None);
        assert_eq!(redirect("/\\a?t=1", "/\\a", "/%5Ca/"), None);
    }
}
