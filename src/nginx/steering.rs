//! Changing a request's URL, and its way through the phases.

use std::ptr;

use nginx_sys::*;

use super::{HandlerAction, Http, bits, string};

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
            (*self.raw()).variables.add(self.nginx_refs().request_uri_index).write_bytes(0, 1);
        }
    }

    /// Under `satisfy any`, has the phase end with `code` unless a later module agrees. A 401 or
    /// 407 from `auth_basic` stands, so that the client is still asked for a password.
    pub fn set_access_code(self, code: u16) -> HandlerAction<'r> {
        // SAFETY: see `Http::new`.
        unsafe {
            if !matches!((*self.raw()).access_code, 401 | 407) {
                (*self.raw()).access_code = code.into();
            }
        }
        HandlerAction::Decline
    }

    /// From the rewrite phase, goes back to the choice of a location, as `rewrite … last` does
    /// but without making the request internal.
    pub fn find_location_again(self) -> HandlerAction<'r> {
        // That step is the one before the rewrite phase, and declining moves on by one.
        let previous_handler =
            self.core_main_conf().phase_engine.location_rewrite_index.cast_signed() - 2;
        // SAFETY: see `Http::new`. The search starts from the server's own configuration.
        unsafe {
            ((*self.raw()).loc_conf, (*self.raw()).phase_handler) =
                ((*self.core_srv_conf().ctx).loc_conf, previous_handler)
        };
        HandlerAction::Decline
    }

    /// When no location matches, nginx's rewrite handler avoids running the server's rules twice
    /// by seeing that it is first in its phase. Ours now is, so it must step over that one.
    pub fn skip_server_rewrites(self) -> HandlerAction<'r> {
        let (engine, current) = (&self.core_main_conf().phase_engine, self.phase_handler());
        // SAFETY: the list of handlers goes on past the rewrite phase.
        unsafe {
            let next = (*engine.handlers.offset(current + 1)).handler;
            let is_rewrite = next
                .zip(self.nginx_refs().rewrite_handler)
                .is_some_and(|(a, b)| ptr::fn_addr_eq(a, b));
            if is_rewrite && current.cast_unsigned() == engine.location_rewrite_index {
                (*self.raw()).phase_handler += 1;
            }
        }
        HandlerAction::Decline
    }
}
