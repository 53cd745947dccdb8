//! One round of sharing counts: send this machine's changes, merge those of the others, and go on
//! with any resynchronization.

use std::time::{Duration, Instant};

use super::format::SENDER_FIELD;
use super::resync::{Resync, records_in};
use super::state::State;
use super::store::{MAX_ENTRIES_PER_READ, Outbox, Store};
use crate::log::{OngoingError, log};
use crate::server::{Failure, Id, Server};

/// About how many changes are sent in one transaction, during which Redis serves nobody else.
const MAX_CHANGES_PER_WRITE: usize = 2000;
/// With no changes, an empty entry is written this often, to confirm that Redis takes writes.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A server that stays read-only for this long is connected to anew, since after a failover its
/// address may lead to another one.
const MAX_READ_ONLY_TIME: Duration = Duration::from_secs(10);
/// The shortest and the longest wait before records that could not be merged are fetched again.
const MIN_REFETCH_DELAY: Duration = Duration::from_secs(5);
const MAX_REFETCH_DELAY: Duration = Duration::from_secs(600);
/// Within those limits, the wait is this many times as long as the last resynchronization took.
const REFETCH_DELAY_FACTOR: u32 = 10;
/// For how long an unreadable entry keeps the counts from being reported as up to date. A machine that
/// writes a newer format writes more often than this.
const UNREADABLE_ENTRY_TIME: Duration = Duration::from_secs(3);

/// Whether the next round should start at once.
pub enum Backlog {
    None,
    Remains,
}

/// What `sync` knows about one state file and the feed. It lasts across connections.
pub struct Exchange<'s> {
    server: &'s Server,
    sender: String,
    /// Records that Redis has not confirmed. If the process dies with them, the next one finds them
    /// in its resynchronization.
    outbox: Outbox,
    /// The last entry that has been read. While the feed has it, nothing has been missed or lost.
    last_read: Option<Id>,
    last_written: Option<Id>,
    next_heartbeat_at: Instant,
    resync: Option<Resync>,
    resync_started_at: Instant,
    /// The earliest time for a resynchronization that only fetches unmerged records again.
    next_refetch_at: Instant,
    /// True if a record could not be merged since the last resynchronization began.
    has_unmerged_records: bool,
    read_only_since: Option<Instant>,
    unreadable_entry_at: Option<Instant>,
    is_reported_up_to_date: bool,
    connection_error: OngoingError,
    write_error: OngoingError,
    merge_error: OngoingError,
}

impl<'s> Exchange<'s> {
    pub fn new(server: &'s Server) -> Self {
        // `RandomState` is seeded by the system, and unlike `getrandom` it cannot fail.
        let sender = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        Self {
            server,
            sender: format!("{sender:016x}"),
            outbox: Outbox::default(),
            last_read: None,
            last_written: None,
            next_heartbeat_at: Instant::now(),
            resync: None,
            resync_started_at: Instant::now(),
            next_refetch_at: Instant::now(),
            has_unmerged_records: false,
            read_only_since: None,
            unreadable_entry_at: None,
            is_reported_up_to_date: false,
            connection_error: OngoingError::default(),
            write_error: OngoingError::default(),
            merge_error: OngoingError::default(),
        }
    }

    /// Runs one round, and takes no step of a resynchronization after `deadline` but the first. After
    /// an error the connection must not be used again.
    pub fn round(
        &mut self,
        store: &mut Store,
        state: &mut State,
        deadline: Instant,
    ) -> Result<Backlog, String> {
        let started = Instant::now();
        let has_old_changes = !self.outbox.is_empty();
        if !has_old_changes {
            self.outbox.changed = state.counts()?.take_changes(MAX_CHANGES_PER_WRITE);
        }
        let has_more_changes =
            has_old_changes || self.outbox.changed.len() >= MAX_CHANGES_PER_WRITE;
        let is_write_due = !self.outbox.is_empty() || started >= self.next_heartbeat_at;
        let has_written = is_write_due && self.send(store)?;
        let has_more_entries = self.receive(store, state)?;
        let is_resync_blocked = !self.continue_resync(store, state, deadline)?;
        self.plan_refetch(state);

        if has_more_entries || has_written && has_more_changes {
            return Ok(Backlog::Remains);
        } else if self.resync.is_some() {
            return Ok(if is_resync_blocked { Backlog::None } else { Backlog::Remains });
        }
        self.unreadable_entry_at.take_if(|at| at.elapsed() > UNREADABLE_ENTRY_TIME);
        let is_complete = !self.has_unmerged_records && self.unreadable_entry_at.is_none();
        // A round that took long, perhaps because the process was stopped, says nothing about now.
        if has_written
            && is_complete
            && started.elapsed() < HEARTBEAT_INTERVAL
            && self.outbox.is_empty()
        {
            self.confirm_up_to_date(state)?;
        }
        Ok(Backlog::None)
    }

    /// Logs why the connection has ended, and prepares for another one.
    pub fn on_disconnect(&mut self, cause: &str) {
        self.is_reported_up_to_date = false;
        self.connection_error.report(format!(
            "cannot share counts through {}: {cause}; this machine enforces those that it has",
            self.server
        ));
        // The next server may be another one. If it has the last entry that was read, it has all that
        // came before, but neither later writes nor a SCAN's cursor can be relied on.
        if self.resync.is_some() || self.last_written > self.last_read {
            self.last_read = None;
        }
        (self.resync, self.read_only_since) = (None, None);
    }

