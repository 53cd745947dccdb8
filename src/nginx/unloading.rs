//! Keeps nginx's filter chain usable after a failed reload that added `load_module`.
//!
//! The chain is global, and nginx does not roll it back when a reload fails late, as it does for a
//! port that is in use or a revocation list that workers cannot read. nginx then unloads the
//! library, while the chain still points into it, and every worker that it starts afterwards would
//! crash. Our filters cannot be unlinked, because the next filter keeps their addresses in a
//! private variable. So the library stays loaded, and the filters pass everything on.

use std::ffi::c_void;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

use nginx_sys::*;

use super::filter::{self, ngx_http_signed_urls_filter_module};
use super::module::ngx_http_signed_urls_module;

/// How many of this process's configurations have an `http` block with this module.
static CONFIGURATIONS: AtomicUsize = AtomicUsize::new(0);

/// False when the running configuration does not have this module. Its requests then have no slot
/// for the module's configuration, so the filters must not look at them.
#[inline]
pub fn is_configured() -> bool {
    CONFIGURATIONS.load(Relaxed) != 0
}

/// nginx's `preconfiguration`: counts this configuration until nginx frees it.
pub unsafe extern "C" fn add_configuration(cf: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: the pool is the cycle's. It runs its cleanups in reverse order, so this one runs
    // before the one with which `load_module` unloads the library.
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
        // A library that stays loaded must look new to the next `load_module`. Otherwise it would
        // keep a slot that nginx may have given to another module since.
        ngx_http_signed_urls_module.ctx_index = NGX_MODULE_UNSET_INDEX;
        ngx_http_signed_urls_filter_module.ctx_index = NGX_MODULE_UNSET_INDEX;

        // The running configuration is freed only once a new one has built the chain again.
        let has_failed = !ptr::eq(cycle.cast(), ngx_cycle);
        if has_failed && filter::is_installed() && ngx_process != NGX_PROCESS_WORKER as usize {
            keep_library_loaded();
        }
    }
}

/// Opens the library once more, and never closes that handle.
fn keep_library_loaded() {
    // SAFETY: `dladdr` fills `library` when it succeeds, and `RTLD_NOLOAD` runs no code. For a
    // module that is linked into nginx, the calls have no effect.
    unsafe {
        let mut library: libc::Dl_info = mem::zeroed();
        if libc::dladdr((&raw const CONFIGURATIONS).cast(), &raw mut library) != 0 {
            libc::dlopen(library.dli_fname, libc::RTLD_NOW | libc::RTLD_NOLOAD);
        }
    }
}

/// nginx's macro of this name, which bindgen does not translate.
const NGX_MODULE_UNSET_INDEX: ngx_uint_t = ngx_uint_t::MAX;
