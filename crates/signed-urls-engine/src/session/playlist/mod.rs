//! Rewrites a playlist, so that each URL in it has a grant of its own.
//!
//! `hls` and `dash` find the URLs, `reference` resolves them, and `granting` signs them.

mod budget;
mod dash;
mod granting;
mod hls;
mod reference;
#[cfg(test)]
mod testing;

use std::collections::BTreeMap;
use std::fmt;

use self::granting::Granter;
use crate::crypto::signature::Mac;

/// The maximum size of a playlist that can be rewritten, in bytes.
pub const MAX_PLAYLIST_SIZE: usize = 16 << 20;

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// The key and the session data that are needed to issue grants for the URLs in a playlist.
#[derive(Clone, Copy)]
pub struct GrantIssuer<'a> {
    pub(super) key: &'a Mac,
    pub(super) rule_id: &'a str,
    /// The session's grant header, serialized.
    pub(super) terms: &'a [u8],
    pub(super) host: &'a [u8],
    /// The playlist's decoded path, as its rule matched it. Relative URLs are resolved against it.
    pub playlist_path: &'a [u8],
}

/// A playlist to which grants have been added.
pub struct Rewritten {
    /// The complete rewritten playlist.
    pub bytes: Vec<u8>,
    /// Messages that say why some URLs got no grant, although they may need one. They are safe to
    /// log.
    pub notes: Vec<String>,
}

/// Omits the playlist's bytes, because they contain grants.
impl fmt::Debug for Rewritten {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rewritten").field("len", &self.bytes.len()).finish_non_exhaustive()
    }
}

/// Why a body is not rewritten.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotRewritten {
    /// The body is neither HLS nor well-formed DASH, and can be sent unchanged.
    NotAPlaylist,
    /// Rewriting the body would take too much memory or time.
    TooLarge,
}

/// The reason why a URL that may be on the playlist's host gets no grant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SkipReason {
    OtherRule,
    ImportedVariable,
    FragmentInVariable,
    UnknownEntity,
    UnknownTemplate,
    Malformed,
    HasGrant,
    TooLong,
    TooManyExpansions,
}

/// For each reason, the number of URLs that were skipped and the path of the first one.
#[derive(Default)]
struct SkippedUrls(BTreeMap<SkipReason, (usize, String)>);

impl GrantIssuer<'_> {
    /// Adds a grant to each URL in `body` that needs one. `is_under_rule` returns true if a decoded
    /// path falls under the same rule as the playlist.
    pub fn rewrite(
        &self,
        body: &[u8],
        is_under_rule: &dyn Fn(&[u8]) -> bool,
    ) -> Result<Rewritten, NotRewritten> {
        if body.len() > MAX_PLAYLIST_SIZE {
            return Err(NotRewritten::TooLarge);
        }
        let text = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
        let mut output = Output { original: text, copied: 0, bytes: Vec::new() };
        output.bytes.extend(body.strip_suffix(text).unwrap_or_default());
        let mut granter = Granter::new(self, is_under_rule).ok_or(NotRewritten::NotAPlaylist)?;
        match text.trim_ascii_start() {
            start if start.starts_with(b"#EXTM3U") => hls::rewrite(&mut granter, &mut output)?,
            [b'<', ..] => dash::rewrite(&mut granter, &mut output)?,
            _ => return Err(NotRewritten::NotAPlaylist),
        }
        output.copy_to(text.len());
        Ok(Rewritten { bytes: output.bytes, notes: granter.skipped.into_notes() })
    }
}

/// The rewritten playlist. Edits must be made in the order of their offsets in the original.
struct Output<'o> {
    original: &'o [u8],
    /// The number of bytes of the original that have been copied or skipped.
    copied: usize,
    bytes: Vec<u8>,
}

