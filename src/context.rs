//! The module's per-request context, which survives internal redirects. It contains the engine's
//! state machine and the state that is specific to nginx.

use std::cell::{Cell, RefCell};
use std::ptr;

use signed_urls_engine::Verdict;
use signed_urls_engine::bucket::Bucket;
use signed_urls_engine::lifecycle::{Effects, Lifecycle, Mode, Permit, Piece, PolicyId};

use crate::body_limit::BodyLimit;
use crate::buckets::Signature;
use crate::config::LocConf;
use crate::filters::BodyMode;
use crate::nginx::{HiddenHeader, HttpRequest, SavedHeaders};
use crate::{debug, effects};

/// The state of one main request. Its subrequests share it.
pub struct Context<'r> {
    /// The main request.
    pub http: HttpRequest<'r>,
    /// The path and query as the client sent them. Unlike `$request_uri`, this copy keeps the
    /// token.
    pub original_request_uri: &'r [u8],
    /// The engine's state machine. It is mutably borrowed while the engine handles an event. The
    /// engine may then read a variable that depends on a `$signed_urls_*` variable, so the getters
    /// of those must use `try_borrow_mut`.
    lifecycle: RefCell<Lifecycle<'r, LocConf>>,
    preview: Cell<Option<&'r Preview<'r>>>,
    /// The number of times that a `$signed_urls_*` variable was read while the engine was computing
    /// the verdict.
    reentries: Cell<u32>,
    /// Set when a policy variable depends on `$signed_urls_status` or the like. nginx may have
    /// cached the incomplete value, so the flag stays set for the whole request.
    has_variable_cycle: Cell<bool>,
    /// The client's `Accept-Encoding`, while it is hidden for a playlist.
    pub accept_encoding: Cell<Option<HiddenHeader>>,
    /// What the body filter does with the response.
    pub body: Cell<BodyMode>,
    /// The lowest `maxBodySize` of the request's valid tokens.
    pub body_limit: Cell<Option<BodyLimit>>,
    /// The signature of the last request to a bucket, by this request or a subrequest.
    pub signature: Cell<Option<&'r Signature<'r>>>,
    /// All of the client's headers, while the request is in a bucket's location.
    pub saved_headers: Cell<Option<&'r SavedHeaders>>,
}

/// The provisional verdict that the variables report before the access phase. It is reused as long
/// as the location, the phase handler and the path stay the same, because nginx may read a variable
/// once for its length and again for its bytes.
struct Preview<'r> {
    /// The location, the index of the phase handler and the address of the path for which the
    /// verdict was computed.
    position: (*const LocConf, isize, *const u8),
    verdict: Option<&'r Verdict<'r>>,
}

impl<'r> Context<'r> {
    pub fn new(http: HttpRequest<'r>) -> Self {
        Self {
            http,
            original_request_uri: http.request_uri(),
            lifecycle: RefCell::new(Lifecycle::new(http.method())),
            preview: Cell::new(None),
            reentries: Cell::new(0),
            has_variable_cycle: Cell::new(false),
            accept_encoding: Cell::new(None),
            body: Cell::new(BodyMode::Pass),
            body_limit: Cell::new(None),
            signature: Cell::new(None),
            saved_headers: Cell::new(None),
        }
    }

