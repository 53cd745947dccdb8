//! Allocates from the request's pool, and stores the module's context there.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use nginx_sys::{ngx_palloc, ngx_pnalloc};
use ngx::core::Pool;

use super::HttpRequest;
use crate::context::Context;

impl<'r> HttpRequest<'r> {
    /// Returns the request's context, if it has one yet.
    #[inline]
    pub fn existing_context(self) -> Option<&'r Context<'r>> {
        // SAFETY: the slot starts as null, and only `context` writes to it.
        unsafe { self.context_slot().read().as_ref() }
    }

    /// Returns the request's context, and creates it on first use.
    #[inline]
    pub fn context(self) -> &'r Context<'r> {
        let slot = self.context_slot();
        self.existing_context().unwrap_or_else(|| {
            let context = self.alloc(|| Context::new(self.main()));
            // SAFETY: `slot` points into the main request's variables, and the context is in that
            // request's pool, so both last until the request ends.
            unsafe { slot.write(context) };
            context
        })
    }

    /// Returns where the pointer to the context is stored. An internal redirect clears module
    /// contexts but keeps variables, so the pointer is stored in the value of a hidden variable. No
    /// configuration can name that variable, so nginx never overwrites it.
    #[inline]
    fn context_slot(self) -> *mut *const Context<'r> {
        // SAFETY: a request has an initially zeroed value for each indexed variable, and
        // `context_index` is the index of one.
        unsafe {
            (&raw mut (*(*self.main().raw()).variables.add(self.nginx_refs().context_index)).data)
                .cast()
        }
    }

    /// Allocates the result of `make` in the request's pool. The type must not need dropping.
    #[inline(always)]
    pub fn alloc<T>(self, make: impl FnOnce() -> T) -> &'r T {
        // The pool frees its memory without running destructors.
        const { assert!(!std::mem::needs_drop::<T>() && align_of::<T>() <= nginx_sys::NGX_ALIGNMENT) };
        // SAFETY: the request's pool is valid.
        let slot = expect_allocated(unsafe { ngx_palloc((*self.raw()).pool, size_of::<T>()) });
        // SAFETY: the memory is newly allocated, large enough and aligned, and lasts as long as the
        // request.
        unsafe { slot.cast::<MaybeUninit<T>>().as_mut() }.write(make())
    }

    /// Moves `value` into the request's pool, and adds a cleanup that drops it when the request
    /// ends.
    pub fn alloc_with_cleanup<T: 'static>(self, value: T) -> &'r T {
        const { assert!(align_of::<T>() <= nginx_sys::NGX_ALIGNMENT) };
        // SAFETY: the request's pool is valid, and the value lives until the pool is destroyed.
        unsafe {
            expect_allocated(Pool::from_ngx_pool((*self.raw()).pool).allocate(value)).as_ref()
        }
    }

    /// Allocates `len` zeroed bytes in the request's pool.
    #[inline]
    pub fn alloc_bytes(self, len: usize) -> &'r mut [u8] {
        if len == 0 {
            return &mut [];
        }
        // SAFETY: the memory is newly allocated, is initialized here, and lasts as long as the
        // request.
        unsafe {
            let start = expect_allocated(ngx_pnalloc((*self.raw()).pool, len)).cast::<u8>();
            start.write_bytes(0, len);
            std::slice::from_raw_parts_mut(start.as_ptr(), len)
        }
    }

    /// Copies `items` into the pool.
    pub(super) fn collect<T: Copy>(self, items: impl Iterator<Item = T> + Clone) -> &'r [T] {
        const { assert!(align_of::<T>() <= nginx_sys::NGX_ALIGNMENT) };
        let capacity = items.clone().count();
        // SAFETY: the memory is newly allocated and aligned, has room for `capacity` items, and
        // lasts as long as the request. The slice covers only the items that were written.
        unsafe {
            let start =
                expect_allocated(ngx_palloc((*self.raw()).pool, capacity * size_of::<T>())).cast();
            let mut len = 0;
            for item in items.take(capacity) {
                start.add(len).write(item);
                len += 1;
            }
            std::slice::from_raw_parts(start.as_ptr(), len)
        }
    }

    /// Concatenates `parts` in the request's pool.
    #[inline]
    pub fn concat<'p>(self, parts: impl Iterator<Item = &'p [u8]> + Clone) -> &'r [u8] {
        let joined = self.alloc_bytes(parts.clone().map(<[u8]>::len).sum());
        let mut rest = &mut *joined;
        for part in parts {
            if let Some(destination) = rest.split_off_mut(..part.len()) {
                destination.copy_from_slice(part);
            }
        }
        joined
    }
}

/// Panics if an nginx allocation returned null. The phase handler catches the panic and responds
/// with 500.
#[inline]
pub(super) fn expect_allocated<T>(memory: *mut T) -> NonNull<T> {
    NonNull::new(memory).unwrap_or_else(|| panic!("nginx ran out of memory"))
}
