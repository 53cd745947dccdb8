//! Keeps a location's policy in force for error pages that nginx redirects to during the
//! find-config phase.
//!
//! In that phase nginx responds with 413 to an oversized `Content-Length`, and with 404 to an
//! external request for an `internal` location, before any handler has run in the location.
//! `error_page 413 = @origin` would therefore escape the location's policy. The only hook on the
//! way is that nginx evaluates the error page's URI. So the module appends an empty variable to
//! that URI, and the variable's getter records the location.

use nginx_sys::*;

use super::directive::compile;
use super::{bytes, string};

/// The name of the empty variable whose getter records the current location.
pub const VARIABLE: &str = "signed_urls_leaving_location";

/// Appends [`VARIABLE`] to the URI of each error page of `core` that the find-config phase can
/// redirect to. Returns None if an allocation or the compilation fails.
///
/// # Safety
///
/// `cf` must be the configuration being merged, and `core` one of its merged locations.
pub unsafe fn add_location_marker(
    cf: *mut ngx_conf_t,
    core: &ngx_http_core_loc_conf_t,
) -> Option<()> {
    let marker = format!("${{{VARIABLE}}}");
    // SAFETY: `error_pages` is null or an array of `ngx_http_err_page_t`. Other locations may share
    // the array, but the added variable is empty, so their URIs do not change.
    let pages: &mut [ngx_http_err_page_t] =
        unsafe { core.error_pages.as_mut().map_or(&mut [], |pages| pages.as_slice_mut()) };
    for page in pages {
        // SAFETY: the strings are the directive's arguments, which are in the configuration's pool.
        let (name, args) = unsafe { (bytes(page.value.value), bytes(page.args)) };
        let is_early = page.status == 413 || page.status == 404 && core.internal != 0;
        if is_early && !name.ends_with(marker.as_bytes()) {
            let separator: &[u8] = if args.is_empty() { b"" } else { b"?" };
            let marked = [name, separator, args, marker.as_bytes()].concat();
            // SAFETY: the copy is allocated in the configuration's pool, as `compile` requires.
            unsafe {
                let copy = ngx_str_t::from_bytes((*cf).pool, &marked)?;
                page.value = compile(cf, copy)?.0.read();
            }
            page.args = string(b"");
        }
    }
    Some(())
}
