//! An nginx shared memory zone, exposed as a slice of atomic words. The slice contains no pointers,
//! so a worker that dies during a write can corrupt only the value that it was writing.

use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nginx_sys::*;

use super::module::{check_file_access, ngx_http_signed_urls_module};
use super::string;

/// A shared memory zone. Its content survives a reload if its size is unchanged, and the master
/// process unlocks its mutex if the worker that locked it dies. `Zone` is not `Clone`, so that it
/// cannot outlive its configuration.
pub struct Zone(NonNull<ngx_shm_zone_t>);

impl Zone {
    /// Returns the minimum size of a zone. nginx's own modules require the same eight pages,
    /// because the slab allocator needs some pages for itself.
    pub fn min_size() -> usize {
        // SAFETY: nginx sets `ngx_pagesize` once, before it reads a configuration.
        8 * unsafe { ngx_pagesize }
    }

    /// Adds a zone to the configuration. Returns None on an error, which nginx has then logged.
    ///
    /// # Safety
    ///
    /// `cf` must be the configuration being read, and the result must not outlive it.
    pub(super) unsafe fn add(cf: *mut ngx_conf_t, name: &'static str, size: usize) -> Option<Self> {
        let (mut name, tag) =
            (string(name.as_bytes()), (&raw mut ngx_http_signed_urls_module).cast());
        // SAFETY: nginx returns a zone that lasts as long as the configuration, or null.
        unsafe {
            let mut zone = NonNull::new(ngx_shared_memory_add(cf, &raw mut name, size, tag))?;
            zone.as_mut().init = Some(init_zone);
            zone.as_mut().data = (*cf).cycle.cast();
            Some(Self(zone))
        }
    }

    /// Returns the zone's memory. The slice is empty until nginx has initialized the zone, which it
    /// does after reading the configuration and before it serves a request.
    pub fn words(&self) -> &[AtomicU64] {
        let Some(pool) = self.initialized_pool() else { return &[] };
        // SAFETY: `init_zone` stored the number of the following words in the first word. All
        // access to those words is atomic.
        unsafe {
            let first = (*pool.as_ptr()).data.cast::<u64>();
            std::slice::from_raw_parts(first.add(1).cast(), first.read() as usize)
        }
    }

    /// Runs `work` with the zone's mutex locked.
    pub fn locked<T>(&self, work: impl FnOnce(&[AtomicU64]) -> T) -> T {
        struct LockGuard(*mut ngx_shmtx_t);
        impl Drop for LockGuard {
            fn drop(&mut self) {
                // SAFETY: this process locked the mutex when it created the guard.
                unsafe { ngx_shmtx_unlock(self.0) };
            }
        }
        // SAFETY: nginx created the mutex when it initialized the slab pool.
        let _guard = self.initialized_pool().map(|pool| unsafe {
            let mutex = &raw mut (*pool.as_ptr()).mutex;
            ngx_shmtx_lock(mutex);
            LockGuard(mutex)
        });
        work(self.words())
    }

    fn initialized_pool(&self) -> Option<NonNull<ngx_slab_pool_t>> {
        // SAFETY: the zone belongs to this configuration. `shm.addr` is null until the zone is
        // mapped, and then points to its slab pool.
        unsafe {
            let pool = NonNull::new(self.0.as_ref().shm.addr.cast::<ngx_slab_pool_t>())?;
            (!(*pool.as_ptr()).data.is_null()).then_some(pool)
        }
    }
}

/// The zone's `init` callback. Allocates all of a new zone as one block, and checks the workers'
/// access to the files they follow. The check is made here because this is the first callback in
/// which the workers' user is known, and the last one that can fail without terminating the master
/// process.
unsafe extern "C" fn init_zone(zone: *mut ngx_shm_zone_t, _: *mut std::ffi::c_void) -> ngx_int_t {
    // SAFETY: nginx has mapped the zone and initialized its slab pool, and a new zone's pages are
    // zeroed. `Zone::add` set `data` to the cycle, whose configuration has been parsed.
    unsafe {
        let pool = (*zone).shm.addr.cast::<ngx_slab_pool_t>();
        if (*pool).data.is_null() {
            let size = (*pool).pfree * ngx_pagesize;
            let Some(first) = NonNull::new(ngx_slab_alloc(pool, size)) else {
                return NGX_ERROR as ngx_int_t;
            };
            first.cast::<u64>().write((size / size_of::<u64>() - 1) as u64);
            (*pool).data = first.as_ptr();
        }
        check_file_access((*zone).data.cast())
    }
}
