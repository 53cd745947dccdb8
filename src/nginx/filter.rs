//! A second nginx module, which holds the header filter.
//!
//! A module's place in nginx's list sets the order of its filters and of its handlers alike. The
//! handlers must run first, so their module stays last. The filter must see what `expires`,
//! `add_header` and the origin have written, so this module stands just before the postpone
//! filter, and runs just after it and before gzip. `module.rs` and `config` put it there.

use std::panic::{AssertUnwindSafe, catch_unwind};

use nginx_sys::*;

use super::Http;
use crate::answer;

#[used]
#[unsafe(no_mangle)]
#[allow(non_upper_case_globals, reason = "nginx finds it by this name")]
pub static mut ngx_http_signed_urls_filter_module: ngx_module_t = ngx_module_t {
    ctx: (&raw const CONTEXT).cast_mut().cast(),
    type_: NGX_HTTP_MODULE as ngx_uint_t,
    ..ngx_module_t::default()
};

static CONTEXT: ngx_http_module_t = ngx_http_module_t {
    preconfiguration: None,
    postconfiguration: Some(add_filter),
    create_main_conf: None,
    init_main_conf: None,
    create_srv_conf: None,
    merge_srv_conf: None,
    create_loc_conf: None,
    merge_loc_conf: None,
};

static mut NEXT_FILTER: ngx_http_output_header_filter_pt = None;

/// Even with no policy: the chain is global, so it stays as a reload left it that then failed.
unsafe extern "C" fn add_filter(_: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: nginx builds the chain anew with each configuration, on its one thread.
    unsafe {
        NEXT_FILTER = ngx_http_top_header_filter;
        ngx_http_top_header_filter = Some(filter);
    }
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn filter(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx calls a filter with a live request, and only `add_filter` writes the static.
    let (http, next) = unsafe { (Http::new(r), NEXT_FILTER) };
    match (catch_unwind(AssertUnwindSafe(|| answer::write_headers(http))), next) {
        // SAFETY: it is the rest of nginx's chain.
        (Ok(()), Some(next)) => unsafe { next(r) },
        _ => {
            http.log(NGX_LOG_CRIT, format_args!("signed_urls: the header filter panicked"));
            NGX_ERROR as ngx_int_t
        }
    }
}
