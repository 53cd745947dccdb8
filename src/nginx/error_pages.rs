//! Error pages that nginx follows while it is still choosing the location.
//!
//! It answers 413 for a long `Content-Length`, and 404 for an `internal` location, before any
//! handler has seen that location. `error_page 413 = @origin` would then shed its policy. The one
//! thing that nginx does on the way is to evaluate the page's name, so an empty variable is added
//! to that name, and reading it notes the location.

use nginx_sys::*;

use super::directive::compile;
use super::{bytes, string};

pub const VARIABLE: &str = "signed_urls_leaving_location";

/// # Safety
///
/// `cf` must be the configuration being merged, and `core` one of its merged locations.
pub unsafe fn add_location_marker(
    cf: *mut ngx_conf_t,
    core: &ngx_http_core_loc_conf_t,
) -> Option<()> {
    let marker = format!("${{{VARIABLE}}}");
    // SAFETY: the array holds error pages. Other locations may share it, and lose nothing.
    let pages: &mut [ngx_http_err_page_t] =
        unsafe { core.error_pages.as_mut().map_or(&mut [], |pages| pages.as_slice_mut()) };
    for page in pages {
        // SAFETY: the strings are the directive's words, in the configuration's pool.
        let (name, args) = unsafe { (bytes(page.value.value), bytes(page.args)) };
        let is_early = page.status == 413 || page.status == 404 && core.internal != 0;
        if is_early && !name.ends_with(marker.as_bytes()) {
            let separator: &[u8] = if args.is_empty() { b"" } else { b"?" };
            let marked = [name, separator, args, marker.as_bytes()].concat();
            // SAFETY: the copy lasts as long as the configuration, as what is compiled must.
            unsafe {
                let copy = ngx_str_t::from_bytes((*cf).pool, &marked)?;
                page.value = compile(cf, copy)?.0.read();
            }
            page.args = string(b"");
        }
    }
    Some(())
}
