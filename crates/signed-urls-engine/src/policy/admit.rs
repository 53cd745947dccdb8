//! Admission: whether verified claims may be used for this request.
//!
//! This is the only step of judging that asks a store: the revocation list, and the client slots of
//! `maxClients`. It only reads them. A slot is taken later, once the server has admitted the request.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::client_key::client_key;
use super::verdict::Verdict;
use super::{Policy, Protection, RuleSet};
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::revocation::{Entry, Revocations, Target};
use crate::session::SessionResponse;
use crate::token::claims::Claims;
use crate::token::link::{Fingerprint, Link};
use crate::token::tenant::Tenant;
use crate::token::view::View;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::status::Status;

pub const REVOCATIONS: OptionSpec = OptionSpec::new(
    "revocations",
    Kind::Text,
    "A file of revoked links and viewers, relative to the policy.",
);
pub const MAX_CLIENTS: OptionSpec = OptionSpec::new(
    "maxClients",
    Kind::Number(1, 256),
    "How many client addresses may use one link. Default: any number.",
);

/// A server's record of which clients use which links, for `maxClients`.
pub trait ClientStore {
    /// Returns true if the client has one of the link's slots, or if one is free.
    fn has_room(&self, slot: &ClientSlot) -> bool;

    /// Gives the client one of the link's slots, unless it has one already. Returns false if other
    /// clients have them all.
    fn take(&self, slot: &ClientSlot) -> bool;
}

/// One client's use of a link under `maxClients`.
#[derive(Clone, Copy)]
pub struct ClientSlot {
    /// The link's id or, under a tenant, a hash of the id and the tenant.
    pub link: [u8; 12],
    /// A number that stands for the client's address or network.
    pub client: u64,
    /// How many clients the link may have.
    pub max_clients: u16,
    /// The last second in which the link, or a session that it starts, can be used.
    pub until: u64,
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
    max_clients: Option<u16>,
    revocations: Option<Arc<RevocationList>>,
}

impl StoreChecks {
    /// Reads a protection's `maxClients`. [`Policy::use_revocation_list`] adds the list later.
    pub fn read(section: &Section) -> Option<Box<Self>> {
        let max_clients = Some(section.number(&MAX_CLIENTS)?);
        Some(Box::new(Self { max_clients, revocations: None }))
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
        clients: Option<&dyn ClientStore>,
        claims: &Claims,
    ) -> CheckResult {
        if let Some(checks) = &self.store_checks {
            self.ask_stores(checks, view, clients, claims)?;
        }
        if !self.methods.allow_all() && !self.methods.allow(view.request.method()) {
            return Err(Reason::MethodNotAllowed);
        }
        claims.validity.check(view.now)
    }

    /// Refuses a link that is revoked, or whose slots other clients have taken.
    fn ask_stores(
        &self,
        checks: &StoreChecks,
        view: &View,
        clients: Option<&dyn ClientStore>,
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
        if let Some(clients) = clients
            && let Some(slot) = self.client_slot(view.request, view.tenant, &claims.link)?
            && !clients.has_room(&slot)
        {
            return Err(Reason::TooManyClients);
        }
        Ok(())
    }

    pub(super) fn max_clients(&self) -> Option<u16> {
        self.store_checks.as_ref()?.max_clients
    }

    /// Returns the slot that the client needs for `link`, or `None` without `maxClients`.
    fn client_slot(
        &self,
        request: &dyn Request,
        tenant: Tenant,
        link: &Link,
    ) -> CheckResult<Option<ClientSlot>> {
        let Some(max_clients) = self.max_clients() else { return Ok(None) };
        let Some(id) = link.fingerprint.id() else { return Ok(None) };
        Ok(Some(ClientSlot {
            link: tenant.scope(id).0,
            client: request.client_ip().map(client_key).ok_or(Reason::NoAddressToCount)?,
            max_clients,
            until: self.last_use(link).unwrap_or(u64::MAX),
        }))
    }

    /// Returns the last second in which `link`, or a session that it starts, can be valid. `None`
    /// means that it can be valid for ever.
    fn last_use(&self, link: &Link) -> Option<u64> {
        let leeway = u64::from(self.leeway);
        let own = link.expires?.saturating_add(leeway);
        let link_end = match link.fingerprint {
            Fingerprint::Session { link_end, .. } => link_end?.get().saturating_add(leeway),
            _ => own,
        };
        let Some(session) = &self.session else { return Some(own) };
        Some(own.max(
            link_end.saturating_add(session.max_duration_after_link()?).saturating_add(leeway),
        ))
    }
}

impl RuleSet {
    /// Makes every protection that has links check `list`, if there is one. A session's grants then
    /// name their link and viewer wherever a protection of their group needs to know them.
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

    /// Returns true if some protection has `maxClients`, so that the server needs a [`ClientStore`].
    pub fn has_max_clients(&self) -> bool {
        self.rule_set.protections().any(|protection| protection.max_clients().is_some())
    }
}

impl Verdict<'_> {
    /// Returns the slot that a valid request takes under `maxClients` once the server has admitted it.
    /// A `HEAD` request takes none.
    pub fn client_slot(&self, request: &dyn Request) -> Option<ClientSlot> {
        let takes_slot = self.status.passes() && request.method() != b"HEAD";
        self.protection
            .filter(|_| takes_slot)?
            .client_slot(request, self.tenant, &self.link)
            .ok()?
    }

    /// Returns the refusal that replaces this verdict if another client has taken the last slot
    /// since the request was judged.
    #[must_use]
    pub(crate) fn without_client_slot(&self) -> Self {
        Self {
            status: Status::TooManyClients,
            refusal: Some(Reason::TooManyClients),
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
