//! What stops a leaked link, whatever its algorithm and carrier: the list of revocations, `viewer`
//! and `maxClients`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::client_key::client_key;
use super::verdict::Verdict;
use super::{Policy, Protection};
use crate::document::options::{Kind, Opt};
use crate::document::section::Section;
use crate::revocation::{Entry, Revocations, Target};
use crate::session::SessionResponse;
use crate::token::algorithm::Algorithm;
use crate::token::claims::{Checked, Claims};
use crate::token::link::{Fingerprint, Link, VIEWER};
use crate::token::params::signed_value;
use crate::token::view::View;
use crate::wire::query::Name;
use crate::wire::reason::{Outcome, Reason};
use crate::wire::request::{ClientSlot, Request};
use crate::wire::status::Status;

pub const REVOCATIONS: Opt = Opt::new(
    "revocations",
    Kind::Text,
    "A file of revoked links and viewers, relative to the policy.",
);
pub const MAX_CLIENTS: Opt = Opt::new(
    "maxClients",
    Kind::Number(1, 256),
    "How many client addresses may use one link. Default: any number.",
);

const UNSIGNED: &str = "is not signed, so a client could choose it; name a claim of jwt, id or data \
    of akamai, uid of alibaba, a signed parameter, or a variable of the template";

/// A policy's `revocations`.
pub struct List {
    pub path: PathBuf,
    /// A server gives it a table that it keeps up to date.
    pub table: OnceLock<Arc<Revocations>>,
}

/// What a protection does about leaks. Most do nothing, and have none of this.
#[derive(Default)]
pub struct LeakControls {
    /// The signed parameter that names the viewer, unless the algorithm reads that from its token.
    viewer_param: Option<Name>,
    max_clients: Option<u16>,
    list: Option<Arc<List>>,
}

impl LeakControls {
    pub fn read(section: &Section, algorithm: Option<&dyn Algorithm>) -> Option<Box<Self>> {
        let (viewer, max_clients) = (section.text(&VIEWER), section.number(&MAX_CLIENTS));
        let viewer_param = match (viewer, algorithm) {
            (Some(name), Some(algorithm)) if !algorithm.reads_viewer() => {
                let name = name.strip_prefix("$arg_").unwrap_or(name);
                let is_signed = !name.starts_with('$') && algorithm.may_sign(name);
                if is_signed { Some(name.into()) } else { section.fail(&VIEWER, UNSIGNED) }
            }
            _ => None,
        };
        (viewer.is_some() || max_clients.is_some())
            .then(|| Box::new(Self { viewer_param, max_clients, list: None }))
    }

    /// Notes whom a valid link is for, if a parameter says that.
    pub fn find_viewer<'a>(
        &self,
        algorithm: &'a dyn Algorithm,
        view: &View<'a>,
        claims: Claims<'a>,
    ) -> Checked<'a> {
        let Some(name) = self.viewer_param.as_ref().filter(|_| !claims.leaves_query) else {
            return Ok(claims);
        };
        let viewer = signed_value(view.request, algorithm.signed_query(view), name);
        Ok(claims.made_for(viewer.map_err(|reason| claims.refuse(reason))?))
    }
}

impl Policy {
    /// Has every protection that has links heed `list`, if there is one, and the sessions of those
    /// that watch for leaks name their links.
    pub(crate) fn watch_for_leaks(&mut self, list: Option<List>) {
        self.list = list.map(Arc::new);
        for rule in self.rules.iter_mut().chain([&mut self.default]) {
            for protection in std::iter::once(&mut rule.first).chain(&mut rule.fallbacks) {
                if self.list.is_some() && protection.spec.has_links() {
                    protection.leaks.get_or_insert_default().list = self.list.clone();
                }
                if let Some(session) = &mut protection.session {
                    session.follows_links = protection.leaks.is_some();
                }
            }
        }
    }

