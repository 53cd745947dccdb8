//! Changes a request's URL, and the order in which it passes through nginx's phases.

use std::ptr;

use nginx_sys::*;

use super::{HandlerAction, HttpRequest, bits, string};

impl<'r> HttpRequest<'r> {
    /// Sets `$uri`. `was_encoded` becomes `r->quoted_uri`, which makes `proxy_pass` percent-encode
    /// the path as it would have for the URL without the token.
    pub fn set_uri(self, uri: &'r [u8], was_encoded: bool) {
        // SAFETY: the request is valid, and `uri` lives as long as the request.
        unsafe {
            (*self.raw()).uri = string(uri);
            bits::set_quoted_uri(self.raw(), was_encoded.into());
            ngx_http_set_exten(self.raw());
        }
    }

    pub fn set_args(self, args: &'r [u8]) {
        // nginx logs `$args` as `-` only if the pointer is null, as it is for a URL without a
        // query.
        let args = if args.is_empty() { ngx_str_t::empty() } else { string(args) };
        // SAFETY: the request is valid, and `args` lives as long as the request.
        unsafe { (*self.raw()).args = args };
    }

    pub fn set_request_uri(self, target: &'r [u8]) {
        // SAFETY: `target` lives as long as the request, and the index belongs to the request's
        // configuration. A zeroed value means that the variable has not been evaluated.
        unsafe {
            (*self.raw()).unparsed_uri = string(target);
            // nginx caches `$request_uri` once it is read.
            (*self.raw()).variables.add(self.nginx_refs().request_uri_index).write_bytes(0, 1);
        }
    }

    /// Under `satisfy any`, makes the access phase end with `code` unless a later module allows the
    /// request. An earlier 401 or 407 from `auth_basic` is kept, so that the client is still asked
    /// for a password.
    pub fn set_access_code(self, code: u16) -> HandlerAction<'r> {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe {
            if !matches!((*self.raw()).access_code, 401 | 407) {
                (*self.raw()).access_code = code.into();
            }
        }
        HandlerAction::Decline
    }

    /// Sends the request from the rewrite phase back to the find-config phase, as `rewrite … last`
    /// does, but without making the request internal.
    pub fn find_location_again(self) -> HandlerAction<'r> {
        // The find-config phase is just before the rewrite phase, and `NGX_DECLINED` advances the
        // index by one.
        let previous_handler =
            self.core_main_conf().phase_engine.location_rewrite_index.cast_signed() - 2;
        // SAFETY: the request is valid. The location search must start from the server's own
        // `loc_conf`.
        unsafe {
            ((*self.raw()).loc_conf, (*self.raw()).phase_handler) =
                ((*self.core_srv_conf().ctx).loc_conf, previous_handler)
        };
        HandlerAction::Decline
    }

    /// Skips the rewrite module's handler when no location matched. That handler avoids running the
    /// server's rules a second time by checking that it is first in the rewrite phase. This
    /// module's handler is first instead, so that check no longer works.
    pub fn skip_server_rewrites(self) -> HandlerAction<'r> {
        let (engine, current) = (&self.core_main_conf().phase_engine, self.phase_handler());
        // SAFETY: later phases always have handlers, so `current + 1` is within the array.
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
