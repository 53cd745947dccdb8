//! Bounds the time and memory of a comparison. The number of states that patterns have together can
//! be exponential in the number of patterns.

/// The maximum number of steps in one comparison. A step is about the work of moving one thread of
/// an automaton over one byte, and keeps at most some 16 bytes.
const MAX_STEPS: usize = 200_000_000;
/// The maximum number of steps for one pair of rules, so that a hard pair leaves time for the others.
const MAX_STEPS_PER_PAIR: usize = 10_000_000;

/// The steps that are left.
pub struct Budget {
    total: usize,
    pair: usize,
}

/// Why it is not known whether any path falls under a pair of rules.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Undecided {
    TooMuchWork,
    /// The policies do not treat the path that was found as their rules suggest.
    Unconfirmed,
}

impl Budget {
    pub fn new() -> Self {
        Self { total: MAX_STEPS, pair: MAX_STEPS_PER_PAIR }
    }

    /// Starts the work on another pair of rules. Fails if the comparison has to stop.
    pub fn start_pair(&mut self) -> Result<(), Undecided> {
        const STEPS_TO_COMPARE_OPTIONS: usize = 100;
        self.pair = MAX_STEPS_PER_PAIR;
        self.spend(STEPS_TO_COMPARE_OPTIONS)
    }

    pub fn spend(&mut self, steps: usize) -> Result<(), Undecided> {
        self.pair = self.pair.checked_sub(steps).ok_or(Undecided::TooMuchWork)?;
        self.total = self.total.checked_sub(steps).ok_or(Undecided::TooMuchWork)?;
        Ok(())
    }
}
