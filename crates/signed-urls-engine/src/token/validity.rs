//! The period in which a token is valid.
//!
//! A token outside its period is not refused at once. `expired` and `not_yet_valid` promise that
//! time is the only thing wrong, so the protection reports them after every other check.

use crate::wire::reason::CheckResult;
use crate::wire::reason::Reason;

/// Both ends are inclusive, and include the protection's leeway.
#[derive(Clone, Copy)]
pub struct Validity {
    pub first_second: u64,
    pub last_second: u64,
    /// Whether the time of the request is within the period.
    pub is_current: bool,
}

impl Default for Validity {
    fn default() -> Self {
        Self { first_second: 0, last_second: u64::MAX, is_current: true }
    }
}

impl Validity {
    /// The refusal for a token that has passed every other check, unless it is current.
    pub fn check(&self, now: u64) -> CheckResult {
        if self.is_current {
            Ok(())
        } else if self.first_second > self.last_second {
            // It has never been valid, so it must not look like a link that can be renewed.
            Err(Reason::EndsBeforeStart)
        } else if now < self.first_second {
            Err(Reason::NotYetValid)
        } else {
            Err(Reason::Expired)
        }
    }
}
