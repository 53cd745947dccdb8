//! Elects the worker that watches the files, and tells the others whether the shared memory is
//! up to date.
//!
//! The lease only decides who does the work. The shared memory stays correct even if two workers
//! both think that they hold the lease: see `revocation/writer.rs` and `watch/store.rs` in the engine.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::nginx::{Mapping, process};

/// Another worker takes the lease when its holder has not renewed it for this long.
const TIMEOUT_MS: u64 = 750;
/// On an overloaded machine, workers could keep taking the lease from each other and never finish
/// a read. So the timeout doubles with each further takeover, up to this many times.
const MAX_DOUBLINGS: u64 = 4;
/// The tables may be out of date when no worker has watched the files for this long. A takeover
/// normally happens sooner.
pub const STALE_AFTER_MS: u64 = 1000;

/// The number of low bits of the heartbeat that contain the holder's process id, which is zero
/// while the lease is vacant. The bits above them contain the monotonic time of the last renewal,
/// in milliseconds.
const PID_BITS: u32 = 24;

/// The right to watch the files, which one worker holds at a time. It lives in shared memory.
pub struct Lease(Mapping);

/// The words of the lease's shared memory, by name.
struct LeaseFields<'l> {
    /// The holder's process id and the time of its last renewal, packed as [`PID_BITS`] describes.
    heartbeat: &'l AtomicU64,
    /// The holder's process id once it has read every file, and zero until then.
    caught_up_pid: &'l AtomicU64,
    /// The last time at which the tables were known to be current.
    fresh_at: &'l AtomicU64,
    /// The number of times that the lease has changed holder since a holder last read every file.
    takeovers: &'l AtomicU64,
}

/// The result of an attempt to acquire or renew the lease.
#[derive(PartialEq)]
pub enum Renewal {
    /// This worker already held the lease, and has been watching without a gap.
    Continued,
    /// This worker has just taken the lease or was paused, so it has to check every file.
    Started,
    /// This worker does not hold the lease.
    Refused,
}

impl Lease {
    pub fn new() -> io::Result<Self> {
        Mapping::anonymous(4).map(Self)
    }

    /// Renews the lease, or takes it if it is vacant, has timed out, or its holder has exited.
    pub fn acquire(&self, pid: u32) -> Renewal {
        let timeout = self.timeout_ms();
        self.update_heartbeat(pid, |holder, age| {
            holder == 0 || age >= timeout || process::has_exited(holder)
        })
    }

    pub fn is_held_by(&self, pid: u32) -> bool {
        holder(self.heartbeat()) == pid
    }

    /// Returns how long a worker on standby can sleep before the lease may need a new holder.
    pub fn expires_in_ms(&self) -> u64 {
        let expires_at = (self.heartbeat() >> PID_BITS) + self.timeout_ms();
        expires_at.saturating_sub(process::monotonic_ms()).min(TIMEOUT_MS)
    }

    /// Renews the lease if this worker holds it.
    pub fn renew(&self, pid: u32) -> Renewal {
        self.update_heartbeat(pid, |_, _| false)
    }

    /// Makes the lease vacant if this worker holds it.
    pub fn release(&self, pid: u32) {
        let vacate = |heartbeat| (holder(heartbeat) == pid).then_some(0);
        let _ = self.fields().heartbeat.fetch_update(SeqCst, SeqCst, vacate);
    }

    /// Records that the holder had read every file at `time`.
    pub fn set_caught_up(&self, pid: u32, time: u64) {
        self.fields().fresh_at.fetch_max(time, SeqCst);
        self.fields().caught_up_pid.store(pid.into(), SeqCst);
        self.fields().takeovers.store(0, SeqCst);
    }

    /// Returns a value that keeps changing while some worker is watching the files.
    pub fn heartbeat(&self) -> u64 {
        self.fields().heartbeat.load(SeqCst)
    }

    /// Returns the last monotonic time, in milliseconds, at which the tables were known to be
    /// current.
    pub fn fresh_at(&self) -> u64 {
        self.fields().fresh_at.load(SeqCst)
    }

    /// Returns false after no worker has watched the files for [`STALE_AFTER_MS`], until every file
    /// has been read again.
    pub fn is_fresh(&self) -> bool {
        process::monotonic_ms().saturating_sub(self.fresh_at()) <= STALE_AFTER_MS
    }

    /// Returns true if the tables are fresh, and the current holder is alive and has read every
    /// file. Unlike [`Self::is_fresh`], this is false after even the shortest gap between two
    /// holders.
    pub fn has_caught_up(&self) -> bool {
        let holder = holder(self.heartbeat());
        holder != 0
            && self.fields().caught_up_pid.load(SeqCst) == u64::from(holder)
            && self.is_fresh()
            && !process::has_exited(holder)
    }

    /// Writes a new heartbeat if this worker holds the lease, or if `may_take` accepts the holder's
    /// process id and the age of its heartbeat in milliseconds.
    fn update_heartbeat(&self, pid: u32, may_take: impl Fn(u32, u64) -> bool) -> Renewal {
        let (fields, now) = (self.fields(), process::monotonic_ms());
        let age = |heartbeat: u64| now.saturating_sub(heartbeat >> PID_BITS);
        let update = |old| {
            (holder(old) == pid || may_take(holder(old), age(old)))
                .then_some(now << PID_BITS | u64::from(pid))
        };
        let Ok(old) = fields.heartbeat.fetch_update(SeqCst, SeqCst, update) else {
            return Renewal::Refused;
        };
        // A heartbeat keeps fresh tables fresh. Stale tables become fresh only in `set_caught_up`.
        if now.saturating_sub(self.fresh_at()) <= STALE_AFTER_MS {
            fields.fresh_at.fetch_max(now, SeqCst);
        }
        if holder(old) == pid && age(old) <= STALE_AFTER_MS {
            return Renewal::Continued;
        }
        fields.caught_up_pid.store(0, SeqCst);
        fields.takeovers.fetch_add((holder(old) != pid).into(), SeqCst);
        Renewal::Started
    }

    fn timeout_ms(&self) -> u64 {
        TIMEOUT_MS << self.fields().takeovers.load(SeqCst).saturating_sub(1).min(MAX_DOUBLINGS)
    }

    fn fields(&self) -> LeaseFields<'_> {
        let [heartbeat, caught_up_pid, fresh_at, takeovers] = self.0.as_ref() else {
            unreachable!("the mapping has four words")
        };
        LeaseFields { heartbeat, caught_up_pid, fresh_at, takeovers }
    }
}

fn holder(heartbeat: u64) -> u32 {
    (heartbeat % (1 << PID_BITS)) as u32
}
