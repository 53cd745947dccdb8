//! Decides what the stream's items mean for the list, whatever the order in which they are read and
//! however often.
//!
//! - A revocation is added unless a later item of the same stream takes it back. So it is held until
//!   the items after it have been read.
//! - An `unrevoke` is applied once, and only when all later revocations of its target are known,
//!   because those must stay.
//!
//! Ids are compared only within one stream, since a Redis that has lost its data can start again
//! with lower ones.

use std::collections::HashMap;

use signed_urls_engine::revocation::{Entry, Target, TargetKey};

use super::record::{Applied, Record};
use super::stream::Change;
use crate::server::Id;

/// How long the record keeps an item that the stream no longer has, in case an older copy of the
/// stream is restored.
const RECORD_RETENTION_SECONDS: u64 = 7 * 86_400;

/// What has been read from one stream, over one connection.
#[derive(Default)]
pub struct Replay {
    /// The lowest id that has been read.
    first_id: Option<Id>,
    /// The id of each target's latest `unrevoke`.
    latest_unrevocations: HashMap<TargetKey, Id>,
    /// Those of them that have yet to be applied.
    pending: HashMap<TargetKey, Unrevocation>,
    /// Revocations that wait for later items to be read.
    held: Vec<(Id, Entry)>,
}

/// An `unrevoke` item that has yet to be applied to the list.
pub struct Unrevocation {
    pub id: Id,
    pub target: Target,
    /// The Unix time in milliseconds up to which local revocations are taken back.
    pub time: u64,
    /// The longest of the stream's later revocations of the target.
    pub later: Option<Entry>,
    /// True if later items were read before this one, so that `later` may be incomplete.
    needs_reread: bool,
}

/// How an item was read.
#[derive(Clone, Copy)]
pub enum Arrival {
    /// After items that have higher ids.
    Backlog,
    /// In order, but it may have been in the stream for any length of time.
    InOrder,
    /// In order, and it was not yet in the stream at this Unix time in milliseconds.
    After(u64),
}

impl Replay {
    /// Takes note of an item. `is_listed` tells whether the list already has a revocation.
    pub fn observe(
        &mut self,
        (id, change): (Id, Change),
        arrival: Arrival,
        record: &Record,
        is_listed: impl Fn(&Entry) -> bool,
    ) {
        self.first_id = Some(self.first_id.map_or(id, |first_id| first_id.min(id)));
        match change {
            Change::Unrevoke(target) => self.observe_unrevocation(id, target, arrival, record),
            Change::Revoke(entry) => {
                if !self.pending.is_empty()
                    && let Some(pending) = self.pending.get_mut(&entry.target.key())
                    && pending.id < id
                    && pending.later.as_ref().is_none_or(|later| expiry(later) < expiry(&entry))
                {
                    pending.later = Some(entry.clone());
                }
                let is_new = matches!(arrival, Arrival::After(_));
                if is_new || !is_listed(&entry) && !self.was_taken_back(id, &entry, record) {
                    self.held.push((id, entry));
                }
            }
        }
    }

    /// Returns the revocations to add now. `last_unread` is the highest id that the reader skipped
    /// and has yet to read.
    pub fn take_revocations(&mut self, last_unread: Option<Id>) -> Vec<Entry> {
        let Self { held, latest_unrevocations, .. } = self;
        let is_in_force = |(id, entry): &(Id, Entry)| {
            latest_unrevocations.is_empty()
                || latest_unrevocations.get(&entry.target.key()).is_none_or(|latest| latest < id)
        };
        let ready = held.extract_if(.., |(id, _)| Some(*id) > last_unread);
        let entries = ready.filter(is_in_force).map(|(_, entry)| entry).collect();
        if held.is_empty() {
            held.shrink_to_fit();
        }
        entries
    }

    /// Returns true if an `unrevoke` needs the stream to be read again. The caller must then do so.
    pub fn start_reread(&mut self) -> bool {
        let flags = self.pending.values_mut().map(|pending| &mut pending.needs_reread);
        flags.fold(false, |is_needed, flag| std::mem::take(flag) | is_needed)
    }

    /// Returns the items to apply, once the whole stream has been read.
    pub fn unrevocations(&self) -> impl Iterator<Item = &Unrevocation> {
        self.pending.values().filter(|pending| !pending.needs_reread)
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Moves the items of [`Self::unrevocations`] to `record`, which forgets those that have long
    /// left the stream.
    pub fn record_applied(&mut self, record: &mut Record, now: u64) {
        record.applied.retain(|key, applied| {
            applied.retain(|applied| {
                self.latest_unrevocations.get(key) == Some(&applied.id)
                    || now.saturating_sub(applied.applied_at) < RECORD_RETENTION_SECONDS
            });
            !applied.is_empty()
        });
        for (_, pending) in self.pending.extract_if(|_, pending| !pending.needs_reread) {
            let Unrevocation { id, target, .. } = pending;
            let first_id = self.first_id.unwrap_or(id);
            record.insert(Applied { id, first_id, applied_at: now, target });
        }
    }

    fn observe_unrevocation(&mut self, id: Id, target: Target, arrival: Arrival, record: &Record) {
        let key = target.key();
        if self.latest_unrevocations.get(&key).is_some_and(|&latest| latest >= id) {
            return;
        }
        self.latest_unrevocations.insert(key, id);
        self.pending.remove(&key);
        let is_applied = |applied: &Applied| applied.id == id || self.precedes(id, applied);
        if !record.applied_to(key).iter().any(is_applied) {
            let time = match arrival {
                Arrival::After(time) => id.milliseconds().max(time),
                Arrival::Backlog | Arrival::InOrder => id.milliseconds(),
            };
            let needs_reread = matches!(arrival, Arrival::Backlog);
            self.pending.insert(key, Unrevocation { id, target, time, later: None, needs_reread });
        }
    }

    /// Returns true if the record shows that this revocation was taken back. That matters when Redis
    /// has gone back to a snapshot which has the revocation and lacks the `unrevoke`.
    fn was_taken_back(&self, id: Id, entry: &Entry, record: &Record) -> bool {
        !record.applied.is_empty()
            && record
                .applied_to(entry.target.key())
                .iter()
                .any(|applied| self.precedes(id, applied))
    }

    /// Returns true if the item `id` comes before `applied` in the same stream. The stream is
    /// recognized by its first id, provided that is a time and so cannot recur in a new stream.
    fn precedes(&self, id: Id, applied: &Applied) -> bool {
        id < applied.id
            && Some(applied.first_id) == self.first_id
            && applied.first_id.milliseconds() / 1000 >= Entry::MIN_UNTIL
    }
}

/// Returns the last second of a revocation, which is the largest number if it never ends.
pub fn expiry(entry: &Entry) -> u64 {
    entry.until.unwrap_or(u64::MAX)
}
