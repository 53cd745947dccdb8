//! Changing a request's URL, and its way through the phases.

use std::ptr;

use nginx_sys::*;

use super::{Http, Next, bits, string};

impl<'r> Http<'r> {
    /// `was_encoded` decides whether `proxy_pass` encodes the path again, as it would have for
    /// the clean URL.
    pub fn set_uri(self, uri: &'r [u8], was_encoded: bool) {
        // SAFETY: see `Http::new`; `uri` lives as long as the request.
        unsafe {
            (*self.raw()).uri = string(uri);
            bits::set_quoted_uri(self.raw(), was_encoded.into());
            ngx_http_set_exten(self.raw());
        }
    }

    pub fn set_args(self, args: &'r [u8]) {
        // Only with a null pointer does nginx log `$args` as `-`, as it does for a URL with none.
        let args = if args.is_empty() { ngx_str_t::empty() } else { string(args) };
        // SAFETY: see `Http::new`; `args` lives as long as the request.
        unsafe { (*self.raw()).args = args };
    }

    pub fn set_request_uri(self, target: &'r [u8]) {
        // SAFETY: `target` lives as long as the request. The index is this cycle's, and all
        // zeroes is a variable that has not been read.
        unsafe {
            (*self.raw()).unparsed_uri = string(target);
            // nginx caches `$request_uri` once it is read.
            (*self.raw()).variables.add(self.hooks().request_uri).write_bytes(0, 1);
        }
    }

    /// Under `satisfy any`, has the phase end with `code` unless a later module agrees. A 401 or
    /// 407 from `auth_basic` stands, so that the client is still asked for a password.
    pub fn refuse_unless_satisfied(self, code: u16) -> Next<'r> {
        // SAFETY: see `Http::new`.
        unsafe {
            if !matches!((*self.raw()).access_code, 401 | 407) {
                (*self.raw()).access_code = code.into();
            }
        }
        Next::Decline
    }

    /// From the rewrite phase, goes back to the choice of a location, as `rewrite … last` does
    /// but without making the request internal.
    pub fn choose_location_again(self) -> Next<'r> {
        // That step is the one before the rewrite phase, and declining moves on by one.
        let before = self.core_main().phase_engine.location_rewrite_index.cast_signed() - 2;
        // SAFETY: see `Http::new`. The search starts from the server's own configuration.
        unsafe {
            ((*self.raw()).loc_conf, (*self.raw()).phase_handler) =
                ((*self.core_server().ctx).loc_conf, before)
        };
        Next::Decline
    }

    /// When no location matches, nginx's rewrite handler avoids running the server's rules twice
    /// by seeing that it is first in its phase. Ours now is, so it must step over that one.
    pub fn skip_server_rewrites(self) -> Next<'r> {
        let (engine, step) = (&self.core_main().phase_engine, self.phase_step());
        // SAFETY: the list of handlers goes on past the rewrite phase.
        unsafe {
            let next = (*engine.handlers.offset(step + 1)).handler;
            let is_rewrite =
                next.zip(self.hooks().rewrite).is_some_and(|(a, b)| ptr::fn_addr_eq(a, b));
            if is_rewrite && step.cast_unsigned() == engine.location_rewrite_index {
                (*self.raw()).phase_handler += 1;
            }
        }
        Next::Decline
    }
}
