//! A second nginx module, which installs the header filter and the body filter.
//!
//! A module's position in nginx's module list sets the order of both its filters and its phase
//! handlers. The handlers must run first, so their module stays last in the list. The filters must
//! see the output of `expires`, `add_header`, `sub_filter` and the upstream, and must receive the
//! slices of a body in order. This module is therefore listed just before the postpone filter,
//! which makes it run just after that filter and before gzip. `module.rs` and the `config` file set
//! this order.

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nginx_sys::*;

use super::{Chain, HttpRequest, OutputBuffer, bits, request_body, unloading};
use crate::filters::{self, BodyMode};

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

/// The action that a filter asks nginx to take.
pub enum FilterAction {
    /// Pass the header or the chain to the next filter unchanged.
    Pass,
    /// Pass the header on unchanged, and then call [`filters::after_headers`].
    PassAndReport,
    /// Pass nothing to the next filter yet, not even the header.
    Hold,
    /// Send the delayed header, and then the new body through this buffer.
    Send(OutputBuffer),
    /// Replace the response with the error page for this status. Only the header filter may return
    /// this.
    ReplaceWithError(u16),
    /// End the request without a response. The status is for the access log.
    Fail(u16),
}

/// The next header filter and the next body filter in nginx's chains.
static mut NEXT_FILTERS: (ngx_http_output_header_filter_pt, ngx_http_output_body_filter_pt) =
    (None, None);

/// Returns true once this process has added the filters to nginx's chains.
pub(super) fn is_installed() -> bool {
    // SAFETY: only `add_filters` writes `NEXT_FILTERS`, on nginx's main thread.
    unsafe { NEXT_FILTERS }.0.is_some()
}

/// Adds the filters to nginx's chains, even if the configuration has no policy. The chains are
/// global and a failed reload does not roll them back, so the previous configuration, which may
/// have policies, would otherwise be left without the filters.
unsafe extern "C" fn add_filters(_: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: nginx rebuilds the chains for each configuration, on its main thread.
    unsafe {
        NEXT_FILTERS = (ngx_http_top_header_filter, ngx_http_top_body_filter);
        ngx_http_top_header_filter = Some(header_filter);
        ngx_http_top_body_filter = Some(body_filter);
        request_body::add_filter();
    }
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn header_filter(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx calls a filter with a valid request. Only `add_filters` writes `NEXT_FILTERS`,
    // and it stores nginx's next filters there.
    unsafe {
        let Some(next) = NEXT_FILTERS.0 else { return NGX_ERROR as ngx_int_t };
        if !unloading::is_configured() {
            return next(r);
        }
        let http = HttpRequest::new(r);
        match catch_panic(http, || filters::filter_headers(http)) {
            Some(FilterAction::Pass) => next(r),
            Some(FilterAction::PassAndReport) => {
                let code = next(r);
                catch_panic(http, || filters::after_headers(http));
                code
            }
            // The body filter cannot detect an upstream that disconnects early, because no last
            // buffer arrives. So the end of the request must be reported.
            Some(FilterAction::Hold) if http.add_end_cleanup() => NGX_OK as ngx_int_t,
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

impl HttpRequest<'_> {
    /// Has nginx call [`filters::end_request`]. If there is no memory for that, a use stays counted.
    pub fn report_end(self) {
        if !self.add_end_cleanup() {
            self.log(NGX_LOG_CRIT, format_args!("signed_urls: no memory to follow the response"));
        }
    }

    /// Adds a cleanup that reports the end of the request, and returns false if the allocation fails.
    /// nginx runs a request's cleanups however the request ends, and before it writes the access log.
    fn add_end_cleanup(self) -> bool {
        unsafe extern "C" fn end_request(r: *mut c_void) {
            // SAFETY: `r` is the request that the cleanup was added to, and nginx has not freed it yet.
            let http = unsafe { HttpRequest::new(r.cast()) };
            catch_panic(http, || filters::end_request(http));
        }
        // SAFETY: `HttpRequest::new` requires a valid request. nginx returns a cleanup in the
        // request's pool, or null.
        let Some(cleanup) = (unsafe { ngx_http_cleanup_add(self.raw(), 0).as_mut() }) else {
            return false;
        };
        cleanup.handler = Some(end_request);
        cleanup.data = self.raw().cast();
        true
    }
}

unsafe extern "C" fn body_filter(r: *mut ngx_http_request_t, chain: *mut ngx_chain_t) -> ngx_int_t {
    // SAFETY: nginx calls a body filter with a valid request and chain, and `NEXT_FILTERS` contains
    // nginx's next filters.
    unsafe {
        let Some(next) = NEXT_FILTERS.1 else { return NGX_ERROR as ngx_int_t };
        if !unloading::is_configured() {
            return next(r, chain);
        }
        match filters::body_mode(HttpRequest::new(r)) {
            BodyMode::Pass => next(r, chain),
            BodyMode::Receive => receive_body(r, chain),
            BodyMode::Send(buffer) => {
                // The original body has ended, so nginx is only saying that the client can take more.
                Chain::new(chain).consume(|_| {});
                send_body(r, buffer)
            }
        }
    }
}

#[cold]
unsafe fn receive_body(r: *mut ngx_http_request_t, chain: *mut ngx_chain_t) -> ngx_int_t {
    // SAFETY: the arguments are those of `body_filter`.
    unsafe {
        let http = HttpRequest::new(r);
        let Some(next_header) = NEXT_FILTERS.0 else { return NGX_ERROR as ngx_int_t };
        match catch_panic(http, || filters::receive_body(http, Chain::new(chain))) {
            Some(FilterAction::Hold) => NGX_OK as ngx_int_t,
            Some(FilterAction::Send(buffer)) => match next_header(r) {
                code if code == NGX_ERROR as ngx_int_t || code > NGX_OK as ngx_int_t => {
                    fail(http, 502)
                }
                code if bits::is_header_only(r) != 0 => code,
                _ => send_body(r, buffer),
            },
            Some(FilterAction::Fail(status)) => fail(http, status),
            _ => fail(http, 502),
        }
    }
}

#[cold]
unsafe fn send_body(r: *mut ngx_http_request_t, buffer: OutputBuffer) -> ngx_int_t {
    // SAFETY: `r` is the request of `body_filter`, and `buffer` is the one that was made for it.
    unsafe {
        let http = HttpRequest::new(r);
        let Some(next) = NEXT_FILTERS.1 else { return NGX_ERROR as ngx_int_t };
        buffer.send(r, next, |bytes| catch_panic(http, || filters::write_piece(http, bytes))?)
    }
}

/// Makes nginx terminate the request. The status is set only for the access log, which would
/// otherwise show 200.
fn fail(http: HttpRequest, status: u16) -> ngx_int_t {
    http.set_logged_status(status);
    NGX_ERROR as ngx_int_t
}

/// Runs `work`. If it panics, logs that and returns None, because a panic must not unwind into
/// nginx.
fn catch_panic<T>(http: HttpRequest, work: impl FnOnce() -> T) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work));
    outcome.map_err(|_| http.log(NGX_LOG_CRIT, format_args!("signed_urls: a filter panicked"))).ok()
}
