//! Spawns a background thread that keeps working when the worker runs out of file descriptors.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Barrier};
use std::thread::{Builder, JoinHandle};
use std::{io, mem, ptr};

/// The file descriptor table that a thread uses.
#[derive(Clone, Copy, PartialEq)]
pub enum Descriptors {
    Private,
    SharedWithNginx,
}

/// Starts a thread that blocks all signals, so that nginx's main thread receives them. Where the
/// system allows it, the thread gets a private descriptor table, with only `keep` in it.
///
/// `work` must not call into nginx. It may use only `keep` and descriptors that it opens itself,
/// and must not pass those to another thread.
pub fn spawn(
    keep: Option<BorrowedFd>,
    work: impl FnOnce(Descriptors) + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let keep = keep.map(|descriptor| descriptor.as_raw_fd());
    let ready = Arc::new(Barrier::new(2));
    let thread_ready = Arc::clone(&ready);
    let run = move || {
        let descriptors = unshare_descriptors(keep);
        thread_ready.wait();
        work(descriptors);
    };
    // SAFETY: both signal sets are written before they are read. A new thread inherits the signal
    // mask of the thread that spawns it.
    let thread = unsafe {
        let (mut all_signals, mut old_mask) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&raw mut all_signals);
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const all_signals, &raw mut old_mask);
        let thread = Builder::new().name("signed-urls".into()).spawn(run);
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const old_mask, ptr::null_mut());
        thread?
    };
    // nginx relies on closing a socket to remove it from epoll, so it must wait until the thread
    // has closed its copies of nginx's descriptors.
    ready.wait();
    Ok(thread)
}

#[cfg(target_os = "linux")]
fn unshare_descriptors(keep: Option<RawFd>) -> Descriptors {
    // SAFETY: with `CLOSE_RANGE_UNSHARE`, the call closes only the copies in this thread's new
    // table.
    let close_range = |first: RawFd, last: u32| unsafe {
        libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) == 0
    };
    let close_below = |end: RawFd| {
        for descriptor in (0..end).filter(|&descriptor| Some(descriptor) != keep) {
            // SAFETY: `close_below` is called only once the thread has a table of its own.
            unsafe { libc::close(descriptor) };
        }
    };
    // Linux has had close_range since 5.9, and containers tend to allow it but not unshare.
    if close_range(keep.map_or(0, |keep| keep + 1), u32::MAX) {
        close_below(keep.unwrap_or(0));
        return Descriptors::Private;
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let table_size = status.lines().find_map(|line| line.strip_prefix("FDSize:"));
    match table_size.and_then(|size| size.trim().parse().ok()) {
        // SAFETY: the call copies the table, and changes nothing for other threads.
        Some(size) if unsafe { libc::unshare(libc::CLONE_FILES) } == 0 => {
            close_below(size);
            Descriptors::Private
        }
        _ => Descriptors::SharedWithNginx,
    }
}

#[cfg(not(target_os = "linux"))]
fn unshare_descriptors(_: Option<RawFd>) -> Descriptors {
    Descriptors::SharedWithNginx
}
