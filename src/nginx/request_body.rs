//! The request body filter, and the body's declared length.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use nginx_sys::*;

use super::{HttpRequest, bits, unloading};
use crate::body_limit;

static mut NEXT_FILTER: ngx_http_request_body_filter_pt = None;

/// Adds the filter to nginx's chain. nginx calls it only for a request whose body is read.
///
/// # Safety
///
/// This must be called on nginx's main thread, and only if the chain does not have the filter.
pub(super) unsafe fn add_filter() {
    // SAFETY: the caller guarantees that nothing else uses the chain, and that this makes no loop.
    unsafe {
        NEXT_FILTER = ngx_http_top_request_body_filter;
        ngx_http_top_request_body_filter = Some(filter);
    }
}

/// Adds the filter again if nginx has started a new chain without it. That happens when a reload fails
/// between the core module's `postconfiguration` and this module's, and lasts until the next reload.
pub fn restore_body_filter() {
    // SAFETY: only nginx's main thread uses the chain, and no body filter is running during a phase
    // handler. A chain that starts with nginx's last filter does not have this one.
    unsafe {
        let last: unsafe extern "C" fn(_, _) -> _ = ngx_http_request_body_save_filter;
        if { ngx_http_top_request_body_filter }.is_some_and(|top| ptr::fn_addr_eq(top, last)) {
            add_filter();
        }
    }
}

unsafe extern "C" fn filter(r: *mut ngx_http_request_t, chain: *mut ngx_chain_t) -> ngx_int_t {
    // SAFETY: nginx calls a filter with a valid request, and a chain in which each link has a buffer.
    // Only `add_filter` writes `NEXT_FILTER`, and it stores nginx's next filter there.
    unsafe {
        let Some(next) = NEXT_FILTER else { return NGX_HTTP_INTERNAL_SERVER_ERROR as ngx_int_t };
        if !unloading::is_configured() {
            return next(r, chain);
        }
        let size = || {
            let links = std::iter::successors(chain.as_ref(), |link| link.next.as_ref());
            links.map(|link| bits::buffer_size(link.buf).unsigned_abs()).sum()
        };
        let http = HttpRequest::new(r);
        match catch_unwind(AssertUnwindSafe(|| body_limit::is_received_too_large(http, size))) {
            Ok(false) => next(r, chain),
            Ok(true) => NGX_HTTP_REQUEST_ENTITY_TOO_LARGE as ngx_int_t,
            Err(_) => NGX_HTTP_INTERNAL_SERVER_ERROR as ngx_int_t,
        }
    }
}

impl HttpRequest<'_> {
    /// Returns false if the client cannot send a body with this request.
    pub fn may_have_body(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::may_have_body(self.raw()) != 0 }
    }

    /// Discards the body without asking the client for it, as nginx does before its own 413. An error
    /// page can then be proxied.
    pub fn discard_request_body(self) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::discard_request_body(self.raw()) };
    }

    /// Returns the request's `Content-Length`, or the length of a chunked body that has been read.
    pub fn request_body_length(self) -> Option<u64> {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.raw()).headers_in.content_length_n }.try_into().ok()
    }
}
