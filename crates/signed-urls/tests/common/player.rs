//! A model of how a player reads a rewritten playlist, written independently of the code under
//! test. The playlist property tests and the playlist fuzz target share it.

#![allow(dead_code, reason = "each uses its own part")]
#![allow(clippy::indexing_slicing, clippy::string_slice, clippy::unwrap_used, reason = "a test")]

use std::sync::LazyLock;

use signed_urls_engine::{Policy, Status};

use crate::common::*;

pub const PLAYLIST_PATH: &str = "/v/a/main.m3u8";

/// A policy in which a separate rule for `/v/x/` takes precedence over the rule for `/v/`. All
/// rules have the same keys.
static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    policy(
        "default: &all { algorithm: cloudflare, secret: a,
  session: { secret: b, carrier: playlist, entries: [m3u8, vtt] } }
exceptions: [{ <<: *all, path: /v/x/ }, { <<: *all, path: /v/ }]",
    )
});

/// Rewrites `body` as the response to a valid link to [`PLAYLIST_PATH`].
pub fn rewrite(body: &[u8]) -> Option<Vec<u8>> {
    let request = request_for(&sign(&POLICY, "cloudflare", PLAYLIST_PATH));
    Some(POLICY.rewrite_playlist(&POLICY.judge(&request, NOW), body).ok()?.bytes)
}

/// A format other than HLS and DASH that is rewritten.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Document {
    AssetList,
    SteeringManifest,
    Storyboard,
}

/// For each [`Document`] in order, a target in `/v/a/` whose response is rewritten as that format.
static DOCUMENT_TARGETS: LazyLock<[String; 3]> = LazyLock::new(|| {
    let granted = |tag: &str| {
        let playlist = rewrite(format!("#EXTM3U\n#EXT-X-{tag}=list").as_bytes()).unwrap();
        format!("/v/a/list?su-grant={}", strip_grants(&playlist).1[0].grant)
    };
    let link = sign(&POLICY, "cloudflare", "/v/a/thumbnails.vtt");
    [
        granted("DATERANGE:X-ASSET-LIST"),
        granted("CONTENT-STEERING:SERVER-URI"),
        link.url().strip_prefix(BASE).unwrap().into(),
    ]
});

/// Requests `target` with `grant`. Returns None if the request is refused, and otherwise whether
/// its response is rewritten as a playlist.
pub fn request_with_grant(target: &str, grant: &str) -> Option<bool> {
    let separator = if target.contains('?') { '&' } else { '?' };
    let request = request(format!("{target}{separator}su-grant={grant}"), None);
    let verdict = POLICY.judge(&request, NOW);
    (verdict.status() == Status::Valid).then(|| verdict.is_playlist())
}

/// A grant that rewriting inserted, with the separator before it.
pub struct InsertedGrant {
    /// The offset in the original playlist at which the grant was inserted.
    pub offset: usize,
    pub separator: &'static str,
    pub grant: String,
}

/// Returns `rewritten` without its grants, and the grants that were removed.
pub fn strip_grants(mut rewritten: &[u8]) -> (Vec<u8>, Vec<InsertedGrant>) {
    let (mut original, mut inserted) = (Vec::new(), Vec::new());
    while let Some((&first, after_first)) = rewritten.split_first() {
        let after = |separator: &str| {
            rewritten.strip_prefix(separator.as_bytes())?.strip_prefix(b"su-grant=")
        };
        let found = ["?", "&", "&amp;"]
            .into_iter()
            .find_map(|separator| Some((separator, after(separator)?)));
        rewritten = if let Some((separator, rest)) = found {
            let is_in_grant = |b: &&u8| b.is_ascii_alphanumeric() || b"-_".contains(b);
            let grant: String = rest.iter().take_while(is_in_grant).map(|&b| b as char).collect();
            let rest = &rest[grant.len()..];
            inserted.push(InsertedGrant { offset: original.len(), separator, grant });
            rest
        } else {
            original.push(first);
            after_first
        };
    }
    (original, inserted)
}

