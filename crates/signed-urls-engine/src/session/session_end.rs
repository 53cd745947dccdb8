//! Sessions whose link says when they end, as a JWT does with `sessionEnd`.

use super::Session;
use super::issue::DEFAULT_MAX_LIFETIME;
use crate::token::claims::Claims;

impl Session {
    /// Returns the last second of the link's session, if the link says when that is.
    pub(super) fn fixed_end(&self, claims: &Claims) -> Option<u64> {
        Some(claims.optional.session_end()?.min(self.latest_fixed_end(claims.link.expires?)))
    }

    /// Returns the latest end that a link can ask for.
    pub(super) fn latest_fixed_end(&self, link_expires: u64) -> u64 {
        link_expires.saturating_add(self.max_lifetime.unwrap_or(DEFAULT_MAX_LIFETIME))
    }

    /// Returns by how many seconds a grant that is never renewed can outlast its link.
    pub(super) fn max_unrenewed_duration(&self) -> u64 {
        if self.has_session_end { self.ttl.max(self.latest_fixed_end(0)) } else { self.ttl }
    }
}
