//! Finds the changes that keep tenants less well apart.

use super::change::{Change, Kind};
use super::pairs::{Pair, PolicyRule};
use crate::document::section::Section;
use crate::policy::Protection;
use crate::token::key_directory::KEY_DIRECTORY;

/// Adds a change if requests get their tenant in another way, if unknown tenants are no longer
/// denied, or if the new rule has a key for all tenants where the old one had none.
pub fn compare(pair: Pair, changes: &mut Vec<Change>) {
    let (old, new) = (pair.old.version, pair.new.version);
    if !pair.new.rule.chain().any(|protection| protection.is_open() || protection.spec.has_links())
    {
        return;
    }
    let policy_wide =
        |text: &str| Change { is_policy_wide: true, ..Change::new(Kind::Widened, text.into()) };
    if old.tenant.is_some() && old.tenant != new.tenant {
        changes.push(policy_wide(
            "the policy's tenant is gone or has changed, so a request may now reach other files, and \
             escape its tenant's revocations",
        ));
    }
    if old.has_key_directory && !new.has_key_directory {
        changes.push(policy_wide(
            "the policy has no keyDirectory any more, so unknown tenants are no longer denied",
        ));
    }
    if key_kinds(pair.old) == (true, false) && key_kinds(pair.new).1 {
        let text =
            "for some paths, one key now signs for all tenants, in place of or beside their own";
        changes.push(Change::new(Kind::Widened, text.into()));
    }
}

/// Returns whether the rule has keys for each tenant, and whether it has keys for all of them.
fn key_kinds(side: PolicyRule) -> (bool, bool) {
    let is_per_tenant = |protection: &Protection| {
        Section::open(side.version.loader, protection.source)
            .is_some_and(|section| section.has(&KEY_DIRECTORY))
    };
    let with_links = || side.rule.chain().filter(|protection| protection.spec.has_links());
    (with_links().any(is_per_tenant), !with_links().all(is_per_tenant))
}
