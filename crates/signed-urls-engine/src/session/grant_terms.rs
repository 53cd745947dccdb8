//! What decides whether one session accepts another's grants, for the comparison of two policies.

use super::Session;
use super::verify::PLAYER_METHODS;
use crate::crypto::signature::Mac;
use crate::token::keys::Key;

/// The options of a session that its grants depend on, apart from its id and its carrier.
pub struct GrantTerms<'s> {
    /// The keys in the policy, which are none under `keyDirectory`.
    pub keys: &'s [Key<Mac>],
    /// True if the grants are part of the vendor's format, and are signed with the link's keys.
    pub is_native: bool,
    /// False if no grant signs the session's id.
    pub names_rule: bool,
    pub cookie_name: &'s str,
    /// True if a grant must be bound to a client address.
    pub needs_address: bool,
}

impl Session {
    pub fn grant_terms(&self) -> GrantTerms<'_> {
        let [cookie_name] = &self.cookie.name;
        let has_entries = !self.entry_extensions.is_empty() || !self.entry_names.is_empty();
        GrantTerms {
            keys: self.keys.in_policy(),
            is_native: self.is_native,
            names_rule: !self.is_native || has_entries,
            cookie_name,
            needs_address: self.needs_address,
        }
    }

    /// Returns false if no grant allows `method`, even where the protection's `methods` do.
    pub fn grant_may_allow(&self, method: &[u8]) -> bool {
        self.is_native || !self.only_player_methods || PLAYER_METHODS.contains(&method)
    }
}
