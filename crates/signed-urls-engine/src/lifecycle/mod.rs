//! The life of one request in a server, as a state machine.
//!
//! The server creates a [`Lifecycle`] when a request first reaches a policy, and keeps it through
//! internal redirects. It reports each event by calling one of the `on_` methods. The method reads
//! what it needs through the [`Server`] trait, appends [`Effect`]s for the server to apply, and
//! returns what the server is to do next. It changes nothing in the server itself.
//!
//! | Event | When the server reports it |
//! | --- | --- |
//! | [`on_server_entered`](Lifecycle::on_server_entered) | Before it chooses a location. |
//! | [`on_location_entered`](Lifecycle::on_location_entered) | In each location, before `rewrite` and `return`. |
//! | [`on_access`](Lifecycle::on_access) | First in each access phase. |
//! | [`on_access_declined`](Lifecycle::on_access_declined) | Last in an access phase under `satisfy any`. |
//! | [`on_admitted`](Lifecycle::on_admitted) | When every access module has admitted the request. |
//! | [`on_content`](Lifecycle::on_content) | When the location that makes the response is final. |
//! | [`on_bucket_request`](Lifecycle::on_bucket_request) | After that, if the location names a bucket. |
//! | [`on_response_headers`](Lifecycle::on_response_headers) | Before the response's headers are sent. |
//! | [`on_headers_sent`](Lifecycle::on_headers_sent) | After they are sent, if the request has reserved a use. |
//! | [`on_body`](Lifecycle::on_body) | For each part of a body that is being buffered. |
//! | [`write_body`](Lifecycle::write_body) | Whenever the client has room for another piece of a playlist. |
//! | [`on_done`](Lifecycle::on_done) | When a request ends, if its body was buffered or it has reserved a use. |
//!
//! ```text
//!                      the policy refuses
//!              ┌─────────────────────────────┐
//!              ▼           access            │     admitted            last piece
//!   start ─▶ Routing ───────────────────▶ Checking ─────────▶ Admitted ◀────────── Writing
//!              │                           │   ▲               │    │                ▲
//!              │ access, in an error page  │   └───────────────┘    │ headers of     │ the whole
//!              ▼                           │   access, after an     ▼ a playlist     │ body
//!           Rejected ◀─────────────────────┘   internal redirect  Buffering ─────────┘
//!                     access, in an error page                      │ a faulty or
//!                                                                   ▼ incomplete body
//!                                                                 Aborted
//! ```

mod access;
mod bucket;
mod counting;
mod effect;
mod playlist;
mod response;
mod routing;
mod server;
#[cfg(test)]
mod tests;

use std::cell::RefCell;

pub use self::access::{Access, Admission};
pub use self::bucket::{BucketRefusal, BucketRequest, Permit};
use self::counting::ReservedUses;
pub use self::effect::{Effect, Effects};
use self::playlist::PlaylistBody;
pub use self::playlist::{BodyPart, BufferedBodyAction, PlaylistError};
pub use self::response::{ResponseAction, ResponseHead};
pub use self::routing::Routing;
pub use self::server::{Location, Mode, PolicyId, Server};
use crate::policy::Policy;
use crate::policy::route::Route;
use crate::policy::tenants::ShownTenant;
use crate::policy::verdict::Verdict;
pub use crate::session::playlist::{OutOfMemory, Piece, PlaylistSource};

/// The stage that a request has reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The server is choosing a location. No access phase has begun, or the policy has refused the
    /// request in the last one. After such a refusal, an error page with another policy starts afresh.
    Routing,
    /// An access phase has begun, and other modules may still refuse the request.
    Checking {
        /// True if the location has `recursive_error_pages`. nginx then does not record that it has
        /// followed an error page, so any internal redirect from here must be treated as a refusal.
        has_recursive_error_pages: bool,
    },
    /// Every access module has admitted the request, so the response gets the link's grant and
    /// signed headers.
    Admitted,
    /// Another module has refused the request. This state is final: an error page that everyone may
    /// see must not carry the link's grant.
    Rejected,
    /// The response is a playlist, which is held back until all of it has arrived.
    Buffering,
    /// The playlist has arrived, and the viewer's copy is being written as the client reads it.
    Writing,
    /// The playlist cannot be sent, and the request ends with no response.
    /// The status is for the access log.
    Aborted(u16),
}

