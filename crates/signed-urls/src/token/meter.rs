//! Accounts for what one protection does with one request.

use std::cell::{Cell, RefCell};

use crate::crypto::signature::Part;
use crate::wire::status::{Outcome, refusal};

/// Bytes that a protection may hash with each key, for each byte of the target. One token in all
/// its spellings always fits; eight cookies, each against a path of 8 KiB, do not.
const WORK_A_BYTE: usize = 12;
/// A shorter target is allowed as much as one of this length.
const USUAL_LIMIT: usize = 8192;

/// The signed strings that were tried, with their secrets masked.
pub type Trace = RefCell<Vec<String>>;

pub struct Meter<'a> {
    left: Cell<usize>,
    left_for_guesses: Cell<usize>,
    trace: Option<&'a Trace>,
}

impl<'a> Meter<'a> {
    pub fn new(target: &[u8], trace: Option<&'a Trace>) -> Self {
        let allowance = WORK_A_BYTE * target.len().max(USUAL_LIMIT);
        Self { left: allowance.into(), left_for_guesses: allowance.into(), trace }
    }

    /// Accounts for hashing `message` with each key.
    pub fn about_to_hash(&self, message: &[Part]) -> Outcome {
        self.note(message);
        let len = |part: &Part| if let Part::Text(text) = part { text.len() } else { 0 };
        self.spend(message.iter().map(len).sum())
    }

    /// Accounts for work, in bytes hashed. This is what bounds the cost of a pile of cookies.
    pub fn spend(&self, bytes: usize) -> Outcome {
        let left = self.left.get().checked_sub(bytes);
        self.left.set(left.unwrap_or(0));
        left.map(drop).ok_or(refusal!(BadSignature, "too many tokens to try them all"))
    }

    /// Records a signed string, if an explanation is wanted.
    pub fn note(&self, message: &[Part]) {
        if let Some(trace) = self.trace {
            trace.borrow_mut().push(masked(message));
        }
    }

    /// Runs `guess` on an allowance of its own, or a stale token could use up that of the good
    /// cookie behind it. A wrong guess explains nothing, and leaves no trace.
    pub fn guessing<T, E>(&self, guess: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let noted = self.trace.map_or(0, |trace| trace.borrow().len());
        self.left.swap(&self.left_for_guesses);
        let outcome = guess();
        self.left.swap(&self.left_for_guesses);
        if let (Err(_), Some(trace)) = (&outcome, self.trace) {
            trace.borrow_mut().truncate(noted);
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
