//! Session groups, whose rules accept each other's grants.
//!
//! A group's members are the sessions that sign the same id. That includes a session without
//! `group`, if another session names its rule's id.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Protection, Rule, RuleSet};
use crate::document::loader::Loader;
use crate::session::Session;
use crate::session::group::GroupSettings;

impl RuleSet {
    /// Gives every member of a group the settings that depend on the other members.
    pub(super) fn share_group_settings(&mut self) {
        let ids = self.group_ids();
        let mut groups = FxHashMap::<String, GroupSettings>::default();
        for (protection, session) in self.protections().filter_map(with_session) {
            if ids.contains(session.id()) {
                let settings = groups.entry(session.id().into()).or_default();
                settings.include(session, protection.leeway.into());
            }
        }
        for session in self.protections_mut().filter_map(|member| member.session.as_mut()) {
            if let Some(&settings) = groups.get(session.id()) {
                session.join_group(settings);
            }
        }
    }

    /// Warns about each rule that cannot share grants with the first rule of its group. Comparing
    /// every pair of rules would take quadratic time.
    pub(crate) fn check_groups(&self, loader: &Loader) {
        let ids = self.group_ids();
        let mut first_rules = FxHashMap::<&str, &Rule>::default();
        for rule in std::iter::once(&self.default).chain(&self.rules) {
            let members = rule.chain().filter_map(with_session);
            for (protection, session) in members.filter(|(_, session)| ids.contains(session.id())) {
                let first = *first_rules.entry(session.id()).or_insert(rule);
                let Some(conflict) = find_conflict(session, first) else { continue };
                let message = format!(
                    "this rule is in a session group with the rule on line {} ({}), but {conflict}",
                    first.line,
                    loader.document.key_path(first.first.source)
                );
                loader.warn(loader.document.position_of(protection.source), message);
            }
        }
    }

    /// Returns the ids of the sessions that have `group`.
    fn group_ids(&self) -> FxHashSet<&str> {
        let sessions = self.protections().filter_map(|protection| protection.session.as_deref());
        sessions.filter(|session| session.has_group()).map(Session::id).collect()
    }
}

fn with_session(protection: &Protection) -> Option<(&Protection, &Session)> {
    Some((protection, protection.session.as_deref()?))
}

/// Returns how `session` differs from the sessions of its group in `rule`, or `None` if it agrees
/// with one of them.
fn find_conflict(session: &Session, rule: &Rule) -> Option<&'static str> {
    let members = rule.sessions().filter(|other| other.id() == session.id());
    members.map(|other| session.find_conflict(other)).reduce(|first, next| next.and(first))?
}