    /// The file that `revocations` names.
    pub fn revocations_file(&self) -> Option<&Path> {
        Some(&self.list.as_ref()?.path)
    }

    /// Gives a policy from [`Policy::load_in`] its revocations. Until then it refuses every link.
    pub fn set_revocations(&self, table: Arc<Revocations>) {
        self.list.iter().for_each(|list| drop(list.table.set(Arc::clone(&table))));
    }

    /// True when some protection has `maxClients`, so that the server needs a client store.
    pub fn has_max_clients(&self) -> bool {
        self.protections().any(|protection| protection.max_clients().is_some())
    }
}

impl Protection {
    /// Refuses a link that is revoked, or is other clients'.
    pub(super) fn check_for_leak(
        &self,
        leaks: &LeakControls,
        view: &View,
        claims: &Claims,
    ) -> Outcome {
        let link = &claims.link;
        if let Some(list) = &leaks.list {
            let table = list.table.get().ok_or(Reason::RevocationsNotRead)?;
            // `revoke URL` writes an entry that ends with its link. A link that was revoked in its
            // last second must not turn into `expired`, which a site may take as leave to renew it.
            if table.contains(link, view.now.min(claims.validity.last_second)) {
                return Err(Reason::Revoked);
            }
        }
        match self.client_slot(view.request, link) {
            Ok(Some(client_slot)) if !view.request.has_room_for(Some(&client_slot)) => {
                Err(Reason::TooManyClients)
            }
            // `sign` and `verify` count nobody, so they need no address.
            Err(no_address) if !view.request.has_room_for(None) => Err(no_address),
            _ => Ok(()),
        }
    }

    pub(super) fn max_clients(&self) -> Option<u16> {
        self.leaks.as_ref()?.max_clients
    }

    fn client_slot(&self, request: &dyn Request, link: &Link) -> Outcome<Option<ClientSlot>> {
        let Some((max_clients, id)) =
            self.max_clients().and_then(|max_clients| Some((max_clients, link.fingerprint.id()?)))
        else {
            return Ok(None);
        };
        let client = request.client_ip().map(client_key).ok_or(Reason::NoAddressToCount)?;
        Ok(Some(ClientSlot {
            link: id.0,
            client,
            max_clients,
            until: self.last_use(link).unwrap_or(u64::MAX),
        }))
    }

    /// The last second in which `link`, or a session of it, can hold. None if there is none.
    fn last_use(&self, link: &Link) -> Option<u64> {
        let leeway = u64::from(self.leeway);
        let own = link.expires?.saturating_add(leeway);
        let link_end = match link.fingerprint {
            Fingerprint::Session { link_end, .. } => link_end?.get().saturating_add(leeway),
            _ => own,
        };
        let Some(session) = &self.session else { return Some(own) };
        Some(own.max(link_end.saturating_add(session.longest()?).saturating_add(leeway)))
    }
}

impl Verdict<'_> {
    /// The place that a valid request is to take under `maxClients`, once the server has let it in.
    pub fn client_slot(&self, request: &dyn Request) -> Option<ClientSlot> {
        let takes_one = self.status.passes() && request.method() != b"HEAD";
        self.protection.filter(|_| takes_one)?.client_slot(request, &self.link).ok()?
    }

    /// The verdict for a request whose place another has taken meanwhile.
    #[must_use]
    pub fn without_client_slot(&self) -> Self {
        let (status, refusal) = (Status::TooManyClients, Some(Reason::TooManyClients));
        Self {
            status,
            refusal,
            session_response: SessionResponse::default(),
            rate: None,
            headers: b"",
            ..*self
        }
    }

    /// The entry that revokes its link for as long as that, or a session of it, could hold.
    pub fn revocation(&self) -> Option<Entry> {
        Some(Entry {
            target: Target::Link(self.link.fingerprint.id()?),
            until: self.protection?.last_use(&self.link),
        })
    }
}
