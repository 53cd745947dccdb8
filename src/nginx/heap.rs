//! The module's heap, which wipes what it frees.
//!
//! The core wipes the secrets that it holds, but a parser leaves copies of its own behind. A
//! passing request comes here only for a new grant or a playlist.

use std::alloc::{GlobalAlloc, Layout, System};

#[global_allocator]
static ALLOCATOR: ZeroingAllocator = ZeroingAllocator;

struct ZeroingAllocator;

// SAFETY: the memory is the system allocator's. The default `realloc` goes through these two.
unsafe impl GlobalAlloc for ZeroingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        #[cfg(feature = "probes")]
        super::probes::count_allocation();
        // SAFETY: the caller's promises are those that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the memory came from `alloc` above, with this layout.
        unsafe {
            memory.write_bytes(0, layout.size());
            // Or the compiler would drop a write to memory that is about to be freed.
            System.dealloc(std::hint::black_box(memory), layout);
        }
    }
}
