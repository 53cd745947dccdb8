//! The module's context for one request, which lasts through internal redirects. It holds the
//! engine's state machine, and the little that only nginx needs.

use std::cell::{Cell, RefCell};
use std::ptr;

use signed_urls_engine::Verdict;
use signed_urls_engine::lifecycle::{Effects, Lifecycle, Mode, PolicyId};

use crate::config::LocConf;
use crate::nginx::{HiddenHeader, Http};
use crate::{debug, effects};

pub struct Context<'r> {
    /// The main request.
    pub http: Http<'r>,
    /// The path and query that the client sent. `$request_uri` loses its token, and this does not.
    pub sent_target: &'r [u8],
    /// This is borrowed while the engine handles an event. The engine may then read a variable that
    /// depends on one of the module's own, so those must not assume that it is free.
    lifecycle: RefCell<Lifecycle<'r, LocConf>>,
    preview: Cell<Option<&'r Preview<'r>>>,
    /// How often one of the module's variables was read while the engine was making its verdict.
    reentries: Cell<u32>,
    /// Set when a policy variable depends on `$signed_urls_status` or the like. nginx may have
    /// cached the incomplete value, so the flag stays set for the whole request.
    has_variable_cycle: Cell<bool>,
    /// The client's `Accept-Encoding`, while it is hidden for a playlist.
    pub accept_encoding: Cell<Option<HiddenHeader>>,
    /// The body so far, while it is buffered.
    pub body: Cell<Option<&'r RefCell<Vec<u8>>>>,
}

/// The verdict that variables show before the access phase. It is kept while the request stays in
/// one handler of one location with one path, because nginx may read a variable once for its length
/// and again for its bytes.
struct Preview<'r> {
    position: (*const LocConf, isize, *const u8),
    verdict: Option<&'r Verdict<'r>>,
}

impl<'r> Context<'r> {
    pub fn new(http: Http<'r>) -> Self {
        Self {
            http,
            sent_target: http.request_uri(),
            lifecycle: RefCell::new(Lifecycle::new(http.method())),
            preview: Cell::new(None),
            reentries: Cell::new(0),
            has_variable_cycle: Cell::new(false),
            accept_encoding: Cell::new(None),
            body: Cell::new(None),
        }
    }

    /// The context of a main request that is under a policy, or has been. A request that nginx could
    /// not parse has no URL to check, so it gets none and goes only where its `error_page` says.
    #[inline]
    pub fn of(http: Http<'r>) -> Option<&'r Self> {
        let is_unparsed = || http.request_uri().is_empty() && http.is_internal();
        http.existing_context().or_else(|| {
            (http.conf().active_policy().is_some() && !is_unparsed()).then(|| http.context())
        })
    }

    /// The context that `http` has already, unless `http` is a subrequest.
    #[inline]
    pub fn of_main(http: Http<'r>) -> Option<&'r Self> {
        http.existing_context().filter(|_| http.is_main())
    }

    /// Reports an event to the engine, applies its effects, and returns what nginx is to do next.
    /// `event` names it in the debug log.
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

    /// Makes the current location's policy follow the request into an error page.
    pub fn remember_location(&self) {
        if let Ok(mut lifecycle) = self.lifecycle.try_borrow_mut() {
            lifecycle.remember_location(self.http.conf());
        }
    }

    /// The verdict of the last access phase, and the mode under which it was applied.
    pub fn checked_verdict(&self) -> Option<(&'r Verdict<'r>, Mode)> {
        self.lifecycle.borrow().verdict()
    }

    /// The mode of the policy that applies now, if no access phase has checked the request against it.
    #[inline]
    pub fn unchecked_mode(&self) -> Option<Mode> {
        self.lifecycle.borrow().unchecked_mode(self.http.conf())
    }

    /// True when the policy `id` has checked the request, or is about to.
    pub fn is_covered_by(&self, id: PolicyId) -> bool {
        self.lifecycle.borrow().has_met(id, self.http.conf())
    }

    /// The verdict that the module's variables show: that of the last access phase, or a preview if
    /// the policy that applies now has not checked the request yet. None while a verdict is being made.
    pub fn verdict_for_variables(&'r self) -> Option<&'r Verdict<'r>> {
        let Ok(mut lifecycle) = self.lifecycle.try_borrow_mut() else {
            self.reentries.set(self.reentries.get().wrapping_add(1));
            return None;
        };
        let http = self.http;
        if lifecycle.unchecked_mode(http.conf()).is_none() {
            return lifecycle.verdict().map(|(verdict, _)| verdict);
        }
        let position = (ptr::from_ref(http.conf()), http.phase_handler(), http.uri().as_ptr());
        if let Some(preview) = self.preview.get().filter(|preview| preview.position == position) {
            return preview.verdict;
        }
        // A `geo` or `map` value that nginx cached now, before realip, would reach the real check.
        let verdict = http.without_caching_variables(|| lifecycle.preview(&self));
        self.preview.set(Some(http.keep(|| Preview { position, verdict })));
        verdict
    }

    /// The value of an nginx variable that a policy names. None if it cannot be read, or if any such
    /// variable has depended on the verdict that it is needed for.
    pub fn policy_variable(&self, name: &str) -> Option<&'r [u8]> {
        let reentries = self.reentries.get();
        let value = self.http.variable(*self.http.main_conf().variables.get(name)?);
        if self.reentries.get() != reentries {
            self.has_variable_cycle.set(true);
        }
        value.filter(|_| !self.has_variable_cycle.get())
    }
}