    /// Writes the outbox. Returns false if Redis refuses, as when it is out of memory. The records
    /// then stay in the outbox, and the other machines' changes can still be read.
    fn send(&mut self, store: &mut Store) -> Result<bool, String> {
        let cause = match store.write(&self.outbox, &self.sender, self.last_read) {
            Ok(id) => {
                (self.outbox, self.last_written) = (Outbox::default(), Some(id));
                self.next_heartbeat_at = Instant::now() + HEARTBEAT_INTERVAL;
                self.read_only_since = None;
                return Ok(true);
            }
            Err(Failure::Broken(cause)) => return Err(cause),
            Err(Failure::Refused(cause)) => cause,
            Err(Failure::ReadOnly(cause)) => {
                if self.read_only_since.get_or_insert_with(Instant::now).elapsed()
                    > MAX_READ_ONLY_TIME
                {
                    return Err(cause);
                }
                cause
            }
        };
        self.is_reported_up_to_date = false;
        self.write_error.report(format!("cannot send counts to {}: {cause}", self.server));
        Ok(false)
    }

    /// Merges a batch of the feed's new entries, and returns true if there may be more. If the feed
    /// has lost the last entry that was read, this starts a resynchronization instead.
    fn receive(&mut self, store: &mut Store, state: &mut State) -> Result<bool, String> {
        let Some(last_read) = self.last_read else {
            // The feed can stay empty while Redis refuses writes. Its keys are then read only once.
            let last = store.last_id()?;
            if last.is_some() || self.resync.is_none() {
                self.start_resync(last);
            }
            return Ok(false);
        };
        let items = store.read_feed(last_read, Id(u128::MAX))?;
        let Some((_, new)) = items.split_first().filter(|(first, _)| first.id == last_read) else {
            log(format_args!(
                "warning: {} has lost recent counts; comparing all of them",
                self.server
            ));
            self.start_resync(store.last_id()?);
            return Ok(false);
        };
        let mut records = Vec::new();
        for item in new.iter().filter(|item| item.field(SENDER_FIELD) != self.sender.as_bytes()) {
            let decoded = records_in(item);
            if decoded.contains(&None) && self.unreadable_entry_at.replace(Instant::now()).is_none()
            {
                self.is_reported_up_to_date = false;
                log(format_args!(
                    "warning: the entry {} of the counts is damaged, or from a newer release",
                    item.id
                ));
            }
            records.extend(decoded.into_iter().flatten());
        }
        state.merge(&records)?;
        self.last_read = items.last().map(|item| item.id);
        Ok(items.len() == MAX_ENTRIES_PER_READ)
    }

    /// Starts a resynchronization, and follows the feed from the entry `last` meanwhile.
    fn start_resync(&mut self, last: Option<Id>) {
        (self.last_read, self.last_written, self.has_unmerged_records) = (last, None, false);
        (self.resync, self.resync_started_at) = (Some(Resync::new(last)), Instant::now());
        self.is_reported_up_to_date = false;
    }

    /// Takes steps of the resynchronization, if there is one. Returns false if it has to wait for
    /// Redis to take writes.
    fn continue_resync(
        &mut self,
        store: &mut Store,
        state: &mut State,
        deadline: Instant,
    ) -> Result<bool, String> {
        if self.resync.is_none()
            && self.has_unmerged_records
            && self.next_refetch_at <= Instant::now()
        {
            self.start_resync(self.last_read);
        }
        while let Some(resync) = self.resync {
            let is_sending = matches!(resync, Resync::Send { .. });
            if is_sending && (!self.outbox.is_empty() || self.last_read.is_none()) {
                return Ok(false);
            }
            self.resync = resync.step(store, state, &mut self.outbox)?;
            let delay = REFETCH_DELAY_FACTOR * self.resync_started_at.elapsed();
            self.next_refetch_at =
                Instant::now() + delay.clamp(MIN_REFETCH_DELAY, MAX_REFETCH_DELAY);
            if is_sending && !self.outbox.is_empty() && !self.send(store)? {
                return Ok(false);
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(true)
    }

    /// Reports records that could not be merged, and plans to fetch them again. They are not kept
    /// meanwhile, because there may be any number of them.
    fn plan_refetch(&mut self, state: &mut State) {
        if let Some(cause) = state.merge_failure.take() {
            let path = state.path().display();
            self.merge_error.report(format!("cannot merge into {path}: {cause}"));
            self.has_unmerged_records = true;
            self.is_reported_up_to_date = false;
        }
    }

    fn confirm_up_to_date(&mut self, state: &State) -> Result<(), String> {
        state.counts()?.set_synced();
        self.connection_error.clear();
        self.write_error.clear();
        self.merge_error.clear();
        if !std::mem::replace(&mut self.is_reported_up_to_date, true) {
            let path = state.path().display();
            log(format_args!("the counts in {path} are up to date with {}", self.server));
        }
        Ok(())
    }
}
