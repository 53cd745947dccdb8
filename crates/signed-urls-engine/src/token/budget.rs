//! Limits the work that one protection does for one request, and records the signed strings that it
//! tries.

use std::cell::{Cell, RefCell};

use crate::crypto::signature::Part;
use crate::wire::reason::CheckResult;
use crate::wire::reason::Reason;

/// The number of bytes that a protection may hash with each key, for each byte of the request
/// target. That is always enough for one token and every variant of its URL, but not for eight
/// cookies with a path of 8 KiB.
const BUDGET_PER_TARGET_BYTE: usize = 12;
/// A shorter request target gets the same budget as one of this length.
const MIN_TARGET_LEN: usize = 8192;

/// The signed strings that were tried, with their secrets masked.
pub type Trace = RefCell<Vec<String>>;

/// The work that a protection may still do for a request, measured in bytes hashed.
pub struct WorkBudget<'a> {
    remaining: Cell<usize>,
    remaining_for_guesses: Cell<usize>,
    trace: Option<&'a Trace>,
}

impl<'a> WorkBudget<'a> {
    /// Creates the budget for a request target. If `trace` is given, signed strings are recorded in
    /// it.
    pub fn new(target: &[u8], trace: Option<&'a Trace>) -> Self {
        let limit = BUDGET_PER_TARGET_BYTE * target.len().max(MIN_TARGET_LEN);
        Self { remaining: limit.into(), remaining_for_guesses: limit.into(), trace }
    }

    /// Records `message` in the trace, and charges for hashing it. One charge covers all of the
    /// protection's keys.
    pub fn charge_for_hashing(&self, message: &[Part]) -> CheckResult {
        self.record(message);
        let len = |part: &Part| if let Part::Text(text) = part { text.len() } else { 0 };
        self.spend(message.iter().map(len).sum())
    }

    /// Charges for work, in bytes hashed, and fails if the budget is exceeded. This limits the cost
    /// of a request that has many tokens.
    pub fn spend(&self, bytes: usize) -> CheckResult {
        let remaining = self.remaining.get().checked_sub(bytes);
        self.remaining.set(remaining.unwrap_or(0));
        remaining.map(drop).ok_or(Reason::TooManyTokens)
    }

    /// Returns true if signed strings are being recorded.
    pub fn is_tracing(&self) -> bool {
        self.trace.is_some()
    }

    /// Records a signed string in the trace, if there is one.
    pub fn record(&self, message: &[Part]) {
        if let Some(trace) = self.trace {
            trace.borrow_mut().push(masked(message));
        }
    }

    /// Runs `guess`, which tries another variant of a signed string, on a separate budget.
    /// Otherwise the guesses for an outdated token could use up the budget of a valid cookie after
    /// it. A failed guess is removed from the trace, because it would not help the user.
    pub fn with_guess_budget<T, E>(&self, guess: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let trace_len = self.trace.map_or(0, |trace| trace.borrow().len());
        self.remaining.swap(&self.remaining_for_guesses);
        let outcome = guess();
        self.remaining.swap(&self.remaining_for_guesses);
        if let (Err(_), Some(trace)) = (&outcome, self.trace) {
            trace.borrow_mut().truncate(trace_len);
        }
        outcome
    }
}

#[cold]
fn masked(message: &[Part]) -> String {
    let text = |part: &Part| match part {
        Part::Text(text) => String::from_utf8_lossy(text).into_owned(),
        Part::Secret | Part::Hidden(_) => "<secret>".into(),
    };
    message.iter().map(text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::signature::Part::{Hidden, Secret, Text};

    #[test]
    fn the_budget_is_twelve_times_the_target_or_8_kib() {
        for (len, limit) in [(1, 98_304), (10_000, 120_000)] {
            let budget = WorkBudget::new(&vec![b'a'; len], None);
            assert!(budget.spend(limit - 2).is_ok());
            assert!(
                budget
                    .charge_for_hashing(&[Text(b"a"), Secret, Hidden(b"salt"), Text(b"b")])
                    .is_ok()
            );
            assert_eq!(budget.spend(1).unwrap_err().text(), "too many tokens to try them all");
        }
    }

    #[test]
    fn exceeding_the_budget_leaves_nothing() {
        let budget = WorkBudget::new(b"", None);
        assert!(budget.spend(98_305).is_err() && budget.spend(1).is_err());
    }

    #[test]
    fn all_guesses_share_one_separate_budget() {
        let budget = WorkBudget::new(b"", None);
        assert!(budget.with_guess_budget(|| budget.spend(98_304)).is_ok());
        assert!(budget.with_guess_budget(|| budget.spend(1)).is_err());
        assert!(budget.spend(98_304).is_ok());
    }

    #[test]
    fn a_trace_contains_no_secret_and_no_failed_guess() {
        let trace = Trace::default();
        let budget = WorkBudget::new(b"", Some(&trace));
        budget.record(&[Secret, Text(b"/a"), Hidden(b"salt")]);
        for (guess, outcome) in [("wrong", Err(())), ("right", Ok(()))] {
            let guessed = budget.with_guess_budget(|| {
                budget.record(&[Text(guess.as_bytes())]);
                outcome
            });
            assert_eq!(guessed, outcome);
        }
        assert_eq!(trace.take(), ["<secret>/a<secret>", "right"]);
    }
}
