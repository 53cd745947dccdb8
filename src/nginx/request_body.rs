//! The request body filter, and the body's declared length.

use std::panic::{AssertUnwindSafe, catch_unwind};

use nginx_sys::*;

use super::{HttpRequest, bits, unloading};
use crate::body_limit;

static mut NEXT_FILTER: ngx_http_request_body_filter_pt = None;

/// Adds the filter to nginx's chain. nginx calls it only for a request whose body is read.
///
/// # Safety
///
/// This must be called once for each configuration, from `postconfiguration`.
pub(super) unsafe fn add_filter() {
    // SAFETY: the core module has started a new chain for this configuration, on nginx's main thread.
    unsafe {
        NEXT_FILTER = ngx_http_top_request_body_filter;
        ngx_http_top_request_body_filter = Some(filter);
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
    /// Returns the request's `Content-Length`, or the length of a chunked body that has been read.
    pub fn request_body_length(self) -> Option<u64> {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.raw()).headers_in.content_length_n }.try_into().ok()
    }
}
