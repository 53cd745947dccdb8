//! Gives each URL in a playlist a grant of its own.
//!
//! A playlist is parsed once, into a [`ParsedPlaylist`] that says where each grant goes and what it
//! covers. That result is the same for every viewer, and a worker keeps it in a [`PlaylistCache`].
//! Each viewer's copy is then written from it in pieces, as the client reads.
//!
//! | Step | Files |
//! | --- | --- |
//! | Receive a body, and recognise one that is cached | `incoming`, `arriving`, `cache`, `memory` |
//! | Find the URLs | `hls`, `dash`, `json`, `storyboard`, `redirect` |
//! | Remove the grants of other sessions | `upstream_grants` |
//! | Resolve them, and work out what each grant covers | `reference`, `targets` |
//! | Sign and write one viewer's copy | `tags`, `writer` |

mod arriving;
mod budget;
mod cache;
mod dash;
mod edits;
mod hls;
mod incoming;
mod json;
mod memory;
mod parsed;
mod redirect;
mod reference;
mod skipped;
mod storyboard;
mod tags;
mod targets;
#[cfg(test)]
mod testing;
mod upstream_grants;
mod writer;

use std::fmt;

pub use self::cache::{PinnedPlaylist, PlaylistCache};
pub use self::incoming::{IncomingPlaylist, PlaylistSource};
pub use self::memory::OutOfMemory;
pub use self::parsed::{IsUnderRule, ParsedPlaylist};
pub use self::writer::{Cursor, Piece};
use super::url_grant::Role;
use crate::crypto::signature::Mac;
use crate::token::link::LinkId;
use crate::wire::tenant::TenantName;

/// The maximum size of a playlist that can be rewritten, in bytes.
pub const MAX_PLAYLIST_SIZE: usize = 16 << 20;

/// The key and the session data that are needed to issue grants for the URLs in a playlist.
#[derive(Clone, Copy)]
pub struct GrantIssuer<'a> {
    pub(super) key: &'a Mac,
    pub(super) rule_id: &'a str,
    pub(super) tenant: Option<TenantName<'a>>,
    /// The session's grant header, serialized.
    pub(super) header: &'a [u8],
    /// The link that started the session, which is charged for the playlist's memory.
    pub(super) link: LinkId,
    pub(super) host: &'a [u8],
    /// The playlist's decoded path, as its rule matched it. Relative URLs are resolved against it.
    pub playlist_path: &'a [u8],
    pub format: Format,
    /// The request's parameters that its link or grant authenticates. Any that players add by
    /// themselves may be among them, although they are not signed.
    pub(super) signed_query: &'a [u8],
}

/// The format as which a response is rewritten. The request's link or grant decides it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// An HLS playlist or a DASH manifest.
    HlsOrDash,
    /// The JSON list of an HLS interstitial's assets.
    AssetList,
    /// The JSON response of a content steering server.
    SteeringManifest,
    /// A WebVTT file of thumbnails.
    Storyboard,
}

/// A whole playlist to which grants have been added.
pub struct Rewritten {
    /// The complete rewritten playlist.
    pub bytes: Vec<u8>,
    /// Messages that say why some URLs got no grant, although they may need one. They are safe to
    /// log.
    pub notes: Vec<String>,
}

/// Why a body is not rewritten.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotRewritten {
    /// The body does not have the expected format, and can be sent unchanged.
    NotAPlaylist,
    /// Rewriting the body would take too much memory or time.
    TooLarge,
    /// The parsed form would take more memory than one link may hold.
    OverLinkShare,
}

impl Format {
    /// Returns the format of a URL with this role, or None if its response is not rewritten.
    pub(super) fn of(role: Role) -> Option<Self> {
        match role {
            Role::Media => None,
            Role::Playlist => Some(Self::HlsOrDash),
            Role::AssetList => Some(Self::AssetList),
            Role::SteeringManifest => Some(Self::SteeringManifest),
            Role::Storyboard => Some(Self::Storyboard),
        }
    }

    fn role(self) -> Role {
        match self {
            Self::HlsOrDash => Role::Playlist,
            Self::AssetList => Role::AssetList,
            Self::SteeringManifest => Role::SteeringManifest,
            Self::Storyboard => Role::Storyboard,
        }
    }
}

impl GrantIssuer<'_> {
    /// Rewrites `body` in one step, without a cache.
    pub fn rewrite(
        &self,
        body: &[u8],
        is_under_rule: IsUnderRule,
    ) -> Result<Rewritten, NotRewritten> {
        self.write_whole(&ParsedPlaylist::parse(body.into(), self, is_under_rule))
    }

    fn write_whole(&self, parsed: &ParsedPlaylist) -> Result<Rewritten, NotRewritten> {
        parsed.outcome()?;
        let mut bytes = vec![0; parsed.output_len(self)];
        parsed.write(self, &mut Cursor::default(), &mut bytes).ok_or(NotRewritten::TooLarge)?;
        Ok(Rewritten { bytes, notes: parsed.notes().into() })
    }
}

/// Omits the playlist's bytes, because they contain grants.
impl fmt::Debug for Rewritten {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rewritten").field("len", &self.bytes.len()).finish_non_exhaustive()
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
