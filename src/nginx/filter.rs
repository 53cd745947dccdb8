//! A second nginx module, which holds the filters.
//!
//! A module's place in nginx's list sets the order of its filters and of its handlers alike. The
//! handlers must run first, so their module stays last. The filters must see what `expires`,
//! `add_header`, `sub_filter` and the origin have written, and the slices of a body in their order,
//! so this module stands just before the postpone filter, and runs just after it and before gzip.
//! `module.rs` and `config` put it there.

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nginx_sys::*;

use super::{Chain, Http, bits, unloading};
use crate::filters;

#[used]
#[unsafe(no_mangle)]
#[allow(non_upper_case_globals, reason = "nginx finds it by this name")]
pub static mut ngx_http_signed_urls_filter_module: ngx_module_t = ngx_module_t {
    ctx: (&raw const MODULE_CTX).cast_mut().cast(),
    type_: NGX_HTTP_MODULE as ngx_uint_t,
    ..ngx_module_t::default()
};

static MODULE_CTX: ngx_http_module_t = ngx_http_module_t {
    preconfiguration: Some(unloading::add_configuration),
    postconfiguration: Some(add_filters),
    create_main_conf: None,
    init_main_conf: None,
    create_srv_conf: None,
    merge_srv_conf: None,
    create_loc_conf: None,
    merge_loc_conf: None,
};

/// What a filter tells nginx.
pub enum FilterAction<'r> {
    /// What the filter was given goes on.
    Pass,
    /// Nothing goes on for now, not even the header.
    Hold,
    /// The header that was held goes on, and then this as the whole body.
    Send(&'r [u8]),
    /// From the header filter: an error page goes out in place of this answer.
    ReplaceWithError(u16),
    /// The request ends with no answer.
    Fail,
}

static mut NEXT_FILTERS: (ngx_http_output_header_filter_pt, ngx_http_output_body_filter_pt) =
    (None, None);

/// True once this process has put the filters into nginx's chain.
pub(super) fn is_installed() -> bool {
    // SAFETY: only `add_filters` writes the static, on nginx's one thread.
    unsafe { NEXT_FILTERS }.0.is_some()
}

/// Even with no policy: the chain is global, so it stays as a reload left it that then failed.
unsafe extern "C" fn add_filters(_: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: nginx builds the chain anew with each configuration, on its one thread.
    unsafe {
        NEXT_FILTERS = (ngx_http_top_header_filter, ngx_http_top_body_filter);
        ngx_http_top_header_filter = Some(header_filter);
        ngx_http_top_body_filter = Some(body_filter);
    }
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn header_filter(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx calls a filter with a live request, and only `add_filters` writes the static.
    // What it holds is the rest of nginx's chain.
    unsafe {
        let Some(next) = NEXT_FILTERS.0 else { return NGX_ERROR as ngx_int_t };
        if !unloading::is_configured() {
            return next(r);
        }
        let http = Http::new(r);
        match catch_panic(http, || filters::filter_headers(http)) {
            Some(FilterAction::Pass) => next(r),
            Some(FilterAction::Hold) => hold_header(r),
            // The caller finalizes the request with this status, as it does for the range filter's
            // 416. `ngx_http_filter_finalize_request` would run the error page right here, while
            // the upstream module goes on using a cache entry that the page has freed.
            Some(FilterAction::ReplaceWithError(status)) => {
                bits::discard_response(r);
                status as ngx_int_t
            }
            _ => NGX_ERROR as ngx_int_t,
        }
    }
}

/// An upstream that breaks off ends the request without a last buffer, so the body filter cannot
/// tell. nginx runs a request's cleanups however it ends, and before it writes the access log.
unsafe fn hold_header(r: *mut ngx_http_request_t) -> ngx_int_t {
    unsafe extern "C" fn end_request(r: *mut c_void) {
        // SAFETY: this is the request that the cleanup was added to, which is not freed yet.
        let http = unsafe { Http::new(r.cast()) };
        catch_panic(http, || filters::end_request(http));
    }
    // SAFETY: the caller passes a live request. nginx returns a cleanup in its pool, or null.
    match unsafe { ngx_http_cleanup_add(r, 0).as_mut() } {
        Some(cleanup) => {
            cleanup.handler = Some(end_request);
            cleanup.data = r.cast();
            NGX_OK as ngx_int_t
        }
        None => NGX_ERROR as ngx_int_t,
    }
}

unsafe extern "C" fn body_filter(r: *mut ngx_http_request_t, chain: *mut ngx_chain_t) -> ngx_int_t {
    // SAFETY: as in `header_filter`.
    unsafe {
        match NEXT_FILTERS.1 {
            Some(next) if !unloading::is_configured() || !filters::is_buffering(Http::new(r)) => {
                next(r, chain)
            }
            _ => filter_held_body(r, chain),
        }
    }
}

#[cold]
unsafe extern "C" fn filter_held_body(
    r: *mut ngx_http_request_t,
    chain: *mut ngx_chain_t,
) -> ngx_int_t {
    const ERROR: ngx_int_t = NGX_ERROR as ngx_int_t;
    // SAFETY: as in `header_filter`. The filters that follow copy the links of a chain.
    unsafe {
        let http = Http::new(r);
        let (Some(next_header), Some(next_body)) = NEXT_FILTERS else { return ERROR };
        match catch_panic(http, || filters::filter_body(http, Chain::new(chain))) {
            Some(FilterAction::Pass) => next_body(r, chain),
            Some(FilterAction::Hold) => NGX_OK as ngx_int_t,
            Some(FilterAction::Send(body)) => {
                let Some(mut last) = http.last_buffer_chain(body) else {
                    return fail(http);
                };
                match next_header(r) {
                    code if code == ERROR || code > NGX_OK as ngx_int_t => fail(http),
                    code if bits::is_header_only(r) != 0 => code,
                    _ => next_body(r, &raw mut last),
                }
            }
            _ => fail(http),
        }
    }
}

/// nginx drops the connection. The status is for the access log, which would say 200.
fn fail(http: Http) -> ngx_int_t {
    http.set_logged_status(502);
    NGX_ERROR as ngx_int_t
}

/// A panic stops here.
fn catch_panic<T>(http: Http, work: impl FnOnce() -> T) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work));
    outcome.map_err(|_| http.log(NGX_LOG_CRIT, format_args!("signed_urls: a filter panicked"))).ok()
}
