//! The request's memory, and the module's context in it.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use nginx_sys::{ngx_palloc, ngx_pnalloc};
use ngx::core::Pool;

use super::Http;
use crate::context::Context;

impl<'r> Http<'r> {
    /// The request's context, if it has one yet.
    #[inline]
    pub fn existing_context(self) -> Option<&'r Context<'r>> {
        // SAFETY: the slot starts as null, and only `context` writes to it.
        unsafe { self.context_slot().read().as_ref() }
    }

    /// The request's context, made on first use.
    #[inline]
    pub fn context(self) -> &'r Context<'r> {
        let slot = self.context_slot();
        self.existing_context().unwrap_or_else(|| {
            let context = self.keep(|| Context::new(self.main()));
            // SAFETY: the context lasts as long as the slot.
            unsafe { slot.write(context) };
            context
        })
    }

    /// An internal redirect wipes module contexts and keeps variables, so the context hangs on the
    /// value of one that no configuration can name, and that nginx therefore never touches.
    #[inline]
    fn context_slot(self) -> *mut *const Context<'r> {
        // SAFETY: a request has one zeroed value for each indexed variable, and this is one.
        unsafe {
            (&raw mut (*(*self.main().raw()).variables.add(self.nginx_refs().context_index)).data)
                .cast()
        }
    }

    /// Makes a value in the pool.
    #[inline(always)]
    pub fn keep<T>(self, make: impl FnOnce() -> T) -> &'r T {
        // The pool frees without dropping.
        const { assert!(!std::mem::needs_drop::<T>() && align_of::<T>() <= nginx_sys::NGX_ALIGNMENT) };
        // SAFETY: the pool is the request's.
        let slot = expect_allocated(unsafe { ngx_palloc((*self.raw()).pool, size_of::<T>()) });
        // SAFETY: the memory is fresh, large enough and aligned, and lasts as long as the request.
        unsafe { slot.cast::<MaybeUninit<T>>().as_mut() }.write(make())
    }

    /// Moves a value into the pool, which drops it with the request.
    pub fn alloc_with_cleanup<T: 'static>(self, value: T) -> &'r T {
        const { assert!(align_of::<T>() <= nginx_sys::NGX_ALIGNMENT) };
        // SAFETY: the pool is the request's, and the value lasts until that is destroyed.
        unsafe {
            expect_allocated(Pool::from_ngx_pool((*self.raw()).pool).allocate(value)).as_ref()
        }
    }

    /// Fresh zeroed bytes.
    #[inline]
    pub fn scratch(self, len: usize) -> &'r mut [u8] {
        if len == 0 {
            return &mut [];
        }
        // SAFETY: the memory is fresh, is initialized here, and lasts as long as the request.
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
        // SAFETY: the memory is fresh and aligned, has room for `capacity` items, and lasts as long
        // as the request. The slice covers only the items that were written.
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

    #[inline]
    pub fn join<'p>(self, parts: impl Iterator<Item = &'p [u8]> + Clone) -> &'r [u8] {
        let joined = self.scratch(parts.clone().map(<[u8]>::len).sum());
        let mut rest = &mut *joined;
        for part in parts {
            if let Some(destination) = rest.split_off_mut(..part.len()) {
                destination.copy_from_slice(part);
            }
        }
        joined
    }
}

/// Running out of memory unwinds to the handler's boundary, which answers 500.
#[inline]
pub(super) fn expect_allocated<T>(memory: *mut T) -> NonNull<T> {
    NonNull::new(memory).unwrap_or_else(|| panic!("nginx ran out of memory"))
}
