//! The request's memory, and the module's state in it.

use std::ffi::c_void;
use std::ptr::{self, NonNull};

use nginx_sys::{ngx_palloc, ngx_pnalloc, ngx_pool_cleanup_add};

use super::Http;
use crate::state::State;

// The pool frees without dropping.
const _: () =
    assert!(!std::mem::needs_drop::<State>() && align_of::<State>() <= nginx_sys::NGX_ALIGNMENT);

impl<'r> Http<'r> {
    /// The request's state, if it has one yet.
    ///
    /// An internal redirect wipes module contexts, so the state hangs on one of the pool's
    /// cleanups instead, as realip's does.
    #[inline]
    pub fn existing_state(self) -> Option<&'r State<'r>> {
        // SAFETY: the pool and its cleanups live as long as the request, and only `state` adds
        // one with this handler.
        unsafe {
            let mut next = (*(*self.raw()).pool).cleanup;
            while let Some(cleanup) = next.as_ref() {
                if cleanup.handler.is_some_and(|handler| ptr::fn_addr_eq(handler, MARK)) {
                    return cleanup.data.cast::<State>().as_ref();
                }
                next = cleanup.next;
            }
        }
        None
    }

    /// The request's state, made on first use.
    #[inline]
    pub fn state(self) -> &'r State<'r> {
        self.existing_state().unwrap_or_else(|| {
            // SAFETY: nginx returns a cleanup whose `data` has the size asked for, aligned.
            unsafe {
                let cleanup =
                    allocated(ngx_pool_cleanup_add((*self.raw()).pool, size_of::<State>()))
                        .as_mut();
                let state = cleanup.data.cast::<State>();
                state.write(State::new(self.main()));
                cleanup.handler = Some(MARK);
                &*state
            }
        })
    }

    /// Moves `value` into the pool.
    #[inline]
    pub fn keep<T: Copy>(self, value: T) -> &'r T {
        const { assert!(align_of::<T>() <= nginx_sys::NGX_ALIGNMENT) };
        // SAFETY: the memory is fresh, large enough and aligned, and lasts as long as the request.
        unsafe {
            let slot = allocated(ngx_palloc((*self.raw()).pool, size_of::<T>())).cast();
            slot.write(value);
            slot.as_ref()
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
            let start = allocated(ngx_pnalloc((*self.raw()).pool, len)).cast::<u8>();
            start.write_bytes(0, len);
            std::slice::from_raw_parts_mut(start.as_ptr(), len)
        }
    }

    pub fn join<'p>(self, parts: impl Iterator<Item = &'p [u8]> + Clone) -> &'r [u8] {
        let joined = self.scratch(parts.clone().map(<[u8]>::len).sum());
        let mut rest = &mut *joined;
        for part in parts {
            if let Some(room) = rest.split_off_mut(..part.len()) {
                room.copy_from_slice(part);
            }
        }
        joined
    }
}

/// A static, so that the function has one address.
static MARK: unsafe extern "C" fn(*mut c_void) = mark;

/// Marks the cleanup that holds the state. Its body keeps a linker from merging it with another.
unsafe extern "C" fn mark(_state: *mut c_void) {
    std::hint::black_box(&raw const MARK);
}

/// Running out of memory unwinds to the handler's boundary, which answers 500.
#[inline]
pub(super) fn allocated<T>(memory: *mut T) -> NonNull<T> {
    NonNull::new(memory).unwrap_or_else(|| panic!("nginx ran out of memory"))
}
