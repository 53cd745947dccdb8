//! nginx's processes: which one this is, its user, a clock and a timer.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, mem, ptr};

use nginx_sys::*;

use super::bits;
use super::module::cycle_main_conf;

/// The timer's interval, unless the lists ask for another.
const DEFAULT_TIMER_INTERVAL_MS: u64 = 100;

/// Not in a configuration's pool: under `master_process off` it outlasts a reload. A debug build
/// logs a timer by the connection that it points to.
// SAFETY: all zeroes is how nginx itself starts both.
static mut TIMER: (ngx_event_t, ngx_connection_t) = unsafe { mem::zeroed() };

/// The user that workers will run as.
#[derive(Clone, Copy)]
pub struct WorkersUser(*const ngx_core_conf_t);

/// True under `nginx -s`, which reads the configuration only to find the pid file.
pub fn is_signaller() -> bool {
    // SAFETY: nginx sets this before it reads a configuration, on its only thread.
    unsafe { ngx_process == NGX_PROCESS_SIGNALLER as usize }
}

/// True if no process has this id. A stopped process has not exited.
pub fn has_exited(pid: u32) -> bool {
    // SAFETY: signal 0 is not sent.
    let has_failed = pid.try_into().is_ok_and(|pid| pid > 0 && unsafe { libc::kill(pid, 0) } != 0);
    has_failed && io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

/// Milliseconds on a clock that all processes share, and that nobody can set. Unlike nginx's cached
/// time, any thread may read it, and it is right at once when a stopped process continues.
#[inline]
pub fn monotonic_ms() -> u64 {
    // The coarse clock never takes a system call.
    #[cfg(target_os = "linux")]
    let clock = libc::CLOCK_MONOTONIC_COARSE;
    #[cfg(not(target_os = "linux"))]
    let clock = libc::CLOCK_MONOTONIC;
    // SAFETY: all zeroes is a valid time, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(clock, &raw mut time);
        time
    };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Writes to the main error log.
pub fn log(level: u32, message: impl Display) {
    // SAFETY: a worker has a cycle, which only its main thread uses.
    let log = unsafe { (*ngx_cycle).log };
    ngx::ngx_log_error!(level, log, "{message}");
}

impl WorkersUser {
    /// # Safety
    ///
    /// `cycle` must be the one being read, and this must not outlive it.
    pub(super) unsafe fn of(cycle: *const ngx_cycle_t) -> Self {
        // SAFETY: the core module's configuration is made first.
        Self(unsafe { (*cycle).conf_ctx.add(ngx_core_module.index).read().cast() })
    }

    /// Runs `work` with this user's rights, if workers will have others than this process.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> io::Result<T> {
        let check = |code| if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
        // SAFETY: nginx has finished the core's configuration. Only the effective ids change, so
        // root can take its own back, and the master has one thread.
        unsafe {
            let ngx_core_conf_t { master, user, group, username, .. } = *self.0;
            if master == 0 || libc::geteuid() != 0 || user == 0 {
                return Ok(work());
            }
            let mut groups = vec![0; libc::getgroups(0, ptr::null_mut()).max(0) as usize];
            let (count, own_group) =
                (libc::getgroups(groups.len() as _, groups.as_mut_ptr()), libc::getegid());
            // A worker, too, goes on without its other groups if it cannot have them.
            libc::initgroups(username, group as _);
            let outcome = check(libc::setegid(group))
                .and_then(|()| check(libc::seteuid(user)))
                .map(|()| work());
            check(libc::seteuid(0))?;
            check(libc::setegid(own_group))?;
            libc::setgroups(count.max(0) as _, groups.as_ptr());
            outcome
        }
    }
}

/// nginx's `init_process`.
pub(super) unsafe extern "C" fn start_timer(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    // SAFETY: nginx calls this once in each process, on its main thread, when timers work.
    unsafe {
        // A single process is not told of its reloads, any of which may bring a list.
        let has_lists = || cycle_main_conf(cycle).is_some_and(|main| !main.conf.lists.is_empty());
        if ngx_process == NGX_PROCESS_SINGLE as usize
            || ngx_process == NGX_PROCESS_WORKER as usize && has_lists()
        {
            TIMER.0.data = (&raw mut TIMER.1).cast();
            TIMER.0.handler = Some(timer_handler);
            bits::set_cancelable(&raw mut TIMER.0);
            timer_handler(&raw mut TIMER.0);
        }
    }
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn timer_handler(timer: *mut ngx_event_t) {
    // SAFETY: `timer` is the static, and is not set. The cycle is the one that serves.
    unsafe {
        let main = cycle_main_conf(ngx_cycle);
        let interval = catch_unwind(AssertUnwindSafe(|| crate::lists::tend(&main?.conf)));
        if interval.is_err() {
            log(NGX_LOG_CRIT, "signed_urls: tending the revocations panicked");
        }
        (*timer).log = (*ngx_cycle).log;
        ngx_add_timer(
            timer,
            interval.ok().flatten().unwrap_or(DEFAULT_TIMER_INTERVAL_MS) as ngx_msec_t,
        );
    }
}
