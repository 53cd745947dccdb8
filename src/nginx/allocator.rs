//! The module's global allocator, which zeroes memory when it is freed.
//!
//! The engine zeroes the secrets that it owns, but parsers leave their own copies in freed memory.
//! Zeroing costs little, because a request that passes allocates only for a new grant or a
//! playlist.

use std::alloc::{GlobalAlloc, Layout, System};

#[global_allocator]
static ALLOCATOR: ZeroingAllocator = ZeroingAllocator;

struct ZeroingAllocator;

// SAFETY: all memory comes from the system allocator. The default `realloc` calls `alloc` and
// `dealloc`.
unsafe impl GlobalAlloc for ZeroingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        #[cfg(feature = "probes")]
        super::probes::count_allocation();
        // SAFETY: `System.alloc` has the same requirements as this function.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the memory came from `alloc` above, with this layout.
        unsafe {
            memory.write_bytes(0, layout.size());
            // Without `black_box`, the compiler would remove the write to memory that is about to
            // be freed.
            System.dealloc(std::hint::black_box(memory), layout);
        }
    }
}
