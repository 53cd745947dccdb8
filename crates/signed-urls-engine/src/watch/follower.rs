//! Follows a policy's files, and publishes each good version. One process at a time does this.

use std::sync::Arc;

use super::encoding::encode;
use super::host::{Event, Host, Interrupted, compute};
use super::policy::WatchedPolicy;
use super::scanner::Scanner;
use super::snapshot::Snapshot;
use super::store::Writer;
use super::version::{Fault, Version};
use crate::revocation::SharedMemory;

/// Follows the files of one policy, for as long as it is polled.
pub struct Follower<M> {
    policy: Arc<WatchedPolicy<M>>,
    /// `None` until the first poll, and after another process has taken over.
    term: Option<Term>,
}

/// What a follower knows from the time at which it takes over.
struct Term {
    writer: Writer,
    scanner: Scanner,
    /// The number of gaps in watching that were known at the takeover.
    gap_count: u64,
    /// What the files were found to be, and their content then. `None` before they are first loaded.
    outcome: Option<(Outcome, Snapshot)>,
    /// True once every change that had settled at the takeover is in force.
    has_caught_up: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// The live version is the one in the files.
    Good,
    /// The files cannot be used. The number identifies the fault.
    Faulty(u64),
    /// The policy names files that have yet to be read.
    Incomplete,
    /// The version is good, but there was no memory in which to publish it.
    NotPublished(u64),
}

impl<M: SharedMemory> Follower<M> {
    /// Creates a follower, which does nothing until it is polled.
    pub fn new(policy: Arc<WatchedPolicy<M>>) -> Self {
        Self { policy, term: None }
    }

    /// Looks for changes, and publishes a version if the files have a new and good one. The first
    /// call takes over from any other process. Call this several times a second.
    pub fn poll(&mut self, host: &dyn Host) {
        let store = &self.policy.store;
        let is_current =
            |term: &Term| store.is_writer(&term.writer) && term.gap_count == store.gap_count();
        // The term is taken out, so that a panic or an interruption ends it.
        let term = self.term.take().filter(is_current).or_else(|| self.take_over(host));
        self.term = term.and_then(|mut term| term.poll(&self.policy, host).is_ok().then_some(term));
    }

    /// Returns true if a change has been noticed that is not yet in force.
    pub fn has_pending_work(&self) -> bool {
        self.term
            .as_ref()
            .is_none_or(|term| term.is_incomplete() || term.scanner.pending().next().is_some())
    }

    /// Returns true once every change that had settled when this follower took over is in force.
    pub fn has_caught_up(&self) -> bool {
        self.term.as_ref().is_some_and(|term| term.has_caught_up)
    }

    /// Forgets what it knows of the files, because another process follows them from now on.
    pub fn release(&mut self) {
        self.term = None;
    }

    /// Starts from the live version, so that a file that is being written keeps the content that it
    /// has there, and not an older one.
    fn take_over(&self, host: &dyn Host) -> Option<Term> {
        let (gap_count, writer) = (self.policy.store.gap_count(), self.policy.store.take_over());
        self.policy.load_published(host).ok()?;
        let current =
            Some(self.policy.current()).filter(|version| version.id == writer.live_id())?;
        let scanner = Scanner::new(&current.snapshot, host.now());
        Some(Term { writer, scanner, gap_count, outcome: None, has_caught_up: false })
    }
}

impl Term {
    fn poll<M: SharedMemory>(
        &mut self,
        policy: &WatchedPolicy<M>,
        host: &dyn Host,
    ) -> Result<(), Interrupted> {
        let has_read = self.scanner.poll(host)?;
        let needs_retry = matches!(self.outcome, Some((Outcome::NotPublished(_), _)));
        let has_old_changes = || self.scanner.pending().any(|change| change.is_from_first_look);
        // Until the files that differed at the takeover have been read, they may still be faulty.
        let is_first_outcome = self.outcome.is_none() && !has_old_changes();
        if has_read || needs_retry || is_first_outcome {
            let snapshot = self.scanner.snapshot();
            let is_known =
                self.outcome.as_ref().is_some_and(|(_, known)| known.has_same_content(&snapshot));
            if !is_known || needs_retry {
                let outcome = self.apply(policy, &snapshot, host)?;
                self.outcome = Some((outcome, snapshot));
            }
        }

        let now = host.now();
        let is_overdue = !has_read && self.scanner.pending().any(|change| change.settles_at <= now);
        self.has_caught_up |= !is_overdue && !self.is_incomplete();
        let has_old_changes = self.scanner.pending().any(|change| change.is_from_first_look);
        match self.outcome.as_ref().map(|&(outcome, _)| outcome).filter(|_| !has_old_changes) {
            Some(Outcome::Good) => {
                policy.store.set_fault(None).then(|| host.report(Event::Repaired));
                policy.store.set_checked(self.gap_count, true);
            }
            Some(Outcome::Faulty(digest) | Outcome::NotPublished(digest)) => {
                policy.store.set_fault(Some(digest));
                policy.store.set_checked(self.gap_count, false);
            }
            Some(Outcome::Incomplete) | None => {}
        }
        Ok(())
    }

    fn is_incomplete(&self) -> bool {
        matches!(self.outcome, Some((Outcome::Incomplete, _)))
    }

    /// Puts as much of `snapshot` in force as can be.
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
        let report = |fault: Fault| {
            let digest = fault.digest(snapshot);
            policy.store.set_fault(Some(digest)).then(|| host.report(Event::Faulty(fault)));
            digest
        };
        let attempt = policy.origin.load(snapshot.clone(), Some(&current), host);
        let (version, outcome) = match attempt.result {
            Some(Ok(version)) => (Some(version), Outcome::Good),
            Some(Err(fault)) => (None, Outcome::Faulty(report(fault))),
            None => (None, Outcome::Incomplete),
        };
        // A mistake in the policy must not keep a tenant's key from being added or withdrawn.
        let version = version.or_else(|| {
            let with_new_keys = current.snapshot.with_directories_of(snapshot);
            let has_new_keys = !current.snapshot.is_unchanged_in(&with_new_keys);
            has_new_keys
                .then(|| policy.origin.load(with_new_keys, Some(&current), host).result?.ok())?
        });
        let published = version.map(|version| self.publish(policy, &current, version, host));
        self.scanner.follow(&attempt.paths.union(&policy.current().snapshot.paths()), host);
        Ok(match published.transpose()? {
            Some(Err(fault)) if !matches!(outcome, Outcome::Faulty(_)) => {
                Outcome::NotPublished(report(fault))
            }
            _ => outcome,
        })
    }

    fn publish<M: SharedMemory>(
        &mut self,
        policy: &WatchedPolicy<M>,
        previous: &Arc<Version>,
        mut version: Version,
        host: &dyn Host,
    ) -> Result<Result<(), Fault>, Interrupted> {
        let published =
            compute(host, || policy.store.publish(&mut self.writer, encode(&version.snapshot)));
        version.id = match published {
            Ok(id) => id.ok_or(Interrupted)?,
            Err(error) => {
                return Ok(Err(Fault::new(format!(
                    "no shared memory for the new version: {error}"
                ))));
            }
        };
        host.report(Event::Published(version.new_warnings(previous)));
        policy.replace(previous, version);
        Ok(Ok(()))
    }
}