impl Output<'_> {
    /// Appends the parameter with `grant` to the URL that ends at the offset `url_end`. `separator`
    /// is `?`, `&` or `&amp;`.
    fn add_grant(&mut self, url_end: usize, separator: &str, grant: &str) {
        self.copy_to(url_end);
        for part in [separator, super::subject::PARAMETER, "=", grant] {
            self.bytes.extend(part.as_bytes());
        }
    }

    fn remove(&mut self, start: usize, end: usize) {
        self.copy_to(start);
        self.copied = self.copied.max(end);
    }

    fn copy_to(&mut self, end: usize) {
        self.bytes.extend(self.original.get(self.copied..end).unwrap_or_default());
        self.copied = self.copied.max(end);
    }
}

impl SkippedUrls {
    /// Records a skipped URL. Its query is omitted, because it may contain another service's token.
    fn add(&mut self, reason: SkipReason, url: &[u8]) {
        let path = || {
            let path = url.iter().take_while(|&&byte| byte != b'?').take(200);
            path.flat_map(|byte| byte.escape_ascii())
        };
        self.0.entry(reason).or_insert_with(|| (0, path().map(char::from).collect())).0 += 1;
    }

    fn into_notes(self) -> Vec<String> {
        let note = |(reason, (count, first)): (SkipReason, (usize, String))| match count - 1 {
            0 => format!("no grant for \"{first}\": {reason}"),
            more => format!("no grant for \"{first}\" and {more} more: {reason}"),
        };
        self.0.into_iter().map(note).collect()
    }
}

impl fmt::Display for SkipReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OtherRule => "it falls under another rule",
            Self::ImportedVariable => "it uses a variable from IMPORT or QUERYPARAM",
            Self::FragmentInVariable => "one of its variables holds a #",
            Self::UnknownEntity => "it uses an entity that XML itself does not define",
            Self::UnknownTemplate => "its template cannot be worked out for a Representation",
            Self::Malformed => "it has a control character, a broken % escape or a hidden ..",
            Self::HasGrant => "it has a su-grant parameter already",
            Self::TooLong => "it has over 8192 bytes or 64 parameters",
            Self::TooManyExpansions => "its template stands for more than 255 URLs",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::testing::{rewrite, try_rewrite};
    use super::*;

    #[test]
    fn only_hls_and_well_formed_dash_are_playlists() {
        for body in [
            "",
            "1.ts\n#EXTM3U",
            "WEBVTT\n\n/v/a/1.ts",
            "<!-- MPD -->",
            "<html><MPD><Location>a</Location></MPD></html>",
            "<MPD><Location>a</Location>",
            "<MPD><Location>a</Period></MPD>",
        ] {
            assert_eq!(
                try_rewrite(body.as_bytes()).err(),
                Some(NotRewritten::NotAPlaylist),
                "{body}"
            );
        }
    }

    #[test]
    fn the_max_playlist_size_is_16_mib() {
        let mut body = b"#EXTM3U".to_vec();
        body.resize(16 << 20, b' ');
        assert!(try_rewrite(&body).unwrap().bytes == body);
        body.push(b' ');
        assert_eq!(try_rewrite(&body).err(), Some(NotRewritten::TooLarge));
    }

    #[test]
    fn a_hundred_thousand_long_urls_fit_the_work_budget() {
        let url = "a".repeat(120);
        let list = format!("<SegmentURL media='{url}'/>\n").repeat(100_000);
        let inheritors = "<Representation/>".repeat(50);
        let period = "<Period><AdaptationSet><Representation><BaseURL>a</BaseURL></Representation>\
                      </AdaptationSet></Period>";
        for (body, count) in [
            (format!("#EXTM3U\n{}", format!("{url}\n").repeat(100_000)), 100_000),
            (
                format!(
                    "<MPD><Period>{list}<AdaptationSet>{inheritors}</AdaptationSet></Period></MPD>"
                ),
                100_000,
            ),
            (format!("<MPD>{}</MPD>", period.repeat(40_000)), 40_000),
        ] {
            assert_eq!(memchr::memmem::find_iter(&rewrite(&body).bytes, "su-grant").count(), count);
        }
    }
}
