//! Lets the tests in `t/` force a panic and count allocations. This file is compiled only with the
//! `probes` feature.

use std::sync::atomic::{AtomicU64, Ordering};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

pub fn count_allocation() {
    ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
}

/// Returns the number of allocations that this process has made through Rust's global allocator.
pub fn allocations() -> u64 {
    ALLOCATIONS.load(Ordering::Relaxed)
}

pub fn panic_if_requested(target: &[u8]) {
    assert!(!target.starts_with(b"/probe/panic"), "a test asked for this panic");
}