/// What the engine remembers of one request. `L` is the server's configuration for a location.
///
/// It owns no heap memory. Whatever it keeps is in the request's memory, which lives for `'a`.
pub struct Lifecycle<'a, L> {
    state: State,
    /// The method that the client sent. An error page changes the server's to GET.
    method: &'a [u8],
    pinned: Option<PinnedPolicy<'a>>,
    /// The last location with a policy that the request has entered, unless a later one said `off`.
    policy_location: Option<&'a L>,
    /// The result of the last search for a path token, and the policy that made it.
    route: Option<(PolicyId, &'a Route<'a>)>,
    /// The route whose token has been removed from the server's path.
    removed_token: Option<&'a Route<'a>>,
    check: Option<Check<'a>>,
    /// The tenant that the server has used for this request so far.
    shown_tenant: ShownTenant<'a>,
    pending: Pending<'a>,
    uses: ReservedUses<'a>,
    playlist_body: Option<&'a RefCell<PlaylistBody>>,
    /// True if the server has hidden the request's `Accept-Encoding`, which must be restored
    /// whatever the response is.
    has_requested_whole_body: bool,
    /// A refusal under `satisfy any`. It is logged once no other module has overruled it.
    unconfirmed_refusal: Option<(&'a L, &'a Verdict<'a>)>,
    /// The `Location` that a refusal has set. It is removed if the response turns out to be another.
    refusal_redirect: Option<&'a [u8]>,
    /// The objects in buckets for which requests may be signed, newest first.
    permits: Option<&'a Permit<'a, L>>,
}

/// The version of a policy that a request used first, and keeps using even if a newer one is
/// loaded. A request's pinned policies form a linked list.
#[derive(Clone, Copy)]
struct PinnedPolicy<'a> {
    id: PolicyId,
    policy: &'a Policy,
    next: Option<&'a PinnedPolicy<'a>>,
}

/// The policy that applies to a request at present.
struct ActivePolicy<'a, L> {
    id: PolicyId,
    policy: &'a Policy,
    /// The location that names the policy. The request may have moved on to one that names none.
    location: &'a L,
}

/// The result of the last access phase.
#[derive(Clone, Copy)]
struct Check<'a> {
    policy: PolicyId,
    verdict: &'a Verdict<'a>,
    mode: Mode,
    /// The mode under which this refusal was logged, so that an error page does not log it again.
    logged: Option<Mode>,
}

/// The pending response effects of valid tokens, from all the locations that the request has passed
/// through. For each field but `rate`, the first verdict that asked for it is kept.
#[derive(Default)]
struct Pending<'a> {
    grant: Option<&'a Verdict<'a>>,
    headers: Option<&'a Verdict<'a>>,
    playlist: Option<(&'a Policy, &'a Verdict<'a>)>,
    /// The lowest of the tokens' rate limits, in bytes per second.
    rate: Option<u64>,
}

impl<'a, L: Location> Lifecycle<'a, L> {
    /// Creates the state for a request that the client sent with `method`.
    pub fn new(method: &'a [u8]) -> Self {
        Self {
            state: State::Routing,
            method,
            pinned: None,
            policy_location: None,
            route: None,
            removed_token: None,
            check: None,
            shown_tenant: ShownTenant::NotShown,
            pending: Pending::default(),
            uses: ReservedUses::default(),
            playlist_body: None,
            has_requested_whole_body: false,
            unconfirmed_refusal: None,
            refusal_redirect: None,
            permits: None,
        }
    }

    /// Returns the stage that the request has reached.
    pub fn state(&self) -> State {
        self.state
    }

    /// Returns the verdict of the last access phase, and the mode under which it was applied.
    pub fn verdict(&self) -> Option<(&'a Verdict<'a>, Mode)> {
        self.check.map(|check| (check.verdict, check.mode))
    }

    /// Returns the mode of the policy that applies in the location `current`, if there is such a
    /// policy and no access phase has checked the request against it yet.
    #[inline]
    pub fn unchecked_mode(&self, current: &'a L) -> Option<Mode> {
        let (id, location) = self.policy_for(current)?;
        self.check.is_none_or(|check| check.policy != id).then(|| location.mode())
    }

    /// Returns true if the policy `id` made the last check of the request, or applies in the
    /// location `current`.
    pub fn uses_policy(&self, id: PolicyId, current: &'a L) -> bool {
        self.check.is_some_and(|check| check.policy == id)
            || self.policy_for(current).is_some_and(|(active_id, _)| active_id == id)
    }

    /// Returns the policy that applies in the location `current`, and the location that names it.
    #[inline]
    fn policy_for(&self, current: &'a L) -> Option<(PolicyId, &'a L)> {
        match (current.mode(), current.policy()) {
            (Mode::Off, _) => None,
            (_, Some(id)) => Some((id, current)),
            (_, None) => self.policy_location.and_then(|last| Some((last.policy()?, last))),
        }
    }

    #[inline]
    fn active_policy(
        &mut self,
        server: &impl Server<'a, Location = L>,
    ) -> Option<ActivePolicy<'a, L>> {
        let (id, location) = self.policy_for(server.location())?;
        Some(ActivePolicy { id, policy: self.pin(server, id), location })
    }

    /// Returns the version of the policy `id` that this request uses. The first call pins the
    /// newest version for the rest of the request.
    #[inline]
    fn pin(&mut self, server: &impl Server<'a>, id: PolicyId) -> &'a Policy {
        let mut pinned_policies = std::iter::successors(self.pinned.as_ref(), |pinned| pinned.next);
        if let Some(pinned) = pinned_policies.find(|pinned| pinned.id == id) {
            return pinned.policy;
        }
        let policy = server.current_policy(id);
        let next = self.pinned.map(|earlier| server.alloc(|| earlier));
        self.pinned = Some(PinnedPolicy { id, policy, next });
        policy
    }
}
