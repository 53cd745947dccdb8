//! For how long a link's counts and its revocation must be kept.
//!
//! A link may be valid under several protections, and another one may accept it for longer: with
//! more `leeway`, a longer `ttl`, or a session. So each protection takes the longest time of all that
//! have its algorithm, in the whole policy or, if a link is always for one path, in its own rule.

use rustc_hash::FxHashMap;

use super::{Protection, RuleSet};
use crate::token::link::{Fingerprint, Link};

/// For how many seconds a link can be used after the expiry that one protection finds in it.
#[derive(Clone, Copy, Default)]
pub struct TimeAfterExpiry {
    link: u64,
    /// The time for the link or a session that it starts. `u64::MAX` means for ever.
    session: u64,
    /// The same, but only for the sessions of protections that count requests.
    counted_session: u64,
}

/// The longest times of each algorithm. They start at the time in the token, since that is the same
/// under every `ttl`.
#[derive(Default)]
struct LongestTimes(FxHashMap<&'static str, TimeAfterExpiry>);

impl RuleSet {
    /// Gives every protection its [`TimeAfterExpiry`].
    pub(super) fn share_times_after_expiry(&mut self) {
        let (mut in_policy, mut in_rule) = (LongestTimes::default(), LongestTimes::default());
        self.protections().for_each(|protection| in_policy.include(protection));
        for rule in self.rules.iter_mut().chain([&mut self.default]) {
            in_rule.0.clear();
            rule.chain().for_each(|protection| in_rule.include(protection));
            for protection in std::iter::once(&mut rule.first).chain(&mut rule.fallbacks) {
                let is_for_one_rule =
                    protection.spec.signs_one_path && !protection.capabilities.path_depends_on_rule;
                let longest = if is_for_one_rule { &in_rule } else { &in_policy };
                protection.after_expiry = longest.after_expiry_under(protection);
            }
        }
    }
}

impl LongestTimes {
    fn include(&mut self, protection: &Protection) {
        let leeway = u64::from(protection.leeway);
        let link = protection.capabilities.ttl.saturating_add(leeway);
        let session = protection.session.as_ref().map_or(0, |session| {
            session.max_duration_after_link().unwrap_or(u64::MAX).saturating_add(leeway)
        });
        let times = self.0.entry(protection.spec.name).or_default();
        times.link = times.link.max(link);
        times.session = times.session.max(link.saturating_add(session));
        if protection.count_limits().is_some() {
            times.counted_session = times.counted_session.max(link.saturating_add(session));
        }
    }

    fn after_expiry_under(&self, protection: &Protection) -> TimeAfterExpiry {
        let times = self.0.get(protection.spec.name).copied().unwrap_or_default();
        let without_ttl = |time: u64| match time {
            u64::MAX => time,
            _ => time.saturating_sub(protection.capabilities.ttl),
        };
        TimeAfterExpiry {
            link: without_ttl(times.link),
            session: without_ttl(times.session),
            counted_session: without_ttl(times.counted_session),
        }
    }
}

impl Protection {
    /// Returns the last second in which `link`, or a session that it starts, can be valid under any
    /// rule. `None` means that it can be valid for ever.
    pub(super) fn last_use(&self, link: &Link) -> Option<u64> {
        self.last_second_of_session(link, self.after_expiry.session)
    }

    /// Works like [`Protection::last_use`], but only for the rules that count requests.
    #[inline]
    pub(super) fn last_counted_use(&self, link: &Link) -> Option<u64> {
        self.last_second_of_session(link, self.after_expiry.counted_session)
    }

    #[inline]
    fn last_second_of_session(&self, link: &Link, after_expiry: u64) -> Option<u64> {
        let link_end = match link.fingerprint {
            Fingerprint::Session { link_end, .. } => link_end?.get(),
            _ => link.expires?,
        };
        let last = link_end.checked_add(after_expiry).filter(|_| after_expiry != u64::MAX)?;
        Some(last.max(self.last_second_of_link(link)?))
    }

    /// Returns the last second in which the link or grant itself can be valid under any rule.
    #[inline]
    pub(super) fn last_second_of_link(&self, link: &Link) -> Option<u64> {
        Some(link.expires?.saturating_add(self.after_expiry.link))
    }
}
