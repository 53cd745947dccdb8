//! Keeps nginx's filter chain usable after a failed reload that added `load_module`.
//!
//! The chain is global, and nginx does not roll it back when a reload fails late, as it does for a
//! port that is in use or a revocation list that workers cannot read. nginx then unloads the
//! library, while the chain still points into it, and every worker that it starts afterwards would
//! crash. The module's filters cannot be unlinked, because the next filter keeps their addresses in
//! a private variable. So the library stays loaded, and the filters pass everything through.

use std::ffi::c_void;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

use nginx_sys::*;

use super::filter::{self, ngx_http_signed_urls_filter_module};
use super::module::ngx_http_signed_urls_module;

/// The number of configurations in this process that have an `http` block with this module.
static CONFIGURATIONS: AtomicUsize = AtomicUsize::new(0);

/// Returns false if the running configuration does not have this module. Its requests then have no
/// slot for the module's configuration, so the filters must not look at them.
#[inline]
pub fn is_configured() -> bool {
    CONFIGURATIONS.load(Relaxed) != 0
}

/// Counts this configuration until nginx frees it. This is the filter module's `preconfiguration`
/// callback.
pub unsafe extern "C" fn add_configuration(cf: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: `cf` is valid, and its pool is the cycle's. A pool runs its cleanups in reverse
    // order, so this cleanup runs before the one that `load_module` added to unload the library.
    unsafe {
        let Some(cleanup) = ngx_pool_cleanup_add((*cf).pool, 0).as_mut() else {
            return NGX_ERROR as ngx_int_t;
        };
        cleanup.handler = Some(remove_configuration);
        cleanup.data = (*cf).cycle.cast();
    }
    CONFIGURATIONS.fetch_add(1, Relaxed);
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn remove_configuration(cycle: *mut c_void) {
    if CONFIGURATIONS.fetch_sub(1, Relaxed) > 1 {
        return;
    }
    // SAFETY: nginx frees configurations on its main thread, and none that uses the modules is left.
    unsafe {
        // Reset the indexes in case the library stays loaded. Otherwise the next `load_module`
        // would reuse a `ctx_index` that nginx may have given to another module since.
        ngx_http_signed_urls_module.ctx_index = NGX_MODULE_UNSET_INDEX;
        ngx_http_signed_urls_filter_module.ctx_index = NGX_MODULE_UNSET_INDEX;

        // If the cycle being freed is not the running one, a reload has failed. The running cycle
        // is freed only after a new one has rebuilt the filter chain.
        let has_failed = !ptr::eq(cycle.cast(), ngx_cycle);
        if has_failed && filter::is_installed() && ngx_process != NGX_PROCESS_WORKER as usize {
            keep_library_loaded();
        }
    }
}

/// Opens the library once more, and never closes that handle.
pub fn keep_library_loaded() {
    // SAFETY: `dladdr` fills `library` when it succeeds, and `RTLD_NOLOAD` runs no code. For a
    // module that is linked into nginx, the calls have no effect.
    unsafe {
        let mut library: libc::Dl_info = mem::zeroed();
        if libc::dladdr((&raw const CONFIGURATIONS).cast(), &raw mut library) != 0 {
            libc::dlopen(library.dli_fname, libc::RTLD_NOW | libc::RTLD_NOLOAD);
        }
    }
}

/// The value of nginx's macro of the same name, which bindgen does not translate.
const NGX_MODULE_UNSET_INDEX: ngx_uint_t = ngx_uint_t::MAX;
