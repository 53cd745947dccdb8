//! Gives a grant to the `Location` of a redirect that is the response to a playlist request.

use super::edits::Separator;
use super::parsed::{IsUnderRule, ParsedPlaylist};
use super::skipped::SkipReason;
use super::{GrantIssuer, NotRewritten, Rewritten};
use crate::session::subject::is_added_by_player;
use crate::wire::bytes::{offset, split_once};
use crate::wire::query::pairs;

impl GrantIssuer<'_> {
    /// Returns true if the request's link or grant authenticates the query parameter `pair`.
    pub fn is_signed(&self, pair: &[u8]) -> bool {
        pair.is_empty()
            || !is_added_by_player(pair) && pairs(self.signed_query).any(|signed| signed == pair)
    }

    /// Removes any grant from `location`, and adds one for this session. It adds none if the request
    /// `has_unsigned_param`, because the client could then have chosen the location.
    pub fn rewrite_location(
        &self,
        location: &[u8],
        has_unsigned_param: bool,
        is_under_rule: IsUnderRule,
    ) -> Result<Rewritten, NotRewritten> {
        // A header is plain text, even if the resource that it leads to is JSON.
        let plain = Self { format: super::Format::HlsOrDash, ..*self };
        let parsed = ParsedPlaylist::parse_with(
            location.into(),
            &plain,
            is_under_rule,
            |collector, edits| {
                let (base, text) = (collector.playlist_url(), edits.source.trim_ascii());
                let url = split_once(text, b'#').map_or(text, |(url, _)| url);
                if !has_unsigned_param {
                    collector.add_target(&base, url, None)?;
                } else if let Some(path) = collector.resolve(&base, url)?.path() {
                    collector.skipped.add(SkipReason::UnsignedParameter, path);
                }
                if let Some(grant) = collector.finish_grant(self.format.role(), url) {
                    let end = offset(edits.source, url) + url.len();
                    edits.add_grant(end, Separator::after(url), grant);
                }
                Ok(())
            },
        );
        self.write_whole(&parsed)
    }
}
