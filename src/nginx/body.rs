//! The response's body.

use std::ptr;

use nginx_sys::*;

use super::{Http, bits};

/// The buffers that a body filter has been given.
pub struct Chain(*mut ngx_chain_t);

impl Chain {
    /// # Safety
    ///
    /// `chain` must be what nginx gave a body filter, and this must not outlive that call.
    pub(super) unsafe fn new(chain: *mut ngx_chain_t) -> Self {
        Self(chain)
    }

    /// Moves the bytes to `body`, which frees the buffers for more, and says whether they were the
    /// last. None if some are not in memory.
    pub fn drain_into(self, body: &mut Vec<u8>) -> Option<bool> {
        let (mut link, mut is_last) = (self.0, false);
        // SAFETY: see `new`. Each link has a buffer, and one in memory has its bytes at `pos..last`.
        unsafe {
            while let Some(&ngx_chain_t { buf, next }) = link.as_ref() {
                let len = (*buf).last.addr().saturating_sub((*buf).pos.addr());
                match bits::is_in_memory(buf) {
                    0 if bits::buffer_size(buf) > 0 => return None,
                    1.. if len > 0 => body.extend(std::slice::from_raw_parts((*buf).pos, len)),
                    _ => {}
                }
                ((*buf).pos, (*buf).file_pos) = ((*buf).last, (*buf).file_last);
                is_last |= bits::is_last_buffer(buf) != 0;
                link = next;
            }
        }
        Some(is_last)
    }
}

impl<'r> Http<'r> {
    /// Has nginx read files before the body filters see them, for subrequests too. It then
    /// serves no range, not even for a `Range` that another module has set.
    pub fn need_whole_body(self) {
        // SAFETY: see `Http::new`.
        unsafe { bits::need_whole_body(self.raw()) };
    }

    /// A chain with `body` as the rest of this request's response. None if nginx has no memory.
    pub(super) fn last_buffer_chain(self, body: &'r [u8]) -> Option<ngx_chain_t> {
        // SAFETY: the pool is the request's, and all zeroes is an empty buffer. `body` lives as
        // long as the request, and is marked as memory that nginx may only read.
        unsafe {
            let buf = ngx_pcalloc((*self.raw()).pool, size_of::<ngx_buf_t>()).cast::<ngx_buf_t>();
            if buf.is_null() {
                return None;
            }
            if !body.is_empty() {
                let range = body.as_ptr_range();
                ((*buf).pos, (*buf).last) = (range.start.cast_mut(), range.end.cast_mut());
                ((*buf).start, (*buf).end) = ((*buf).pos, (*buf).last);
            }
            bits::mark_last_buffer(self.raw(), buf);
            Some(ngx_chain_t { buf, next: ptr::null_mut() })
        }
    }
}
