//! Parses a bucket's `url`, and maps a request's path to an object below it.

use std::net::Ipv4Addr;

use crate::sigv4::encode_path;
use crate::wire::arena::{Arena, HeapArena};
use crate::wire::bytes::{concat, split};
use crate::wire::encoding::percent_decode;
use crate::wire::origin::Origin;
use crate::wire::url::{has_dot_segment, split_origin};

/// The host of a bucket, and the path that all of its objects start with.
pub struct Address {
    /// The host in lower case, with its port unless that is the scheme's default.
    pub host: Box<[u8]>,
    /// The path of the bucket's `url`, percent-encoded and without a final `/`. Each object's path is
    /// appended to it. It is empty if the host alone names the bucket.
    prefix: Box<[u8]>,
    /// True if the URL seems to name a whole store. The first segment of a request's path is then
    /// the name of a bucket.
    pub is_whole_store: bool,
}

impl Address {
    /// Parses a URL. The error does not quote it, because it may contain a password.
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        const INVALID: &str = "must be http:// or https://, a host, and an optional port and path";
        let (origin, path) = split_origin(url.as_bytes()).ok_or(INVALID)?;
        let origin = origin.to_ascii_lowercase();
        let origin = Origin::parse(&origin).ok_or(INVALID)?;
        if !matches!(origin.scheme, b"http" | b"https") || origin.host().is_empty() {
            return Err(INVALID);
        }
        if path.iter().any(|byte| b"?#".contains(byte)) {
            return Err("must have no query and no fragment");
        }
        let arena = HeapArena::default();
        let prefix = percent_decode(&arena, path.strip_suffix(b"/").unwrap_or(path));
        if !prefix.is_empty() && !names_object(prefix) {
            return Err("its path must have no . or .. segment, no backslash and no // at its end");
        }
        Ok(Self {
            host: origin.without_default_port(origin.authority).into(),
            prefix: encode_path(&arena, prefix).into(),
            is_whole_store: prefix.is_empty() && is_store_host(origin.host()),
        })
    }

    /// Returns the prefix followed by the decoded `path`, encoded as S3 signs it.
    pub fn object_path<'a>(&self, arena: &'a (impl Arena + ?Sized), path: &'a [u8]) -> &'a [u8] {
        let encoded = encode_path(arena, path);
        if self.prefix.is_empty() { encoded } else { concat(arena, &[&self.prefix, encoded]) }
    }

    /// Returns true if the decoded `path` seems to be that of a bucket, which a PUT would create and a
    /// DELETE would delete. This is a guess from the host's name, so reads do not depend on it: a
    /// listing is recognized by its response.
    pub fn seems_to_name_bucket(&self, path: &[u8]) -> bool {
        self.is_whole_store && has_one_segment(path)
    }
}

/// Returns true if `path` has at most one segment that is not empty.
pub fn has_one_segment(path: &[u8]) -> bool {
    split(path, b'/').filter(|segment| !segment.is_empty()).count() <= 1
}

/// Returns true if `path` is absolute, is not that of a directory, and has nothing that a store may
/// resolve to another path. Stores that keep objects as files may read a backslash as a slash, which
/// would take a request past the rule for a directory.
pub fn names_object(path: &[u8]) -> bool {
    path.starts_with(b"/")
        && !path.ends_with(b"/")
        && !has_dot_segment(path)
        && !path.contains(&b'\\')
}

/// Returns true if `host` has no label that could be the name of a bucket.
fn is_store_host(host: &[u8]) -> bool {
    let host = str::from_utf8(host).unwrap_or_default();
    let Some((first, rest)) = host.split_once('.') else { return true };
    let is_s3 =
        |label: &str| label == "s3" || label.starts_with("s3-") && host.ends_with(".amazonaws.com");
    host.starts_with('[')
        || host.parse::<Ipv4Addr>().is_ok()
        || is_s3(first) && !rest.split('.').any(is_s3)
        || host == "storage.googleapis.com"
        || rest == "r2.cloudflarestorage.com"
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::text;

    fn object_url(url: &str, path: &str) -> String {
        let (address, arena) = (Address::parse(url).unwrap(), HeapArena::default());
        format!("{}{}", text(&address.host), text(address.object_path(&arena, path.as_bytes())))
    }

    #[test]
    fn the_host_is_in_lower_case_and_has_no_default_port() {
        assert_eq!(object_url("HTTPS://Media.Example.com:443/", "/a"), "media.example.com/a");
        assert_eq!(object_url("http://[::1]:9000/media", "/a"), "[::1]:9000/media/a");
    }

    #[test]
    fn the_prefix_and_the_path_are_each_encoded_once() {
        assert_eq!(object_url("http://h/b/x%20y+z/", "/a"), "h/b/x%20y%2Bz/a");
        assert_eq!(
            object_url("http://h/b", "/ +%2e?#é//\r\n"),
            "h/b/%20%2B%252e%3F%23%C3%A9//%0D%0A"
        );
    }

    #[test]
    fn a_url_has_only_a_scheme_a_host_and_a_plain_path() {
        for url in [
            "h/b",
            "s3://b",
            "https://",
            "https://:1/b",
            "https://id:secret@h/b",
            "https://h/b?acl",
            "https://h/b#c",
            "https://h/b/%2e%2e",
            "https://h//",
        ] {
            assert!(Address::parse(url).is_err(), "{url}");
        }
    }

    #[test]
    fn a_directory_or_a_path_that_a_store_may_resolve_is_no_object() {
        for path in ["", "a", "?acl", "/", "/a/", "/.", "/..", "/a/../b", "/a/./b", "/a\\b"] {
            assert!(!names_object(path.as_bytes()), "{path}");
        }
        for path in ["/a", "/a//b", "/.a", "/a..", "/%2e%2e/a"] {
            assert!(names_object(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn under_the_url_of_a_whole_store_the_path_of_a_bucket_is_no_object() {
        let names_object = |host: &str, path: &str| {
            !Address::parse(&format!("https://{host}"))
                .unwrap()
                .seems_to_name_bucket(path.as_bytes())
        };
        for host in [
            "127.0.0.1:9000",
            "[::1]",
            "minio:9000",
            "s3.eu-west-1.amazonaws.com",
            "storage.googleapis.com",
            "account.r2.cloudflarestorage.com",
        ] {
            assert!(!names_object(host, "/media"), "{host}");
            assert!(!names_object(host, "//media"), "{host}");
            assert!(names_object(host, "/media/a"), "{host}");
        }
        for host in
            ["media.s3.amazonaws.com", "s3-media.s3.amazonaws.com", "s3-a.storage.googleapis.com"]
        {
            assert!(names_object(host, "/a"), "{host}");
        }
    }
}
