//! Which of a link's restrictions its session keeps, and which links start none because a grant
//! could not keep theirs.

use super::Session;
use super::in_playlist::is_get_or_head;
use crate::token::claims::{Claims, SessionScope};
use crate::token::view::View;

impl Session {
    /// Records that each link is signed for one method. A link for GET must then not lead to a PUT,
    /// even if the rule also accepts links that are signed for PUT.
    pub fn note_signed_method(&mut self) {
        self.link_signs_method = true;
        self.only_player_methods = true;
    }

    /// Fails, with the reason, if a valid link starts no session under any carrier.
    pub(super) fn check_link(&self, view: &View, claims: &Claims) -> Result<(), &'static str> {
        let names_methods = self.link_signs_method || claims.optional.methods().is_some();
        if let SessionScope::Restricted(why) = claims.session_scope {
            Err(why)
        } else if names_methods && !is_get_or_head(view) {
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
}
