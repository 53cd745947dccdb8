//! Admission: whether verified claims may be used for this request.
//!
//! This is the only step of judging that asks a store: the revocation list, and the counts. It only
//! reads them. A request is counted later, once the server has admitted it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::count_limits::{CountLimits, CountedLink};
use super::verdict::Verdict;
use super::{Policy, Protection, RuleSet};
use crate::counts::{CountStore, CountedRequest, Counts, Reservation};
use crate::document::options::{Kind, OptionSpec};
use crate::revocation::{Entry, Revocations, Target};
use crate::session::SessionResponse;
use crate::token::claims::Claims;
use crate::token::view::View;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::status::Status;

pub const REVOCATIONS: OptionSpec = OptionSpec::new(
    "revocations",
    Kind::Text,
    "A file of revoked links and viewers, relative to the policy.",
);

/// A server's counts, as one request sees them.
#[derive(Clone, Copy)]
pub struct Counting<'c> {
    pub store: &'c dyn CountStore,
    /// The uses that the request has reserved before an internal redirect.
    pub reserved: Option<&'c ReservedUse<'c>>,
    /// False to leave `maxClients` out, as `verify` does when it is given no address.
    pub checks_clients: bool,
}

/// One of a request's reserved uses, which form a linked list.
#[derive(Clone, Copy)]
pub struct ReservedUse<'a> {
    pub reservation: Reservation,
    pub earlier: Option<&'a ReservedUse<'a>>,
}

/// The revocation list that a policy names.
pub struct RevocationList {
    pub path: PathBuf,
    /// The list's entries. A server supplies a table that it keeps up to date.
    pub table: OnceLock<Arc<Revocations>>,
}

/// The stores that a protection asks. Most protections ask none.
#[derive(Default)]
pub struct StoreChecks {
    pub(super) limits: Option<CountLimits>,
    revocations: Option<Arc<RevocationList>>,
}

impl StoreChecks {
    /// Returns the checks of a protection with `limits`. [`RuleSet::use_revocation_list`] adds the
    /// rest later.
    pub fn for_limits(limits: CountLimits) -> Box<Self> {
        Box::new(Self { limits: Some(limits), revocations: None })
    }
}

impl<'c> Counting<'c> {
    /// Opens the counts, and tells `request` whether its use is among them already.
    #[inline]
    pub fn open_for(&self, request: &mut CountedRequest) -> CheckResult<Counts<'c>> {
        let is_reserved = ReservedUse::all(self.reserved).any(|it| it.is_for(request));
        request.uses.iter_mut().for_each(|limit| limit.is_reserved = is_reserved);
        Counts::open(self.store).ok_or(Reason::NoStateFile)
    }
}

impl ReservedUse<'_> {
    pub fn all(newest: Option<&Self>) -> impl Iterator<Item = &Reservation> {
        std::iter::successors(newest, |reserved| reserved.earlier).map(|it| &it.reservation)
    }
}

impl Protection {
    /// Decides whether the verified `claims` of a link or a grant admit the request.
    ///
    /// The time is checked last, so that `expired` and `not_yet_valid` hide no other reason.
    #[inline]
    pub(super) fn admit(
        &self,
        view: &View,
        counting: Option<&Counting>,
        claims: &Claims,
    ) -> CheckResult {
        if let Some(checks) = &self.store_checks {
            self.ask_stores(checks, view, counting, claims)?;
        }
        if !self.methods.allow_all() && !self.methods.allow(view.request.method()) {
            return Err(Reason::MethodNotAllowed);
        }
        claims.validity.check(view.now)
    }

