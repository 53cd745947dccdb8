//! Finds the rule or fallback that a token was made for, when another one has refused it.

use super::evidence::{Evidence, signed_texts};
use super::mistakes::Diagnosis;
use crate::policy::route::Route;
use crate::policy::{Protection, Rule};
use crate::wire::status::Status;

/// The maximum number of the policy's rules that are tried.
const MAX_RULES: usize = 2000;

impl Diagnosis<'_> {
    /// Returns the cause, if the request has a grant that another rule issued.
    pub(super) fn grant_of_other_rule(&self, route: &Route) -> Option<String> {
        let has_issued =
            |route: &Route| route.rule.chain().any(|protection| self.has_issued(route, protection));
        if has_issued(route) {
            return None;
        }
        let issuer = self.under_other_rules(route).find(has_issued)?.rule;
        Some(format!(
            "the grant was issued under {}, but this path falls under {}; \
             a grant works only under its own rule",
            describe_rule(issuer),
            describe_rule(route.rule)
        ))
    }

    /// Returns the cause, if another rule would accept the link as it is.
    pub(super) fn link_of_other_rule(&self, route: &Route) -> Option<String> {
        let other = self.under_other_rules(route).find(|other| {
            let evidence = Evidence::of_rule(other, self.request, self.now);
            evidence.is_valid && evidence.is_link_signed
        })?;
        Some(format!(
            "the link would be valid under {}, but this path falls under {}",
            describe_rule(other.rule),
            describe_rule(route.rule)
        ))
    }

    /// Returns the cause, if the signature is valid for one of the rule's fallbacks, but the
    /// verdict comes from an earlier protection that reads the same parameter.
    pub(super) fn link_of_fallback(&self, route: &Route) -> Option<String> {
        route.rule.fallbacks.iter().find_map(|protection| {
            let evidence = Evidence::of(route, protection, self.request, self.now);
            let decision = protection.decide(&route.view(self.request, protection, self.now, None));
            let (status, reason) = (decision.status(), decision.reason());
            (evidence.is_link_signed && status != Status::Valid).then(|| {
                let name = protection.spec.name;
                format!("the signature is right for the fallback {name}, where it is {status} ({reason})")
            })
        })
    }

    fn under_other_rules<'a>(&'a self, route: &Route<'a>) -> impl Iterator<Item = Route<'a>> {
        let route = *route;
        let rules = std::iter::once(&self.policy.rule_set.default)
            .chain(&self.policy.rule_set.rules)
            .take(MAX_RULES);
        let others = rules.filter(move |rule| !std::ptr::eq(*rule, route.rule));
        others.map(move |rule| {
            let mut other = route;
            other.rule = rule;
            other
        })
    }

    /// Returns true if the route's rule issued the request's grant. Rules may share a session key,
    /// so a valid signature is not enough. A grant in a cookie or in the path names its rule, and a
    /// playlist's grant signs it.
    fn has_issued(&self, route: &Route, protection: &Protection) -> bool {
        let (request, now) = (self.request, self.now);
        if protection.session.is_none()
            || !Evidence::of(route, protection, request, now).is_grant_signed
        {
            return false;
        }
        let rule_in = |text: &String| {
            let grant: serde_json::Value = serde_json::from_str(text).ok()?;
            Some(grant.get("rule")?.as_str()?.to_string())
        };
        let named: Vec<_> =
            signed_texts(route, protection, request, now).iter().filter_map(rule_in).collect();
        let id = protection.session.as_ref().map(|session| session.id());
        named.is_empty() || named.iter().any(|named| Some(named.as_str()) == id)
    }
}

fn describe_rule(rule: &Rule) -> String {
    format!("rule {} (line {})", rule.label, rule.line)
}