    /// Returns the request's context, and creates it if the current location has an active policy.
    #[inline]
    pub fn of(http: HttpRequest<'r>) -> Option<&'r Self> {
        http.existing_context()
            .or_else(|| http.loc_conf().active_policy().and_then(|_| Self::in_any_location(http)))
    }

    /// Returns the request's context, and creates it even if the current location has no policy.
    /// A request that nginx could not parse has no URL to check, so it gets no context, and only
    /// its `error_page` decides where it goes.
    #[inline]
    pub fn in_any_location(http: HttpRequest<'r>) -> Option<&'r Self> {
        let is_unparsed = http.request_uri().is_empty() && http.is_internal();
        if is_unparsed { http.existing_context() } else { Some(http.context()) }
    }

    /// Returns the existing context of `http`, or None if `http` is a subrequest.
    #[inline]
    pub fn of_main(http: HttpRequest<'r>) -> Option<&'r Self> {
        http.existing_context().filter(|_| http.is_main())
    }

    /// Reports an event to the engine, applies its effects, and returns what nginx is to do next.
    /// `event` is the event's name in the debug log.
    #[inline(always)]
    pub fn dispatch<T: std::fmt::Debug>(
        &'r self,
        event: &'static str,
        handle: impl FnOnce(&mut Lifecycle<'r, LocConf>, &mut Effects<'r, LocConf>) -> T,
    ) -> T {
        let mut effects = Effects::default();
        // The borrow ends before the effects are applied, since one of them may read a variable.
        let next = handle(&mut self.lifecycle.borrow_mut(), &mut effects);
        if self.http.has_debug_log() {
            debug::log_event(self.http, event, &self.lifecycle.borrow(), &effects, &next);
        }
        effects.as_slice().iter().for_each(|effect| effects::apply(self, effect));
        next
    }

    /// Returns false if the engine would leave the response's headers as they are.
    #[inline]
    pub fn may_change_response(&self) -> bool {
        self.lifecycle.borrow().may_change_response(self.http.status())
    }

    /// Returns true if the request has reserved a use under `maxUses`.
    pub fn has_reserved_use(&self) -> bool {
        self.lifecycle.borrow().has_reserved_use()
    }

    /// Has the engine write the next piece of a playlist into `buffer`.
    pub fn write_body(&self, buffer: &mut [u8]) -> Option<Piece> {
        self.lifecycle.borrow_mut().write_body(buffer)
    }

    /// Records the current location, so that its policy still applies after a redirect to an error
    /// page.
    pub fn remember_location(&self) {
        if let Ok(mut lifecycle) = self.lifecycle.try_borrow_mut() {
            lifecycle.remember_location(self.http.loc_conf());
        }
    }

    /// Returns the verdict of the last access phase, and the mode under which it was applied.
    pub fn checked_verdict(&self) -> Option<(&'r Verdict<'r>, Mode)> {
        self.lifecycle.borrow().verdict()
    }

    /// Returns the mode of the policy that applies now, if no access phase has checked the request
    /// against it.
    #[inline]
    pub fn unchecked_mode(&self) -> Option<Mode> {
        self.lifecycle.borrow().unchecked_mode(self.http.loc_conf())
    }

    /// Returns true if the policy `id` has checked the request, or applies in the current location.
    pub fn is_covered_by(&self, id: PolicyId) -> bool {
        self.lifecycle.borrow().uses_policy(id, self.http.loc_conf())
    }

    /// Returns the permit of `http`, which is this request or a subrequest, to reach a bucket.
    pub fn permit(&self, http: HttpRequest<'r>) -> Option<&'r Permit<'r, LocConf>> {
        self.lifecycle.try_borrow().ok()?.permit(http.loc_conf(), http.uri())
    }

    /// Returns the bucket of this name in the policy that applies to the main request.
    pub fn find_bucket(&'r self, name: &str) -> Option<&'r Bucket> {
        self.lifecycle.try_borrow_mut().ok()?.find_bucket(&self, name)
    }

    /// Returns the verdict that the `$signed_urls_*` variables report. That is the verdict of the
    /// last access phase, or a preview if the policy that applies now has not checked the request
    /// yet. Returns None while a verdict is being computed.
    pub fn verdict_for_variables(&'r self) -> Option<&'r Verdict<'r>> {
        let Ok(mut lifecycle) = self.lifecycle.try_borrow_mut() else {
            self.reentries.set(self.reentries.get().wrapping_add(1));
            return None;
        };
        let http = self.http;
        if lifecycle.unchecked_mode(http.loc_conf()).is_none() {
            return lifecycle.verdict().map(|(verdict, _)| verdict);
        }
        let position = (ptr::from_ref(http.loc_conf()), http.phase_handler(), http.uri().as_ptr());
        if let Some(preview) = self.preview.get().filter(|preview| preview.position == position) {
            return preview.verdict;
        }
        // realip may not have run yet. If nginx cached a `geo` or `map` value now, the check in the
        // access phase would use a value computed from the wrong address.
        let verdict = http.without_caching_variables(|| lifecycle.preview(&self));
        self.preview.set(Some(http.alloc(|| Preview { position, verdict })));
        verdict
    }

    /// Returns `$signed_urls_tenant`. The value, even an empty one, may go into the request's path,
    /// so the engine is told, and then admits the request for no other tenant.
    pub fn tenant_for_variable(&'r self) -> Option<&'r [u8]> {
        let tenant = self.verdict_for_variables().and_then(Verdict::tenant);
        self.lifecycle.try_borrow_mut().ok()?.on_tenant_used(tenant);
        Some(tenant?.as_bytes())
    }

    /// Returns the value of an nginx variable that a policy uses. Returns None if the variable
    /// cannot be read, or if any policy variable has depended on the verdict that is being
    /// computed.
    pub fn policy_variable(&self, name: &str) -> Option<&'r [u8]> {
        let reentries = self.reentries.get();
        let value = match self.http.main_conf().variables.get(name) {
            Some(&index) => self.http.variable(index),
            None => self.http.variable_by_name(name),
        };
        if self.reentries.get() != reentries {
            self.has_variable_cycle.set(true);
        }
        value.filter(|_| !self.has_variable_cycle.get())
    }
}
