//! Arena allocation, in which all buffers are freed together. Parsers and encoders take their
//! buffers from an arena, so that a request that passes needs no heap allocation.

use bumpalo::Bump;

use super::request::Request;

/// An allocator whose buffers live as long as the allocator itself. Every [`Request`] is an arena.
pub trait Arena {
    /// Returns a new buffer of `len` bytes, whose content is unspecified.
    #[allow(clippy::mut_from_ref, reason = "each call returns other bytes")]
    fn alloc_bytes(&self, len: usize) -> &mut [u8];
}

impl<R: Request + ?Sized> Arena for R {
    #[inline(always)]
    fn alloc_bytes(&self, len: usize) -> &mut [u8] {
        self.scratch(len)
    }
}

/// An arena for work that belongs to no request, such as loading a policy.
#[derive(Default)]
pub struct HeapArena(Bump);

impl HeapArena {
    /// Frees every buffer, and keeps the memory for reuse.
    pub fn reset(&mut self) {
        self.0.reset();
    }
}

impl Arena for HeapArena {
    fn alloc_bytes(&self, len: usize) -> &mut [u8] {
        self.0.alloc_slice_fill_copy(len, 0)
    }
}
