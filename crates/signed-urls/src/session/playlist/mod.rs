//! Rewrites a playlist, so that each URL in it has a grant of its own.
//!
//! `hls` and `dash` find the URLs, `reference` says where each leads, and `granting` signs them.

mod dash;
mod granting;
mod hls;
mod reference;
mod xml;

use std::collections::BTreeMap;
use std::fmt;

use self::granting::Granter;
use crate::crypto::signature::Mac;

/// The most bytes of a playlist that are rewritten.
pub const LARGEST: usize = 16 << 20;

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// All that it takes to make a session's grants.
#[derive(Clone, Copy)]
pub struct Mint<'a> {
    pub(super) key: &'a Mac,
    pub(super) rule_id: &'a str,
    /// The session's, as bytes.
    pub(super) terms: &'a [u8],
    pub(super) host: &'a [u8],
    /// The playlist's own path, as its rule matched it.
    pub base: &'a [u8],
}

/// A playlist with its grants.
pub struct Rewritten {
    /// The whole of it.
    pub bytes: Vec<u8>,
    /// Why some of its URLs have no grant, although they may need one. These are safe to log.
    pub notes: Vec<String>,
}

/// Why a body is not rewritten.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotRewritten {
    /// It is neither HLS nor well-formed DASH, and can go out as it is.
    NoPlaylist,
    /// It would take too much memory or time.
    TooLarge,
}

/// Why a URL that may be on this host gets no grant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle {
    OtherRule,
    ImportedVariable,
    UnknownSyntax,
    TooManyForms,
}

/// For each obstacle, how many URLs it has met, and the path of the first.
#[derive(Default)]
struct Obstacles(BTreeMap<Obstacle, (usize, String)>);

impl Mint<'_> {
    /// `is_under_rule` says whether a decoded path falls under the playlist's own rule.
    pub fn rewrite(
        &self,
        body: &[u8],
        is_under_rule: &dyn Fn(&[u8]) -> bool,
    ) -> Result<Rewritten, NotRewritten> {
        if body.len() > LARGEST {
            return Err(NotRewritten::TooLarge);
        }
        let text = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
        let mut output =
            Output { original: text, copied: 0, bytes: Vec::with_capacity(body.len() * 2) };
        output.bytes.extend(body.strip_suffix(text).unwrap_or_default());
        let mut granter = Granter::new(self, is_under_rule).ok_or(NotRewritten::NoPlaylist)?;
        match text.trim_ascii_start() {
            start if start.starts_with(b"#EXTM3U") => hls::rewrite(&mut granter, &mut output)?,
            [b'<', ..] => dash::rewrite(&mut granter, &mut output)?,
            _ => return Err(NotRewritten::NoPlaylist),
        }
        output.copy_to(text.len());
        Ok(Rewritten { bytes: output.bytes, notes: granter.obstacles.into_notes() })
    }
}

/// The new playlist, which is written from start to end.
struct Output<'o> {
    original: &'o [u8],
    /// How much of the original has been dealt with.
    copied: usize,
    bytes: Vec<u8>,
}

impl Output<'_> {
    /// Puts `grant` into the query of the URL that ends at `at`. `joint` is `?`, or an `&`.
    fn add_grant(&mut self, at: usize, joint: &str, grant: &str) {
        self.copy_to(at);
        for part in [joint, super::subject::PARAMETER, "=", grant] {
            self.bytes.extend(part.as_bytes());
        }
    }

    fn leave_out(&mut self, start: usize, end: usize) {
        self.copy_to(start);
        self.copied = self.copied.max(end);
    }

    fn copy_to(&mut self, end: usize) {
        self.bytes.extend(self.original.get(self.copied..end).unwrap_or_default());
        self.copied = self.copied.max(end);
    }
}

impl Obstacles {
    /// A query may hold another service's token, so it is left out.
    fn add(&mut self, obstacle: Obstacle, url: &[u8]) {
        let path = || {
            url.iter()
                .take_while(|&&byte| byte != b'?')
                .take(200)
                .flat_map(|byte| byte.escape_ascii())
        };
        self.0.entry(obstacle).or_insert_with(|| (0, path().map(char::from).collect())).0 += 1;
    }

    fn into_notes(self) -> Vec<String> {
        let note = |(obstacle, (count, first)): (Obstacle, (usize, String))| match count - 1 {
            0 => format!("no grant for \"{first}\": {obstacle}"),
            more => format!("no grant for \"{first}\" and {more} more: {obstacle}"),
        };
        self.0.into_iter().map(note).collect()
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OtherRule => "it falls under another rule",
            Self::ImportedVariable => "it uses a variable from IMPORT or QUERYPARAM",
            Self::UnknownSyntax => "its escapes, entities or template cannot be worked out",
            Self::TooManyForms => "its template stands for more than 255 URLs",
        })
    }
}
