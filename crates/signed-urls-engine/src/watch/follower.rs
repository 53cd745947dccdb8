//! Follows a policy's files, and publishes each good version. One process at a time does this.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::encoding::encode;
use super::host::{Event, Host, Interrupted, compute};
use super::pending::Change;
use super::policy::WatchedPolicy;
use super::scanner::Scanner;
use super::snapshot::Snapshot;
use super::store::Writer;
use super::version::{Attempt, Version};
use crate::revocation::SharedMemory;

/// How long to wait before another attempt to publish a version.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Follows the files of one policy, for as long as it is polled.
pub struct Follower<M> {
    policy: Arc<WatchedPolicy<M>>,
    /// `None` until the first poll, and after another process has taken over.
    progress: Option<Progress>,
}

/// What a follower has found out since it took over.
struct Progress {
    writer: Writer,
    scanner: Scanner,
    /// The number of gaps in watching that were known at the takeover.
    gap_count: u64,
    /// What the files were found to be, and their content then. `None` before they are first loaded.
    outcome: Option<(Outcome, Snapshot)>,
    /// True once every change that had settled at the takeover is in force.
    has_caught_up: bool,
    /// When to try again to publish a version for which there was no memory.
    retry_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// The live version is the one in the files.
    Good,
    /// The files cannot be used. The number identifies the fault.
    Faulty(u64),
    /// The policy names files that have yet to be read.
    Incomplete,
}

impl<M: SharedMemory> Follower<M> {
    /// Creates a follower, which does nothing until it is polled.
    pub fn new(policy: Arc<WatchedPolicy<M>>) -> Self {
        Self { policy, progress: None }
    }

    /// Looks for changes, and publishes a version if the files have a new and good one. The first
    /// call takes over from any other process. Call this several times a second.
    pub fn poll(&mut self, host: &dyn Host) {
        let store = &self.policy.store;
        let is_current = |progress: &Progress| {
            store.is_writer(&progress.writer) && progress.gap_count == store.gap_count()
        };
        // The state is taken out, so that the next poll starts afresh after a panic or an interruption.
        let progress = self.progress.take().filter(is_current).or_else(|| self.take_over(host));
        self.progress = progress
            .and_then(|mut progress| progress.poll(&self.policy, host).is_ok().then_some(progress));
    }

    /// Returns true if a change has been noticed that is not yet in force.
    pub fn has_pending_work(&self) -> bool {
        self.progress.as_ref().is_none_or(|progress| {
            progress.is_incomplete() || progress.scanner.pending().next().is_some()
        })
    }

    /// Returns true once every change that had settled when this follower took over is in force.
    pub fn has_caught_up(&self) -> bool {
        self.progress.as_ref().is_some_and(|progress| progress.has_caught_up)
    }

    /// Forgets what it knows of the files, because another process follows them from now on, or
    /// because this one has not been running.
    pub fn release(&mut self) {
        self.progress = None;
    }

    /// Starts from the live version, so that a file that is being written keeps the content that it
    /// has there, and not an older one.
    fn take_over(&self, host: &dyn Host) -> Option<Progress> {
        let (gap_count, writer) = (self.policy.store.gap_count(), self.policy.store.take_over());
        self.policy.load_published(host).ok()?;
        let current =
            Some(self.policy.current()).filter(|version| version.id == writer.live_id())?;
        let scanner = Scanner::new(&current.snapshot, host.now());
        Some(Progress {
            writer,
            scanner,
            gap_count,
            outcome: None,
            has_caught_up: false,
            retry_at: None,
        })
    }
}

