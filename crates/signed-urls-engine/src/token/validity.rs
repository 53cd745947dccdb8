//! The period in which a token is valid.
//!
//! A token outside its period is not refused at once. The statuses `expired` and `not_yet_valid`
//! promise that time is the only thing wrong, so the protection reports them after every other
//! check.

use crate::wire::reason::CheckResult;
use crate::wire::reason::Reason;

/// A period in Unix seconds. Both ends are inclusive, and already include the protection's leeway.
#[derive(Clone, Copy)]
pub struct Validity {
    pub first_second: u64,
    pub last_second: u64,
    /// True if the time of the request is within the period.
    pub is_current: bool,
}

impl Default for Validity {
    fn default() -> Self {
        Self { first_second: 0, last_second: u64::MAX, is_current: true }
    }
}

impl Validity {
    /// Fails if the request is outside the period. Call this after the token has passed every other
    /// check.
    pub fn check(&self, now: u64) -> CheckResult {
        if self.is_current {
            Ok(())
        } else if self.first_second > self.last_second {
            // The token has never been valid, so it must not look like an expired link that can be
            // renewed.
            Err(Reason::EndsBeforeStart)
        } else if now < self.first_second {
            Err(Reason::NotYetValid)
        } else {
            Err(Reason::Expired)
        }
    }
}
