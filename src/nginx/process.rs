//! Process-level helpers: the process type, the workers' user, a monotonic clock, and the timer for
//! the files that workers follow.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, mem, ptr};

use nginx_sys::*;

use super::bits;
use super::module::cycle_main_conf;

/// The timer's interval, unless the files that are followed need a different one.
const DEFAULT_TIMER_INTERVAL_MS: u64 = 100;

/// The timer's event and a dummy connection. They are static because under `master_process off` the
/// timer outlives the configuration's pool on a reload. The connection exists because a debug build
/// of nginx treats `ev->data` as a connection when it logs a timer.
// SAFETY: nginx itself initializes both structures by zeroing them.
static mut TIMER: (ngx_event_t, ngx_connection_t) = unsafe { mem::zeroed() };

/// The user that workers will run as.
#[derive(Clone, Copy)]
pub struct WorkerUser(*const ngx_core_conf_t);

/// Returns true under `nginx -s`, which reads the configuration only to find the pid file.
pub fn is_signaller() -> bool {
    // SAFETY: nginx sets `ngx_process` before it reads a configuration, on its only thread.
    unsafe { ngx_process == NGX_PROCESS_SIGNALLER as usize }
}

/// Returns true under `nginx -t` and `nginx -T`.
pub fn is_testing_configuration() -> bool {
    // SAFETY: nginx sets `ngx_test_config` before it reads a configuration, on its only thread.
    unsafe { ngx_test_config != 0 }
}

/// Returns true in a worker that is finishing its requests before it exits.
pub fn is_exiting() -> bool {
    // SAFETY: only nginx's main thread writes `ngx_exiting`, and only that thread calls this.
    unsafe { ngx_exiting != 0 }
}

/// Returns true if no process has the id `pid`. A process that is stopped by a signal has not
/// exited.
pub fn has_exited(pid: u32) -> bool {
    // SAFETY: `kill` with signal 0 sends nothing, and only checks that the process exists.
    let has_failed = pid.try_into().is_ok_and(|pid| pid > 0 && unsafe { libc::kill(pid, 0) } != 0);
    has_failed && io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

/// Returns the time in milliseconds on a monotonic clock that all processes share. Unlike nginx's
/// cached time, any thread may read it, and it is correct immediately after a stopped process
/// resumes.
#[inline]
pub fn monotonic_ms() -> u64 {
    // The coarse clock is read without a system call.
    #[cfg(target_os = "linux")]
    let clock = libc::CLOCK_MONOTONIC_COARSE;
    #[cfg(not(target_os = "linux"))]
    let clock = libc::CLOCK_MONOTONIC;
    // SAFETY: a zeroed `timespec` is valid, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(clock, &raw mut time);
        time
    };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Writes to the main error log.
pub fn log(level: u32, message: impl Display) {
    // SAFETY: `ngx_cycle` is valid in a worker, and only the main thread uses it.
    let log = unsafe { (*ngx_cycle).log };
    ngx::ngx_log_error!(level, log, "{message}");
}

impl WorkerUser {
    /// # Safety
    ///
    /// `cycle` must be the cycle being configured, and the result must not outlive it.
    pub(super) unsafe fn of(cycle: *const ngx_cycle_t) -> Self {
        // SAFETY: nginx creates the core module's configuration before it parses nginx.conf.
        Self(unsafe { (*cycle).conf_ctx.add(ngx_core_module.index).read().cast() })
    }

    /// Runs `work` with the effective user and groups of the workers. If the workers will not
    /// switch user, runs it with those of this process.
    pub fn impersonate<T>(self, work: impl FnOnce() -> T) -> io::Result<T> {
        let check = |code| if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
        // SAFETY: nginx has initialized the core module's configuration. Only the effective ids
        // change, so root can restore its own, and the master process has only one thread.
        unsafe {
            let ngx_core_conf_t { master, user, group, username, .. } = *self.0;
            if master == 0 || libc::geteuid() != 0 || user == 0 {
                return Ok(work());
            }
            let mut groups = vec![0; libc::getgroups(0, ptr::null_mut()).max(0) as usize];
            let (count, own_group) =
                (libc::getgroups(groups.len() as _, groups.as_mut_ptr()), libc::getegid());
            // An error is ignored, because a worker also continues without its supplementary groups
            // if `initgroups` fails.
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

/// Starts the timer that keeps the revocation lists, policies and credentials up to date. This is the module's
/// `init_process` callback.
pub(super) unsafe extern "C" fn start_timer(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    // SAFETY: nginx calls this once in each process, on the main thread, after it has initialized
    // its timers.
    unsafe {
        // Under `master_process off` a reload does not call `init_process` again, and any reload
        // may add a revocation list, so the timer is always started.
        let follows_files = || {
            cycle_main_conf(cycle).is_some_and(|main| {
                main.conf.watch.get().is_some() || !main.conf.credentials_files.is_empty()
            })
        };
        if ngx_process == NGX_PROCESS_SINGLE as usize
            || ngx_process == NGX_PROCESS_WORKER as usize && follows_files()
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
    // SAFETY: `timer` points to `TIMER`, which is not currently scheduled. `ngx_cycle` is the
    // running cycle.
    unsafe {
        let main = cycle_main_conf(ngx_cycle);
        let interval = catch_unwind(AssertUnwindSafe(|| crate::watch::on_timer(&main?.conf)));
        if interval.is_err() {
            log(NGX_LOG_CRIT, "signed_urls: following the revocations and policies panicked");
        }
        let credentials_interval =
            catch_unwind(AssertUnwindSafe(|| main?.conf.credentials_files.on_timer()));
        if credentials_interval.is_err() {
            log(NGX_LOG_CRIT, "signed_urls: updating the credentials panicked");
        }
        let shortest = [interval, credentials_interval].into_iter().flatten().flatten().min();
        (*timer).log = (*ngx_cycle).log;
        ngx_add_timer(timer, shortest.unwrap_or(DEFAULT_TIMER_INTERVAL_MS) as ngx_msec_t);
    }
}