impl Progress {
    fn poll<M: SharedMemory>(
        &mut self,
        policy: &WatchedPolicy<M>,
        host: &dyn Host,
    ) -> Result<(), Interrupted> {
        let mut has_read = self.scanner.poll(host)?;
        // After a gap, the copy of a file that never settles may have a key that was withdrawn.
        let is_after_gap = policy.store.were_good_after(self.gap_count) != Some(true);
        has_read |= self.scanner.expire_initial(is_after_gap, host.now());

        for path in self.scanner.take_unsettled(host.now()) {
            host.report(Event::Unsettled(path));
        }

        let must_retry = self.retry_at.take_if(|time| host.now() >= *time).is_some();
        if has_read || must_retry || self.outcome.is_none() && !self.has_initial_changes() {
            let snapshot = self.scanner.snapshot();
            let is_known =
                self.outcome.as_ref().is_some_and(|(_, known)| known.has_same_content(&snapshot));
            if !is_known || must_retry {
                let outcome = self.apply(policy, &snapshot, host)?;
                self.outcome = Some((outcome, snapshot));
            }
        }

        let now = host.now();
        let is_overdue = !has_read && self.scanner.pending().any(|change| change.settles_at <= now);
        self.has_caught_up |= !is_overdue && !self.is_incomplete();
        // Until the files that differed at the takeover have been read, the outcome is not theirs.
        match self
            .outcome
            .as_ref()
            .map(|&(outcome, _)| outcome)
            .filter(|_| !self.has_initial_changes())
        {
            Some(Outcome::Good) => {
                if policy.store.set_fault(None) {
                    host.report(Event::Repaired);
                }
                policy.store.set_checked(self.gap_count, true);
            }
            Some(Outcome::Faulty(digest)) => {
                policy.store.set_fault(Some(digest));
                policy.store.set_checked(self.gap_count, false);
            }
            Some(Outcome::Incomplete) | None => {}
        }
        Ok(())
    }

    fn has_initial_changes(&self) -> bool {
        self.scanner.pending().any(Change::is_initial)
    }

    fn is_incomplete(&self) -> bool {
        matches!(self.outcome, Some((Outcome::Incomplete, _)))
    }

    /// Puts as much of `snapshot` in force as can be, and reports any fault.
    fn apply<M: SharedMemory>(
        &mut self,
        policy: &WatchedPolicy<M>,
        snapshot: &Snapshot,
        host: &dyn Host,
    ) -> Result<Outcome, Interrupted> {
        let current = policy.current();
        if current.snapshot.is_unchanged_in(snapshot) {
            self.scanner.follow(&current.snapshot.paths(), host);
            return Ok(Outcome::Good);
        }
        let Attempt { paths, result } = policy.file.load(snapshot.clone(), Some(&current), host);
        let is_complete = result.is_some();
        let (version, mut fault) = match result.transpose() {
            Ok(version) => (version, None),
            Err(fault) => (None, Some(fault)),
        };
        // A mistake in the policy must not keep a tenant's key from being added or withdrawn.
        let has_new_keys =
            || !current.snapshot.is_unchanged_in(&current.snapshot.with_key_files_of(snapshot));
        let version = version.or_else(|| {
            has_new_keys().then(|| policy.file.load_key_files(snapshot, &current, host))
        });
        if let Some(version) = version
            && let Err(error) = self.publish(policy, &current, version, host)?
        {
            let error = format!("no shared memory for the new version: {error}");
            fault.get_or_insert_default().errors.push(error);
            self.retry_at = Some(host.now() + RETRY_INTERVAL);
        }
        self.scanner.follow(&paths.union(&policy.current().snapshot.paths()), host);
        let Some(fault) = fault else {
            return Ok(if is_complete { Outcome::Good } else { Outcome::Incomplete });
        };
        let digest = fault.digest(snapshot);
        if policy.store.set_fault(Some(digest)) {
            host.report(Event::Faulty(fault));
        }
        Ok(Outcome::Faulty(digest))
    }

    /// Passes `version` to the other processes, and makes it this one's current version.
    fn publish<M: SharedMemory>(
        &mut self,
        policy: &WatchedPolicy<M>,
        previous: &Arc<Version>,
        mut version: Version,
        host: &dyn Host,
    ) -> Result<io::Result<()>, Interrupted> {
        match compute(host, || policy.store.publish(&mut self.writer, encode(&version.snapshot))) {
            Ok(id) => version.id = id.ok_or(Interrupted)?,
            Err(error) => return Ok(Err(error)),
        }
        host.report(Event::Published(std::mem::take(&mut version.new_warnings)));
        policy.replace(previous, version);
        Ok(Ok(()))
    }
}
