//! What a request has earned, and whether it may have that.

use std::cell::Cell;

use signed_urls::Verdict;

use crate::nginx::Http;

/// What the request has earned so far, over all the locations that it has been through.
#[derive(Default)]
pub struct Earned<'r> {
    access: Cell<Access>,
    /// The first verdict with a grant.
    grant: Cell<Option<&'r Verdict<'r>>>,
    pub rate: Cell<Option<u64>>,
    /// The first verdict whose link sets headers.
    pub headers: Cell<Option<&'r Verdict<'r>>>,
}

/// What the access modules have said.
#[derive(Clone, Copy, Default, PartialEq)]
enum Access {
    #[default]
    NotAsked,
    /// An access phase has begun, and nginx has not gone past it. If it fails, and the location
    /// has `recursive_error_pages`, nothing will show that an error page was followed.
    Asking {
        hides_error_page: bool,
    },
    Agreed,
    /// For good: an error page that all agree to show must not bring the grant.
    Refused,
}

impl<'r> Earned<'r> {
    /// An access phase begins.
    pub fn ask(&self, http: Http) {
        let refused = match self.access.get() {
            // Or a module has sent the request on, as Lua's `ngx.exec` does.
            Access::Asking { hides_error_page } => hides_error_page || http.has_error_page(),
            // The first location failed before it could ask, as it does under `limit_req`.
            Access::NotAsked => http.has_failed(),
            Access::Agreed => false,
            Access::Refused => true,
        };
        let asking = Access::Asking { hides_error_page: http.has_recursive_error_pages() };
        self.access.set(if refused { Access::Refused } else { asking });
    }

    /// Notes what a valid token brings.
    pub fn add(&self, http: Http, verdict: &'r Verdict<'r>) {
        if verdict.set_cookie().is_some() && self.grant.get().is_none() {
            self.grant.set(Some(verdict));
        }
        if verdict.response_headers().next().is_some() && self.headers.get().is_none() {
            self.headers.set(Some(verdict));
        }
        if let Some(rate) = verdict.rate_limit() {
            let rate = rate.min(self.rate.get().unwrap_or(rate));
            self.rate.set(Some(rate));
            // This is only for `$limit_rate` to show. The header filter sets the rate that counts,
            // and a `map` in `limit_rate` may depend on the response, so it must not be cached now.
            http.without_caching_variables(|| http.cap_rate(rate));
        }
    }

    /// A policy refuses. An error page may lead to another, which starts afresh.
    pub fn forfeit(&self) {
        self.grant.set(None);
        self.headers.set(None);
        if self.access.get() != Access::Refused {
            self.access.set(Access::NotAsked);
        }
    }

    /// nginx has gone past the access phase.
    pub fn agree(&self) {
        if matches!(self.access.get(), Access::Asking { .. }) {
            self.access.set(Access::Agreed);
        }
    }

    /// True when every access module has let the request in.
    pub fn is_agreed(&self) -> bool {
        self.access.get() == Access::Agreed
    }

    pub fn grant(&self) -> Option<&'r Verdict<'r>> {
        self.grant.get().filter(|_| self.is_agreed())
    }
}
