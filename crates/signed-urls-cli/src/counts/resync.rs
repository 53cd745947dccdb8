//! Brings the state file and Redis into agreement, when either may lack records of the other.
//!
//! The work is done in small steps, between which new changes are exchanged as usual. Everything is
//! read before anything is written, so that an old version of a record does not replace a newer one.

use std::collections::HashMap;

use signed_urls_engine::counts::{Record, StoredRecord};

use super::format::{
    RECORDS_FIELD, decode_key_and_value, decode_records, has_key, key_of, value_of,
};
use super::state::State;
use super::store::{MAX_ENTRIES_PER_READ, Outbox, Store};
use crate::now;
use crate::server::{Id, Item};

/// How many of the state file's records are compared with Redis in one step.
const RECORDS_PER_STEP: usize = 1000;

/// The next step of a resynchronization. The phases run in this order.
#[derive(Clone, Copy)]
pub enum Resync {
    /// Reads the feed up to the entry after which it is being followed.
    ReadFeed {
        first: Id,
        last: Id,
    },
    ReadKeys {
        cursor: u64,
    },
    /// Sends what Redis lacks, from this position in the state file.
    Send {
        position: usize,
    },
}

impl Resync {
    /// Starts a resynchronization. `last` is the id of the feed's last entry, if it has any.
    pub fn new(last: Option<Id>) -> Self {
        last.map_or(Self::ReadKeys { cursor: 0 }, |last| Self::ReadFeed { first: Id(0), last })
    }

    /// Takes one step, and returns the next unless it was the last. The step may fill `outbox`.
    pub fn step(
        self,
        store: &mut Store,
        state: &mut State,
        outbox: &mut Outbox,
    ) -> Result<Option<Self>, String> {
        Ok(match self {
            Self::ReadFeed { first, last } => {
                let items = store.read_feed(first, last)?;
                state.merge(&Vec::from_iter(items.iter().flat_map(records_in).flatten()))?;
                Some(match items.get(MAX_ENTRIES_PER_READ - 1).filter(|item| item.id < last) {
                    Some(item) => Self::ReadFeed { first: Id(item.id.0 + 1), last },
                    None => Self::ReadKeys { cursor: 0 },
                })
            }
            Self::ReadKeys { cursor } => {
                let (cursor, keys) = store.scan(cursor)?;
                merge_keys(store, state, keys)?;
                Some(if cursor == 0 {
                    Self::Send { position: 0 }
                } else {
                    Self::ReadKeys { cursor }
                })
            }
            Self::Send { position } => {
                find_unsent(store, state, position, outbox)?.map(|position| Self::Send { position })
            }
        })
    }
}

/// Returns the records in an entry of the feed, with `None` for what this release cannot read.
pub fn records_in(item: &Item) -> Vec<Option<Record>> {
    item.optional_field(RECORDS_FIELD).map_or(vec![None], decode_records)
}

/// Merges the records under `keys`, and returns each key with its value.
fn merge_keys(
    store: &mut Store,
    state: &mut State,
    keys: Vec<Vec<u8>>,
) -> Result<HashMap<Vec<u8>, Option<Vec<u8>>>, String> {
    let values = store.values(&keys)?;
    let stored: HashMap<_, _> = keys.into_iter().zip(values).collect();
    let records =
        stored.iter().filter_map(|(key, value)| decode_key_and_value(key, value.as_ref()?));
    state.merge(&Vec::from_iter(records))?;
    Ok(stored)
}

/// Adds to `outbox` those of the next records that Redis lacks or has an older version of. Returns
/// the position after them, or `None` at the end of the state file.
///
/// A machine answers for its own records and for all uses, because the machine that counted a use
/// may be gone.
fn find_unsent(
    store: &mut Store,
    state: &mut State,
    position: usize,
    outbox: &mut Outbox,
) -> Result<Option<usize>, String> {
    let is_responsible = |it: &StoredRecord| it.is_local || it.record.kind().is_use();
    let now = now();
    let batch = Vec::from_iter(state.counts()?.records_from(position).take(RECORDS_PER_STEP));
    let Some(end) = batch.last().map(|last| last.next_position) else { return Ok(None) };
    let with_key = batch.iter().filter(|it| is_responsible(it) && has_key(&it.record, now));
    let stored = merge_keys(store, state, with_key.map(|it| key_of(&it.record)).collect())?;

    // After that merge, a record can differ from the one in Redis only by being newer.
    let counts = state.counts()?;
    let merged = counts.records_from(position).take_while(|it| it.next_position <= end);
    for StoredRecord { record, is_local, .. } in merged.filter(is_responsible) {
        match stored.get(&key_of(&record)) {
            Some(Some(value)) if *value == value_of(&record) => {}
            Some(None) if !is_local => outbox.missing.push(record),
            None if !is_local => {}
            _ => outbox.changed.push(record),
        }
    }
    Ok(Some(end))
}
