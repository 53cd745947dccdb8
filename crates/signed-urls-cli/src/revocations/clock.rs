//! The clock by which `sync` decides that an entry has expired.
//!
//! Removing an entry cannot be undone, and the system clock can be ahead for a while: after a boot,
//! or when a virtual machine resumes. So a step forward is accepted only once it has lasted for
//! some time, as measured by the monotonic clock. A step back is accepted at once.

use std::time::Duration;

/// A step forward of the system clock must last longer than this to be accepted.
const SETTLING_TIME: Duration = Duration::from_secs(10 * 60);

/// Compares the system clock with the monotonic one.
#[derive(Default)]
pub struct Clock {
    /// The earliest start time seen in the current period. A start time is the system time minus
    /// the uptime: the Unix time at which the process would have started if the system clock were
    /// correct.
    earliest_start: Option<u64>,
    /// The earliest start time seen in the previous period.
    previous_earliest_start: Option<u64>,
    /// The uptime at which the current period began. A period lasts at least `SETTLING_TIME`.
    period_start: Duration,
}

/// A reading of the [`Clock`].
#[derive(Clone, Copy)]
pub struct ClockReading {
    /// The Unix time, without any recent step forward.
    pub now: u64,
    /// How long the process has been running.
    pub uptime: Duration,
    /// False during the first period, when there is no earlier period to check the clock against.
    pub is_settled: bool,
}

impl Clock {
    /// Records the system time, in Unix seconds, and the monotonic uptime. Returns the time to use.
    pub fn observe(&mut self, system_time: u64, uptime: Duration) -> ClockReading {
        if uptime.saturating_sub(self.period_start) >= SETTLING_TIME {
            self.previous_earliest_start = self.earliest_start.take();
            self.period_start = uptime;
        }
        let start = system_time.saturating_sub(uptime.as_secs());
        let start = *self.earliest_start.insert(self.earliest_start.unwrap_or(start).min(start));
        let start = self.previous_earliest_start.unwrap_or(start).min(start);
        ClockReading {
            now: system_time.min(start + uptime.as_secs()),
            uptime,
            is_settled: self.previous_earliest_start.is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;
    const YEAR: u64 = 365 * 86_400;

    /// Returns one reading for each second of an hour. `clock_error` gives the number of seconds by
    /// which the system clock is ahead at each of them.
    fn readings(clock_error: impl Fn(u64) -> u64) -> Vec<ClockReading> {
        let mut clock = Clock::default();
        let read = |second| {
            clock.observe(START + second + clock_error(second), Duration::from_secs(second))
        };
        (0..3600).map(read).collect()
    }

    #[test]
    fn a_settled_reading_is_never_ahead_whenever_a_brief_clock_error_occurs() {
        for first in [0, 1, 300, 598, 599, 600, 601, 1199, 1200] {
            for len in [3, 599] {
                let clock_error =
                    |second| if (first..first + len).contains(&second) { YEAR } else { 0 };
                let settled = readings(clock_error).into_iter().filter(|time| time.is_settled);
                let errors = settled.map(|time| time.now - START - time.uptime.as_secs());
                assert_eq!(Vec::from_iter(errors), [0; 3000], "{len} seconds from {first}");
            }
        }
    }

    #[test]
    fn a_step_back_is_accepted_at_once() {
        let times = readings(|second| if second < 3 { YEAR } else { 0 });
        assert_eq!(times[3].now, START + 3);
    }

    #[test]
    fn a_step_forward_is_accepted_after_the_settling_time() {
        let times = readings(|second| if second < 3 { 0 } else { YEAR });
        assert_eq!(times[1200].now, START + 1200 + YEAR);
    }

    #[test]
    fn a_long_gap_between_readings_does_not_confirm_a_step() {
        let mut clock = Clock::default();
        clock.observe(START, Duration::ZERO);
        assert_eq!(clock.observe(START + YEAR, Duration::from_secs(9000)).now, START + 9000);
    }
}
