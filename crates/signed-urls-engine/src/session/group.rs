//! The option `group`, with which the sessions of several rules sign the same id, and so accept
//! each other's grants.

use sha2::{Digest, Sha256};

use super::playlist::GrantIssuer;
use super::{Carrier, Session};
use crate::crypto::signature::Mac;
use crate::token::keys::Key;

/// The number of hex digits in the id that a grant signs.
pub(super) const ID_LEN: usize = 12;

/// The settings that a session takes from all members of its group.
#[derive(Clone, Copy)]
pub struct GroupSettings {
    /// True if the grants of some member must name their link.
    grants_name_link: bool,
    /// For how many seconds any member can accept a session after its link expires. `None` means
    /// that there is no limit.
    pub(super) max_duration_after_link: Option<u64>,
}

impl Default for GroupSettings {
    fn default() -> Self {
        Self { grants_name_link: false, max_duration_after_link: Some(0) }
    }
}

impl GroupSettings {
    /// Adds the needs of one member, whose protection has `leeway`.
    pub fn include(&mut self, member: &Session, leeway: u64) {
        self.grants_name_link |= member.grants_name_link;
        let durations = self.max_duration_after_link.zip(member.max_duration_after_link());
        self.max_duration_after_link =
            durations.map(|(group, own)| group.max(own.saturating_add(leeway)));
    }
}

/// Returns the id that the grants of `group` sign. Grants already issued contain the id, so its
/// computation must never change.
pub(super) fn group_id(group: &str) -> String {
    if group.len() == ID_LEN && group.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return group.to_ascii_lowercase();
    }
    // The text that is hashed for a rule's id starts with a zero byte, so it is never this text.
    let digest = Sha256::digest(format!("group {group}"));
    const_hex::encode(digest.get(..ID_LEN / 2).unwrap_or_default())
}

impl Session {
    /// Returns the id that the session's grants sign: its group's, or else its rule's.
    pub fn id(&self) -> &str {
        &self.rule_id
    }

    pub fn has_group(&self) -> bool {
        self.group.is_some()
    }

    /// Returns the value of `group` with which another rule shares this session's grants.
    #[cfg(feature = "tools")]
    pub fn group_name(&self) -> &str {
        self.group.as_deref().unwrap_or(&self.rule_id)
    }

    pub fn join_group(&mut self, settings: GroupSettings) {
        self.grants_name_link = settings.grants_name_link;
        self.group_settings = Some(settings);
    }

    /// Returns true if this session is in the group of `issuer`, and reads grants from the query.
    ///
    /// The keys are not compared. A parsed playlist is cached for all keys alike, and a grant that
    /// is signed with another key is simply refused.
    pub fn reads_grants_of(&self, issuer: &GrantIssuer) -> bool {
        self.carrier == Carrier::Playlist && self.rule_id == issuer.rule_id
    }

    /// Returns the end of a warning, if this session and `other`, which is in the same group, would
    /// not treat each other's grants as their options suggest.
    pub fn find_conflict(&self, other: &Self) -> Option<&'static str> {
        if self.carrier != other.carrier {
            Some("has another carrier, so a stream with files under both rules may not play")
        } else if !self.has_signing_key_of(other) || !other.has_signing_key_of(self) {
            Some(
                "one of them lacks the session key that the other signs with, so it refuses those grants",
            )
        } else if self.carrier != Carrier::Playlist && self.cookie.name != other.cookie.name {
            Some("has another cookie name, so neither rule finds the other's cookie")
        } else if self.carrier != Carrier::Path && self.ttl != other.ttl {
            Some(
                "has another ttl; under both rules, a grant lasts for the ttl of the rule that issued it",
            )
        } else {
            None
        }
    }

    /// Returns true if this session can verify the grants that `other` signs with its first key.
    fn has_signing_key_of(&self, other: &Self) -> bool {
        let Some(signer) = other.keys.in_policy().first() else {
            return self.keys.is_per_tenant();
        };
        // A grant in a cookie or in the path names its key, if the key has a name.
        let name = signer.name.as_ref().filter(|_| other.carrier != Carrier::Playlist);
        let signature = signer.sign("");
        let is_same_key = |key: &Key<Mac>| {
            (name.is_none() || key.name.as_ref() == name) && key.sign("") == signature
        };
        self.keys.in_policy().iter().any(is_same_key)
    }
}
