//! Bounds the time and memory that one playlist takes.
//!
//! Variables, base URLs and templates multiply the number and length of URLs, so limiting the
//! playlist's size is not enough.

use super::NotRewritten;

/// The total number of bytes that may be copied, hashed or stored. This is enough for at least
/// 250,000 segments.
const MAX_BYTES: usize = 128 << 20;
/// The bytes that any playlist may take, and the further bytes for each byte of its text. A short
/// playlist must not be able to take as long as the longest one.
const MIN_BYTES: usize = 16 << 20;
const BYTES_PER_SOURCE_BYTE: usize = 256;
/// The fixed cost that is added to every step, in bytes.
const STEP_OVERHEAD: usize = 64;

/// The remaining work that rewriting one playlist may do, measured in bytes.
pub struct WorkBudget(usize);

impl WorkBudget {
    /// Returns the budget for a playlist of `len` bytes.
    pub fn for_playlist(len: usize) -> Self {
        Self(MAX_BYTES.min(MIN_BYTES + len.saturating_mul(BYTES_PER_SOURCE_BYTE)))
    }

    /// Charges one step that processes `bytes` bytes. Fails if the budget is exhausted.
    pub fn spend(&mut self, bytes: usize) -> Result<(), NotRewritten> {
        self.0 = self.0.checked_sub(bytes + STEP_OVERHEAD).ok_or(NotRewritten::TooLarge)?;
        Ok(())
    }
}
