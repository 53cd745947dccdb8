//! Finds the sessions of an old rule whose grants a new rule refuses.

use super::access::Access;
use super::change::{Change, Kind};
use super::keys::{link_keys, session_keys};
use super::pairs::{Pair, PolicyRule};
use crate::crypto::signature::Signature;
use crate::session::grant_terms::GrantTerms;
use crate::session::{Carrier, Session};

/// A session of one of the two rules.
struct RuleSession<'p> {
    session: &'p Session,
    terms: GrantTerms<'p>,
    /// The keys that the policy lists. There are none if they are in a key directory.
    keys: Vec<SessionKey<'p>>,
}

struct SessionKey<'p> {
    name: Option<&'p str>,
    /// The key's signature of an empty message, or `None` if the key is a placeholder.
    fingerprint: Option<Signature>,
}

/// Adds a change for each session of the old rule that ends, and for each named session key that is
/// gone.
pub fn compare(pair: Pair, changes: &mut Vec<Change>) {
    let successors = sessions_of(pair.new);
    let is_open = Access::of(pair.new.rule, b"GET") == Access::Open;
    // If the new rule refuses the stream's files, the change in access says so.
    if !is_open && !pair.new.rule.chain().any(|protection| protection.spec.has_links()) {
        return;
    }
    for old in sessions_of(pair.old) {
        // A stream that has become open plays on, if any grant in its URLs' paths is still removed.
        let plays_on = is_open
            && (old.session.carrier != Carrier::Path || pair.new.version.policy.has_redirects());
        if plays_on {
            continue;
        }
        if pair.old.version.tenant != pair.new.version.tenant {
            let text = "all sessions end, because the policy's tenant has changed".into();
            return changes
                .push(Change { is_policy_wide: true, ..Change::new(Kind::Invalidated, text) });
        }
        let mut end = |cause: &str, group: Option<&str>| {
            let text = format!("for some paths, sessions end, because {cause}");
            changes.push(Change {
                group: group.map(Into::into),
                ..Change::new(Kind::Invalidated, text)
            })
        };
        let readers: Vec<_> =
            successors.iter().filter(|new| find_obstacle(&old, new).is_none()).collect();
        if readers.is_empty() {
            let obstacle = successors.iter().find_map(|new| find_obstacle(&old, new));
            end(obstacle.unwrap_or("their rule now has no session"), None);
            continue;
        }
        let same_id: Vec<_> = (readers.iter().copied())
            .filter(|new| !old.terms.names_rule || new.session.id() == old.session.id())
            .collect();
        let is_lost =
            |key, sessions: &[&RuleSession]| !sessions.iter().any(|new| may_verify(new, &old, key));

        // A group keeps the sessions only if the key that signs them is still there.
        let keeps_signer = old.keys.first().is_none_or(|signer| !is_lost(signer, &readers));
        let needs_group =
            same_id.is_empty() || old.keys.first().is_some_and(|signer| is_lost(signer, &same_id));
        if needs_group && keeps_signer {
            let has_group =
                old.session.has_group() || readers.iter().any(|new| new.session.has_group());
            let cause = match has_group {
                true => "their group has changed",
                false => "their rule now has another path, pathFilter or extensions",
            };
            end(cause, Some(old.session.group_name()));
        }
        let mut renamed = Vec::new();
        for (number, key) in old.keys.iter().enumerate() {
            let has_name = |new: &&RuleSession| new.keys.iter().any(|other| other.name == key.name);
            match (is_lost(key, &readers), key.name) {
                (true, Some(name)) if readers.iter().any(has_name) => {
                    end(&format!("the key \"{name}\" that signed them has another secret"), None)
                }
                (true, Some(name)) => {
                    end(&format!("the key \"{name}\" that signed them is gone"), None)
                }
                (true, None) if number == 0 => end("the session key has changed", None),
                (true, None) => end("an older key that signed them is gone", None),
                // The keys of a native session are link keys, which are compared as such.
                (false, Some(name)) if !old.terms.is_native && !readers.iter().any(has_name) => {
                    renamed.push(name)
                }
                (false, _) => {}
            }
        }
        changes.extend(renamed.into_iter().map(|name| {
            Change::new(
                Kind::Invalidated,
                format!("for some paths, the session key \"{name}\" is gone"),
            )
        }));
    }
}

fn sessions_of(side: PolicyRule<'_>) -> Vec<RuleSession<'_>> {
    let sessions = side.rule.chain().filter_map(|protection| {
        let session = protection.session.as_deref()?;
        let terms = session.grant_terms();
        let read = if terms.is_native { link_keys } else { session_keys };
        let keys = terms.keys.iter().zip(read(side.version, protection)).map(|(key, written)| {
            SessionKey { name: written.name, fingerprint: written.is_known.then(|| key.sign("")) }
        });
        Some(RuleSession { session, keys: keys.collect(), terms })
    });
    sessions.collect()
}

/// Returns why `new` would refuse grants of `old`, even if it had the same id and keys.
fn find_obstacle(old: &RuleSession, new: &RuleSession) -> Option<&'static str> {
    let (from, to) = (old.session.carrier, new.session.carrier);
    // `carrier: path` reads cookies too, and so does a native session with any carrier.
    let reads_carrier =
        from == to || from == Carrier::Cookie && (to == Carrier::Path || new.terms.is_native);
    let has_cookies = from != Carrier::Playlist || old.terms.is_native;
    if old.terms.is_native && !new.terms.is_native {
        Some("their rule now has another algorithm")
    } else if !reads_carrier {
        Some("their carrier has changed")
    } else if has_cookies && old.terms.cookie_name != new.terms.cookie_name {
        Some("their cookie's name has changed")
    } else if new.terms.needs_address && !old.terms.needs_address {
        Some("their rule now has bindClientIp")
    } else {
        None
    }
}

/// Returns false if `new` certainly cannot verify the grants that `old` signs with `key`.
fn may_verify(new: &RuleSession, old: &RuleSession, key: &SessionKey) -> bool {
    // A grant in a cookie or in the path names its key, if the key has a name.
    let name = key.name.filter(|_| old.session.carrier != Carrier::Playlist || old.terms.is_native);
    let may_be_same = |other: &SessionKey| {
        let fingerprints = key.fingerprint.as_ref().zip(other.fingerprint.as_ref());
        (name.is_none() || other.name == name) && fingerprints.is_none_or(|(old, new)| old == new)
    };
    new.keys.is_empty() || new.keys.iter().any(may_be_same)
}
