//! Memory that all workers share, as plain atomic words. It holds no pointers, so a worker that
//! dies while it writes can spoil nothing but the value that it was writing.

use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nginx_sys::*;

use super::module::{check_list_access, ngx_http_signed_urls_module};
use super::string;

/// One of nginx's zones. It lasts through reloads while its size stays, and the master frees its
/// lock if the holder dies. It is not `Clone`, so that it cannot outlive its configuration.
pub struct Zone(NonNull<ngx_shm_zone_t>);

impl Zone {
    /// The least that nginx's own modules take: its allocator needs pages for itself.
    pub fn min_size() -> usize {
        // SAFETY: nginx sets this once, before it reads a configuration.
        8 * unsafe { ngx_pagesize }
    }

    /// None if nginx has logged why not.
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

    /// The zone's memory. It is empty until nginx has initialized the zone, which it does after
    /// reading the configuration and before it serves a request.
    pub fn words(&self) -> &[AtomicU64] {
        let Some(pool) = self.initialized_pool() else { return &[] };
        // SAFETY: `init_zone` has made the first word the count of those behind it. All access to
        // them is atomic.
        unsafe {
            let first = (*pool.as_ptr()).data.cast::<u64>();
            std::slice::from_raw_parts(first.add(1).cast(), first.read() as usize)
        }
    }

    /// Runs `work` while no other worker does.
    pub fn locked<T>(&self, work: impl FnOnce(&[AtomicU64]) -> T) -> T {
        struct LockGuard(*mut ngx_shmtx_t);
        impl Drop for LockGuard {
            fn drop(&mut self) {
                // SAFETY: this process holds it.
                unsafe { ngx_shmtx_unlock(self.0) };
            }
        }
        // SAFETY: nginx has made the mutex with the pool.
        let _guard = self.initialized_pool().map(|pool| unsafe {
            let mutex = &raw mut (*pool.as_ptr()).mutex;
            ngx_shmtx_lock(mutex);
            LockGuard(mutex)
        });
        work(self.words())
    }

    fn initialized_pool(&self) -> Option<NonNull<ngx_slab_pool_t>> {
        // SAFETY: the zone is this configuration's. Once it is mapped, it starts with its pool.
        unsafe {
            let pool = NonNull::new(self.0.as_ref().shm.addr.cast::<ngx_slab_pool_t>())?;
            (!(*pool.as_ptr()).data.is_null()).then_some(pool)
        }
    }
}

/// Takes all of a new zone. This is also the last step of loading that can fail without ending the
/// master, and the first at which the workers' user is known.
unsafe extern "C" fn init_zone(zone: *mut ngx_shm_zone_t, _: *mut std::ffi::c_void) -> ngx_int_t {
    // SAFETY: nginx has mapped the zone, whose pages are zeroes, and made its pool. `data` is the
    // cycle, whose configuration has been read.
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
        check_list_access((*zone).data.cast())
    }
}