    /// Refuses a link that is revoked, or that has reached one of its limits.
    fn ask_stores(
        &self,
        checks: &StoreChecks,
        view: &View,
        counting: Option<&Counting>,
        claims: &Claims,
    ) -> CheckResult {
        if let Some(list) = &checks.revocations {
            let table = list.table.get().ok_or(Reason::RevocationsNotRead)?;
            // `revoke URL` writes an entry that expires with its link. The link must then stay
            // `revoked` and not become `expired`, because a site may renew expired links.
            if table.contains(
                &claims.link,
                view.tenant.name,
                view.now.min(claims.validity.last_second),
            ) {
                return Err(Reason::Revoked);
            }
        }
        let Some(limits) = &checks.limits else { return Ok(()) };
        // A fallback may allow the method, and neither a stream nor a use is then this protection's.
        let is_method_allowed = self.methods.allow(view.request.method());
        if is_method_allowed {
            limits.check_link(&claims.link)?;
        }
        let Some(counting) = counting else { return Ok(()) };
        let link = CountedLink {
            link: &claims.link,
            tenant: view.tenant,
            max_streams: claims.limits.max_streams,
            max_uses: claims.limits.max_uses,
            path: view.url.served,
        };
        let Some(mut request) = self.counted_request(view.request, &link) else { return Ok(()) };
        request.clients.take_if(|_| !counting.checks_clients);
        if !is_method_allowed {
            (request.streams, request.uses) = (None, None);
        }
        match counting.open_for(&mut request).and_then(|counts| counts.check(&request)) {
            // An expired link is refused anyway, and must not look as if it could work later.
            Err(reason) if reason.status() == Status::Unavailable && !claims.is_current() => Ok(()),
            result => result,
        }
    }
}

impl RuleSet {
    /// Makes every protection that has links check `list`, if there is one. A session's grants then
    /// name their link and viewer wherever a protection of their group needs to know them.
    /// This is the last step of loading, so it also works out the settings that protections share.
    pub(crate) fn use_revocation_list(&mut self, list: Option<RevocationList>) {
        let list = list.map(Arc::new);
        for protection in self.protections_mut() {
            if list.is_some() && protection.spec.has_links() {
                protection.store_checks.get_or_insert_default().revocations = list.clone();
            }
            if let Some(session) = &mut protection.session {
                session.grants_name_link =
                    protection.store_checks.is_some() || protection.viewer.is_some();
            }
        }
        self.revocations = list;
        self.share_group_settings();
        self.share_times_after_expiry();
    }
}

impl Policy {
    /// Returns the file that `revocations` names.
    pub fn revocations_file(&self) -> Option<&Path> {
        Some(&self.rule_set.revocations.as_ref()?.path)
    }

    /// Gives a policy that was loaded without its lists its revocations. Until then it refuses every link.
    pub fn set_revocations(&self, table: Arc<Revocations>) {
        self.rule_set.revocations.iter().for_each(|list| drop(list.table.set(Arc::clone(&table))));
    }

    /// Returns true if some protection has `maxClients`, `maxStreams` or `maxUses`, so that the
    /// server needs a [`CountStore`].
    pub fn has_counts(&self) -> bool {
        self.rule_set.protections().any(|protection| protection.count_limits().is_some())
    }

    /// Returns true if some protection has `maxUses`, so that the server needs a state file.
    pub fn has_max_uses(&self) -> bool {
        let mut limits = self.rule_set.protections().filter_map(Protection::count_limits);
        limits.any(CountLimits::has_max_uses)
    }
}

impl<'a> Verdict<'a> {
    /// Returns true if the request passes, and the deciding protection counts it.
    #[inline]
    pub(crate) fn is_counted(&self) -> bool {
        self.protection.is_some_and(|it| it.count_limits().is_some()) && self.status.passes()
    }

    /// Describes the request for the counts. Returns `None` if its signature is not valid, or the
    /// deciding protection counts nothing.
    #[inline]
    pub(crate) fn counted_request(&self, request: &'a dyn Request) -> Option<CountedRequest<'a>> {
        let link = CountedLink {
            link: &self.link,
            tenant: self.tenant,
            max_streams: self.max_streams,
            max_uses: self.max_uses,
            path: self.forward.served,
        };
        self.protection?.counted_request(request, &link)
    }

    /// Returns the refusal that replaces this verdict if the request cannot be counted.
    #[must_use]
    pub(crate) fn refused(&self, reason: Reason) -> Self {
        Self {
            status: reason.status(),
            refusal: Some(reason),
            session_response: SessionResponse::default(),
            rate: None,
            headers: b"",
            ..*self
        }
    }

    /// Returns the entry that revokes the request's link, for the request's tenant, for as long as
    /// the link or a session that it starts could be valid.
    pub fn revocation(&self) -> Option<Entry> {
        Some(Entry {
            target: Target::Link(self.link.fingerprint.id()?).for_tenant(self.tenant.name),
            until: self.protection?.last_use(&self.link),
        })
    }
}
