//! Gives a grant to the `Location` of a redirect that is the response to a playlist request.

use super::edits::Separator;
use super::parsed::{IsUnderRule, ParsedPlaylist};
use super::skipped::SkipReason;
use super::{GrantIssuer, NotRewritten, Rewritten};
use crate::session::subject::is_added_by_player;
use crate::wire::bytes::{offset, split_once};
use crate::wire::query::pairs;
use crate::wire::request::Request;

/// Request headers from which web frameworks take the start of their own URLs.
const PATH_HEADERS: [&str; 7] = [
    "X-Forwarded-Prefix",
    "X-Forwarded-Path",
    "X-Forwarded-Uri",
    "X-Original-URL",
    "X-Original-URI",
    "X-Rewrite-URL",
    "X-Script-Name",
];

impl GrantIssuer<'_> {
    /// Returns true if the request's link or grant authenticates the query parameter `pair`.
    pub fn is_signed(&self, pair: &[u8]) -> bool {
        pair.is_empty()
            || !is_added_by_player(pair) && pairs(self.signed_query).any(|signed| signed == pair)
    }

    /// Removes any grant from `location`, and adds one for this session. It adds none if the client
    /// could have chosen the location, as it could if the request `has_unsigned_param`.
    pub fn rewrite_location(
        &self,
        request: &dyn Request,
        location: &[u8],
        has_unsigned_param: bool,
        is_under_rule: IsUnderRule,
    ) -> Result<Rewritten, NotRewritten> {
        let skip_reason = self
            .client_influence(request)
            .or(has_unsigned_param.then_some(SkipReason::UnsignedParameter));
        // A header is plain text, even if the resource that it leads to is JSON.
        let plain = Self { format: super::Format::HlsOrDash, ..*self };
        let parsed = ParsedPlaylist::parse_with(
            location.into(),
            &plain,
            is_under_rule,
            |collector, edits| {
                let (base, text) = (collector.playlist_url(), edits.source.trim_ascii());
                let url = split_once(text, b'#').map_or(text, |(url, _)| url);
                match (skip_reason, collector.resolve(&base, url)?.path()) {
                    (None, _) => collector.add_target(&base, url, None)?,
                    (Some(reason), Some(path)) => collector.skipped.add(reason, path),
                    (Some(_), None) => {}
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

    /// Returns how the client could have chosen the location through the path or a header.
    fn client_influence(&self, request: &dyn Request) -> Option<SkipReason> {
        // An upstream that copies such a path into its `Location` names another path, which a link
        // for a prefix or a pattern may not cover.
        if self.playlist_path.iter().any(|byte| byte.is_ascii_control() || b"\\%?#;".contains(byte))
        {
            return Some(SkipReason::AmbiguousRequestPath);
        }
        let mut has_path_header = false;
        request.for_each_header(&mut |name, _| {
            has_path_header |=
                PATH_HEADERS.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()));
        });
        has_path_header.then_some(SkipReason::PathHeader)
    }
}
