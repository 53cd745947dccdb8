//! Bounds the time and memory that one playlist takes.
//!
//! Variables, bases and templates multiply URLs, so the playlist's own size is no bound.

use super::NotRewritten;

/// Bytes that may be copied, hashed or kept. That is enough for 250,000 segments or more.
const MAX_BYTES: usize = 128 << 20;
/// What the smallest step counts as.
const STEP_OVERHEAD: usize = 64;

pub struct WorkBudget(usize);

impl WorkBudget {
    pub fn full() -> Self {
        Self(MAX_BYTES)
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), NotRewritten> {
        self.0 = self.0.checked_sub(bytes + STEP_OVERHEAD).ok_or(NotRewritten::TooLarge)?;
        Ok(())
    }
}
