//! Bounds the time and memory that one playlist takes.
//!
//! Variables, bases and templates multiply URLs, so the playlist's own size is no bound.

use super::NotRewritten;

/// Bytes that may be copied, hashed or kept. That is enough for 250,000 segments or more.
const ALL: usize = 128 << 20;
/// What the smallest step counts as.
const STEP: usize = 64;

pub struct Budget(usize);

impl Budget {
    pub fn full() -> Self {
        Self(ALL)
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), NotRewritten> {
        self.0 = self.0.checked_sub(bytes + STEP).ok_or(NotRewritten::TooLarge)?;
        Ok(())
    }
}
