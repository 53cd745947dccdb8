//! Reads the buffer chains of a response body, and makes one for a body that is complete.

use std::ptr;

use nginx_sys::*;

use super::{HttpRequest, bits};

/// The buffers that a body filter has been given.
pub struct Chain(*mut ngx_chain_t);

impl Chain {
    /// # Safety
    ///
    /// `chain` must be the argument of a body filter, and the result must not outlive that call.
    pub(super) unsafe fn new(chain: *mut ngx_chain_t) -> Self {
        Self(chain)
    }

    /// Calls `visit` with the bytes of each buffer, or with None if they are only in a file, and
    /// marks the buffer as consumed so that nginx can reuse it. Returns true if the chain ends the
    /// response.
    pub fn consume(self, mut visit: impl FnMut(Option<&[u8]>)) -> bool {
        let (mut link, mut is_last) = (self.0, false);
        // SAFETY: `Chain::new` requires a valid chain. Each link has a buffer, and an in-memory
        // buffer has its bytes at `pos..last`.
        unsafe {
            while let Some(&ngx_chain_t { buf, next }) = link.as_ref() {
                let len = (*buf).last.addr().saturating_sub((*buf).pos.addr());
                match bits::is_in_memory(buf) {
                    0 if bits::buffer_size(buf) > 0 => visit(None),
                    1.. if len > 0 => visit(Some(std::slice::from_raw_parts((*buf).pos, len))),
                    _ => {}
                }
                ((*buf).pos, (*buf).file_pos) = ((*buf).last, (*buf).file_last);
                is_last |= bits::is_last_buffer(buf) != 0;
                link = next;
            }
        }
        is_last
    }
}

impl<'r> HttpRequest<'r> {
    /// Makes nginx read files into memory before the body filters see them, for subrequests too.
    /// Also disables range responses, even for a `Range` header that another module has set.
    pub fn need_whole_body(self) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::need_whole_body(self.raw()) };
    }

    /// Returns true once the response's headers have passed all filters.
    pub fn has_sent_headers(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::has_sent_headers(self.raw()) != 0 }
    }

    /// Returns true if the response comes from a location's own content handler, and not from a file
    /// or an upstream. Such a response cannot be replaced in the header filter: Lua ignores the status
    /// that the filter returns, and crashes after `ngx_http_filter_finalize_request`.
    pub fn may_come_from_script(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.raw()).upstream.is_null() && (*self.raw()).content_handler.is_some() }
    }

    /// Returns a chain whose single buffer contains `body` and ends this request's response.
    /// Returns None if the allocation fails.
    pub(super) fn last_buffer_chain(self, body: &'r [u8]) -> Option<ngx_chain_t> {
        // SAFETY: the request's pool is valid, and a zeroed `ngx_buf_t` is an empty buffer. `body`
        // lives as long as the request, and is marked as memory that nginx may only read.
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
