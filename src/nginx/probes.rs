//! Lets `t/` force a panic and count allocations. Only the `probes` feature builds it.

use std::sync::atomic::{AtomicU64, Ordering};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

pub fn count_allocation() {
    ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
}

/// How often this process has asked Rust's allocator for memory.
pub fn allocations() -> u64 {
    ALLOCATIONS.load(Ordering::Relaxed)
}

pub fn panic_if_requested(target: &[u8]) {
    assert!(!target.starts_with(b"/probe/panic"), "a test asked for this panic");
}