/// Resolves `url` as a browser would, and returns the request target if it is on the test host.
/// `base` is the target to resolve against, or None if the base is on another host.
pub fn resolve(base: Option<&str>, url: &str) -> Option<String> {
    let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    let path = path.replace('\\', "/");
    let is_in_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    let (ports, path): (&[&str], &str) = match path.split_once(':') {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (&[":80"], rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (&[":443"], rest),
        Some((scheme, _))
            if scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.chars().all(is_in_scheme) =>
        {
            return None;
        }
        _ => (&[":80", ":443"], &path),
    };
    let absolute_path = if let Some(rest) = path.strip_prefix("//") {
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        let host = ports.iter().find_map(|port| host.strip_suffix(port)).unwrap_or(host);
        let host = host.strip_suffix('.').unwrap_or(host);
        host.eq_ignore_ascii_case("cdn.example.com").then(|| format!("/{path}"))?
    } else {
        let base = base.filter(|_| ports.len() == 2)?.split('?').next().unwrap();
        match path.bytes().next() {
            None => base.into(),
            Some(b'/') => path.into(),
            Some(_) => format!("{}/{path}", base.rsplit_once('/').unwrap().0),
        }
    };
    let (mut segments, mut is_directory) = (Vec::new(), false);
    for segment in absolute_path.split('/').skip(1) {
        let dots = segment.to_ascii_lowercase().replace("%2e", ".");
        is_directory = dots == "." || dots == "..";
        if !is_directory {
            segments.push(segment);
        } else if dots == ".." {
            segments.pop();
        }
    }
    segments.extend(is_directory.then_some(""));
    Some(format!("/{}{query}", segments.join("/")))
}

/// Checks the invariants of rewriting for arbitrary input: it only inserts grants or removes a
/// `PatchLocation`, and the grant on an HLS URI line is valid for that URL but not for a different
/// one.
pub fn check_rewrite_invariants(body: &[u8]) {
    let Some(rewritten) = rewrite(body) else { return };
    let contains = |text: &str| body.windows(text.len()).any(|window| window == text.as_bytes());
    if contains("su-grant") {
        return check_marked_grant_is_removed(body, &rewritten);
    }
    let (stripped, inserted) = strip_grants(&rewritten);
    if contains("PatchLocation") {
        let mut bytes = body.iter();
        return assert!(stripped.iter().all(|kept| bytes.any(|byte| byte == kept)));
    }
    assert_eq!(stripped.escape_ascii().to_string(), body.escape_ascii().to_string());

    let is_plain_hls = body.starts_with(b"#EXTM3U") && !contains("#EXT-X-DEFINE");
    for InsertedGrant { offset, grant, .. } in inserted.iter().filter(|_| is_plain_hls) {
        let line = body[..*offset].rsplit(|b| b"\r\n".contains(b)).next().unwrap();
        let Ok(url) = str::from_utf8(line.trim_ascii_start()) else { continue };
        if !url.starts_with('#') {
            let target = resolve(Some(PLAYLIST_PATH), url).unwrap();
            assert!(request_with_grant(&target, grant).is_some(), "{url}");
            assert_eq!(request_with_grant(&format!("/v{target}"), grant), None, "{url}");
        }
    }
}

/// Checks that the grant `OLD` does not remain where it is plainly a URL's whole query.
fn check_marked_grant_is_removed(body: &[u8], rewritten: &[u8]) {
    let count = |text: &[u8], part: &[u8]| text.windows(part.len()).filter(|w| *w == part).count();
    if count(body, b"su-grant") == 1 && count(body, b"?su-grant=OLD\"") == 1 {
        assert_eq!(count(rewritten, b"su-grant=OLD\""), 0);
    }
}

/// Checks the invariants of rewriting arbitrary input as `document`: it only inserts grants, each
/// grant is at the end of a URL that a player would fetch, and it is valid for that URL alone.
/// Returns the number of grants.
pub fn check_document_invariants(document: Document, body: &[u8]) -> usize {
    let target = DOCUMENT_TARGETS[document as usize].as_str();
    let request = request(target, None);
    let verdict = POLICY.judge(&request, NOW);
    assert!(verdict.is_playlist());
    let Ok(rewritten) = POLICY.rewrite_playlist(&verdict, body) else { return 0 };
    if body.windows(8).any(|window| window == b"su-grant") {
        check_marked_grant_is_removed(body, &rewritten.bytes);
        return 0;
    }
    let (stripped, inserted) = strip_grants(&rewritten.bytes);
    assert_eq!(stripped.escape_ascii().to_string(), body.escape_ascii().to_string());

    for InsertedGrant { offset, grant, .. } in &inserted {
        let before = &body[..*offset];
        let url = if document == Document::Storyboard {
            let line = before.rsplit(|b| b"\r\n".contains(b)).next().unwrap();
            let Ok(url) = str::from_utf8(line.trim_ascii_start()) else { continue };
            url.to_owned()
        } else {
            last_json_string(before)
        };
        assert!(!url.contains('#'), "{url}");
        let target = resolve(Some(target), &url).unwrap();
        let is_rewritten = document != Document::Storyboard;
        assert_eq!(request_with_grant(&target, grant), Some(is_rewritten), "{url}");
        assert_eq!(request_with_grant(&format!("/v{target}"), grant), None, "{url}");
    }
    inserted.len()
}

/// Returns the value of the string in which the start of a JSON document, `json`, ends.
fn last_json_string(json: &[u8]) -> String {
    let (mut start, mut bytes) = (None, json.iter().enumerate());
    while let Some((index, byte)) = bytes.next() {
        match byte {
            b'"' => start = start.xor(Some(index + 1)),
            b'\\' => drop(bytes.next()),
            _ => {}
        }
    }
    serde_json::from_slice(&[b"\"", json[start.unwrap()..].trim_ascii_start(), b"\""].concat())
        .unwrap()
}
