//! Which of a link's restrictions its session keeps, and which links start none because a grant
//! could not keep theirs.

use super::Session;
use super::in_playlist::is_get_or_head;
use super::verify::PLAYER_METHODS;
use crate::token::claims::{Claims, SessionScope};
use crate::token::view::View;

/// [`PLAYER_METHODS`] as a grant lists them.
const PLAYER_METHOD_LIST: &[u8] = b"GET,OPTIONS,POST";

impl Session {
    /// Records that each link is signed for one method. `listed` is the protection's `methods`.
    pub fn note_signed_method<'m>(&mut self, mut listed: impl Iterator<Item = &'m str>) {
        self.link_signs_method = true;
        self.lists_other_methods =
            listed.any(|method| !PLAYER_METHODS.contains(&method.as_bytes()));
    }

    /// Fails, with the reason, if a valid link starts no session under any carrier.
    pub(super) fn check_link(&self, view: &View, claims: &Claims) -> Result<(), &'static str> {
        if let SessionScope::Restricted(why) = claims.session_scope {
            Err(why)
        } else if self.link_signs_method && !is_get_or_head(view) {
            Err("the link is signed for a method other than GET or HEAD")
        } else if self
            .fixed_end(claims)
            .is_some_and(|end| end.saturating_add(view.leeway) < view.now)
        {
            Err("the token's sessionEnd has passed")
        } else {
            Ok(())
        }
    }

    /// Returns the methods to which the link's grants are limited. A link that is signed for GET must
    /// not lead to a PUT, even if the rule also accepts links that are signed for PUT.
    pub(super) fn grant_methods<'a>(&self, claims: &Claims<'a>) -> Option<&'a [u8]> {
        claims.optional.methods().or(self.lists_other_methods.then_some(PLAYER_METHOD_LIST))
    }
}
