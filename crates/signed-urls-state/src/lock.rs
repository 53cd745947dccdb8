//! The lock that a process holds while it changes the counts.

use std::cell::Cell;
use std::fs::File;
use std::thread::{sleep, yield_now};
use std::time::{Duration, Instant};

use crate::platform;

/// How long a process waits for the lock. A change takes microseconds, so a holder that takes this
/// long has been stopped, and nginx's workers must not stop with it.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// For how long a process only yields between attempts, before it begins to sleep.
const YIELD_TIME: Duration = Duration::from_micros(200);
const SLEEP_TIME: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct WriteLock {
    /// True from a wait that timed out until the lock is next obtained. This process does not
    /// wait again meanwhile.
    has_timed_out: Cell<bool>,
}

/// Unlocks the file when it is dropped, even by a panic.
struct Guard<'f>(&'f File);

impl WriteLock {
    /// Calls `work` with the lock of `file`, or not at all if the lock cannot be had in time.
    pub fn run(&self, file: &File, work: &mut dyn FnMut()) {
        let is_locked =
            platform::try_lock(file) || !self.has_timed_out.get() && wait_for_lock(file);
        self.has_timed_out.set(!is_locked);
        if is_locked {
            let _guard = Guard(file);
            work();
        }
    }
}

/// Polls for the lock, because the kernel's blocking call has no timeout.
#[cold]
fn wait_for_lock(file: &File) -> bool {
    let start = Instant::now();
    loop {
        let waited = start.elapsed();
        if waited < YIELD_TIME {
            yield_now()
        } else {
            sleep(SLEEP_TIME)
        }
        if platform::try_lock(file) {
            return true;
        } else if waited > MAX_WAIT {
            return false;
        }
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        platform::unlock(self.0);
    }
}
