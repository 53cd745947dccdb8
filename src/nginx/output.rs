//! Sends a body that is made piece by piece, no faster than the client reads it.

use std::ptr::{self, NonNull};

use nginx_sys::*;
use signed_urls_engine::lifecycle::Piece;

use super::pool::expect_allocated;
use super::{HttpRequest, bits};

/// How many pieces one response may send before the worker turns to its other clients.
const PIECES_PER_TURN: usize = 4;

/// One of nginx's body filters.
type BodyFilter = unsafe extern "C" fn(*mut ngx_http_request_t, *mut ngx_chain_t) -> ngx_int_t;

/// The one buffer through which all pieces of a body pass. It is in the request's pool.
#[derive(Clone, Copy)]
pub struct OutputBuffer(NonNull<ngx_buf_t>);

impl HttpRequest<'_> {
    /// Allocates a buffer for pieces of up to `len` bytes.
    pub fn output_buffer(self, len: usize) -> OutputBuffer {
        let memory = self.alloc_bytes(len).as_mut_ptr_range();
        // SAFETY: the request's pool is valid, and a zeroed `ngx_buf_t` is an empty buffer.
        unsafe {
            let buf = ngx_pcalloc((*self.raw()).pool, size_of::<ngx_buf_t>()).cast::<ngx_buf_t>();
            let buffer = OutputBuffer(expect_allocated(buf));
            ((*buf).start, (*buf).end) = (memory.start, memory.end);
            buffer
        }
    }
}

impl OutputBuffer {
    /// Passes the pieces that `write` makes to the filter `next`, until the body ends, the client
    /// stops reading, or it is another client's turn. In the last two cases nginx calls the body
    /// filters again with no chain, and the caller must then call this again.
    ///
    /// # Safety
    ///
    /// `r` must be the valid main request whose pool the buffer is in, and `next` must be the next
    /// body filter.
    pub(super) unsafe fn send(
        self,
        r: *mut ngx_http_request_t,
        next: BodyFilter,
        write: impl FnMut(&mut [u8]) -> Option<Piece>,
    ) -> ngx_int_t {
        // SAFETY: the caller guarantees what these functions need.
        unsafe {
            let (code, has_more) = self.send_pieces(r, next, write);
            bits::set_has_more_output(r, has_more.into());
            code
        }
    }

    /// Returns the filter's result, and whether there are pieces still to be made.
    unsafe fn send_pieces(
        self,
        r: *mut ngx_http_request_t,
        next: BodyFilter,
        mut write: impl FnMut(&mut [u8]) -> Option<Piece>,
    ) -> (ngx_int_t, bool) {
        const FAILED: (ngx_int_t, bool) = (NGX_ERROR as ngx_int_t, false);
        const WAITING: (ngx_int_t, bool) = (NGX_AGAIN as ngx_int_t, true);
        let buf = self.0.as_ptr();
        // SAFETY: see `send`. `start..end` is initialized memory of the request's pool. Once `pos`
        // has reached `last`, no later filter refers to that memory, which is the rule that lets
        // nginx reuse its own buffers. Filters copy the links of a chain, so one can be on the stack.
        unsafe {
            let is_in_use = move || (*buf).pos != (*buf).last;
            // The write filter logs an alert if it is called with no chain and has nothing to send.
            if is_in_use() && next(r, ptr::null_mut()) == FAILED.0 {
                return FAILED;
            }
            // A script that goes on after its last output, as after Lua's `ngx.eof()`, would
            // swallow the event for the next turn.
            let may_pause = !HttpRequest::new(r).may_come_from_script();
            for _ in 0..if may_pause { PIECES_PER_TURN } else { usize::MAX } {
                if is_in_use() {
                    return WAITING;
                }
                let capacity = (*buf).end.addr() - (*buf).start.addr();
                let Some(piece) = write(std::slice::from_raw_parts_mut((*buf).start, capacity))
                else {
                    return FAILED;
                };
                ((*buf).pos, (*buf).last) =
                    ((*buf).start, (*buf).start.add(piece.len.min(capacity)));
                bits::mark_piece(buf, piece.is_last.into());
                match next(r, &mut ngx_chain_t { buf, next: ptr::null_mut() }) {
                    code if piece.is_last || code == FAILED.0 => return (code, false),
                    _ => {}
                }
            }
            if !is_in_use() {
                bits::post_write_event(r);
            }
            WAITING
        }
    }
}
