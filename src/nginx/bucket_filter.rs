//! The header filter for the responses of a bucket.
//!
//! It must run before all other filters: `add_header` must still work, and the slice filter must
//! not see a response that is then replaced. nginx.conf cannot do this job, because
//! `proxy_hide_header` takes no pattern, and `proxy_intercept_errors` needs an error page for each
//! status.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use nginx_sys::*;

use super::{HttpRequest, bits};
use crate::buckets::{self, Replacement};

type HeaderFilter = unsafe extern "C" fn(*mut ngx_http_request_t) -> ngx_int_t;

static mut NEXT_FILTER: ngx_http_output_header_filter_pt = None;

/// Puts the filter at the top of nginx's chain, unless it is there already. A worker calls this for
/// each request to a bucket, so a configuration with no bucket does not pay for the filter. It could
/// not be done in `postconfiguration`: other modules add their filters after that, and a failed
/// reload rebuilds the chain without calling the running configuration's modules.
pub fn install_bucket_filter() {
    // SAFETY: only nginx's main thread uses the chain, and no filter is running during a phase
    // handler or a reload. nginx changes the top of the chain only when it rebuilds all of it.
    unsafe {
        let top = ngx_http_top_header_filter;
        if !top.is_some_and(|top| ptr::fn_addr_eq(top, FILTER)) {
            NEXT_FILTER = top;
            ngx_http_top_header_filter = Some(FILTER);
        }
    }
}

/// Puts the filter back after a reload under `master_process off`, for the requests that are still
/// waiting for a bucket. This is the module's `init_module` callback, which runs once nginx has
/// rebuilt the chain. A master process has never installed the filter.
pub(super) extern "C" fn reinstall(_: *mut ngx_cycle_t) -> ngx_int_t {
    // SAFETY: only nginx's main thread uses `NEXT_FILTER`.
    if unsafe { NEXT_FILTER }.is_some() {
        install_bucket_filter();
    }
    NGX_OK as ngx_int_t
}

/// The filter's address. Rust does not promise that a function has only one, so it is taken once.
static FILTER: HeaderFilter = header_filter;

unsafe extern "C" fn header_filter(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx calls a filter with a valid request, and `NEXT_FILTER` was set before this
    // filter was installed. `filter_response` returns `Some` only if the request has an upstream.
    unsafe {
        let http = HttpRequest::new(r);
        let outcome = catch_unwind(AssertUnwindSafe(|| buckets::filter_response(http)));
        let (Some(next), Ok(replacement)) = (NEXT_FILTER, outcome) else {
            return NGX_ERROR as ngx_int_t;
        };
        let Some(Replacement { status, is_cacheable }) = replacement else { return next(r) };
        bits::cache_status_only(r, if is_cacheable { status.into() } else { 0 });
        // A subrequest's body reaches no client: a background update sends none, and the slice
        // filter ends the response on any error. An error page would be spliced into the file.
        if !http.is_main() {
            return next(r);
        }
        // The upstream module finalizes the request with this status, which sends the error page.
        bits::discard_response(r);
        status as ngx_int_t
    }
}
