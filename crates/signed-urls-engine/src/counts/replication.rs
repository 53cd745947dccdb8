//! Sharing the counts between machines.
//!
//! Each machine sends the records that its requests have changed to all others, which merge them.
//! Merging a record twice, late or out of order gives the same result, so the transport needs only to
//! deliver each record at least once.
//!
//! Most requests mark nothing as changed. A stream or an address is sent when it is new, and then
//! three times in each `idleTimeout` for as long as it could keep another one out.

use std::sync::atomic::Ordering::Relaxed;

use super::Counts;
use super::record::{Kind, Record};
use super::table::{Entry, Source, Writer};
use crate::wire::reason::CheckResult;

/// A record that [`Counts::records_from`] has found.
#[derive(Clone, Copy, Debug)]
pub struct StoredRecord {
    /// The record, as it is sent to other machines.
    pub record: Record,
    /// True if this machine has counted a request in the record, and false if it has only heard of
    /// it.
    pub is_local: bool,
    /// The position from which to go on after this record.
    pub next_position: usize,
}

impl Counts<'_> {
    /// Returns the records that have changed since the last call. It stops soon after it has `limit`
    /// of them, and leaves the others for the next call.
    pub fn take_changes(&self, limit: usize) -> Vec<Record> {
        let mut changes = Vec::new();
        for entries in self.table.take_changed() {
            changes.extend(entries.filter_map(|entry| shared_part(&entry)));
            if changes.len() >= limit {
                break;
            }
        }
        changes
    }

    /// Returns every record from `position` on, where 0 is the first. Records never move, so a
    /// caller can read the table in steps.
    pub fn records_from(&self, position: usize) -> impl Iterator<Item = StoredRecord> {
        self.table.entries_from(position).filter_map(|entry| {
            let (is_local, next_position) = (entry.is_local, entry.index() + 1);
            Some(StoredRecord { record: shared_part(&entry)?, is_local, next_position })
        })
    }

    /// Merges other machines' records, and returns those for which there is no room. It holds the
    /// lock meanwhile, so pass no more than about a hundred at a time. It fails only if the lock
    /// cannot be had.
    pub fn merge(&self, records: &[Record]) -> CheckResult<Vec<Record>> {
        self.locked(|writer| {
            let current =
                records.iter().map(without_local_part).filter(|it| !it.has_ended(self.table.now));
            Ok(current.filter(|record| self.merge_one(writer, record).is_err()).collect())
        })
    }

    /// Returns the Unix time at which `sync` last confirmed that it was up to date with Redis.
    pub fn synced_at(&self) -> Option<u64> {
        Some(self.table.layout.header.synced_at.load(Relaxed)).filter(|&time| time != 0)
    }

    /// Records that the counts are up to date with Redis now.
    pub fn set_synced(&self) {
        self.table.layout.header.synced_at.store(self.table.now.into(), Relaxed);
    }

    fn merge_one(&self, writer: &Writer, record: &Record) -> CheckResult {
        let Some(own) = self.table.get(record.kind, record.group, record.member) else {
            if record.kind == Kind::Playback {
                self.playbacks(record.group).make_room(writer);
            }
            return writer.insert(record, Source::Copy { is_local: false }).map(drop);
        };
        let merged = own.record.merged_with(record);
        if merged != own.record {
            writer.update(&own, &merged);
        }
        // The sender has not heard that this client or stream started earlier here.
        if own.is_local && !record.kind.is_use() && own.record.start_ms() < record.start_ms() {
            self.table.mark_changed(&own);
        }
        Ok(())
    }
}

/// Returns the record as other machines get it, or `None` if it has counted nothing yet.
fn shared_part(entry: &Entry) -> Option<Record> {
    (entry.record.updated != 0).then(|| without_local_part(&entry.record))
}

fn without_local_part(record: &Record) -> Record {
    Record { value: if record.kind == Kind::Download { 0 } else { record.value }, ..*record }
}

#[cfg(test)]
mod tests {
    use crate::counts::testing::{TestStore, download, request, stream};
    use crate::counts::{ClientLimit, CountedRequest, Kind, StoredRecord};
    use crate::wire::reason::Reason;

    /// Passes each machine's changes to all machines until there are none, and returns their number.
    fn sync(machines: &[TestStore]) -> usize {
        let changes: Vec<_> =
            machines.iter().flat_map(|machine| machine.counts().take_changes(usize::MAX)).collect();
        machines
            .iter()
            .for_each(|machine| assert_eq!(machine.counts().merge(&changes), Ok(vec![])));
        if changes.is_empty() { 0 } else { changes.len() + sync(machines) }
    }

    fn wait(machines: &[TestStore], seconds: u32) {
        machines.iter().for_each(|machine| machine.wait(seconds));
    }

    #[test]
    fn uses_add_up_over_machines_however_often_they_are_merged() {
        let machines @ [a, b, c] = &[(); 3].map(|()| TestStore::new());
        assert_eq!([a.serve(&download(1, 1, 3)), b.serve(&download(1, 2, 3))], [Ok(()), Ok(())]);
        sync(machines);
        let everything: Vec<_> = a.counts().records_from(0).map(|stored| stored.record).collect();
        machines.iter().for_each(|machine| drop(machine.counts().merge(&everything)));
        assert_eq!(c.serve(&download(1, 3, 3)), Ok(()));
        sync(machines);
        assert_eq!(a.serve(&download(1, 4, 3)), Err(Reason::UsedUp));
    }

    #[test]
    fn a_download_can_be_resumed_on_another_machine_unless_it_was_given_back() {
        let machines @ [a, b] = &[(); 2].map(|()| TestStore::new());
        let failed = a.admit(&download(1, 1, 1)).unwrap().unwrap();
        sync(machines);
        a.counts().give_back(&failed).unwrap();
        sync(machines);
        let in_progress = b.admit(&download(1, 2, 1)).unwrap().unwrap();
        b.counts().confirm(&in_progress).unwrap();
        sync(machines);
        assert_eq!(b.serve(&download(1, 1, 1)), Err(Reason::UsedUp));
        assert_eq!(a.serve(&download(1, 2, 1)), Ok(()));
    }

    #[test]
    fn machines_that_each_admitted_an_address_agree_on_the_earlier_one() {
        let machines @ [a, b] = &[(); 2].map(|()| TestStore::new());
        let limit = |client| ClientLimit { max: 1, client: Some(client), idle_timeout: None };
        let from = |client| CountedRequest { clients: Some(limit(client)), ..request(1) };
        assert_eq!(a.serve(&from(9)), Ok(()));
        wait(machines, 1);
        assert_eq!(b.serve(&from(2)), Ok(()));
        sync(machines);
        for machine in machines {
            assert_eq!(machine.serve(&from(9)), Ok(()));
            assert_eq!(machine.serve(&from(2)), Err(Reason::TooManyClients));
        }
    }

    #[test]
    fn a_third_stream_stops_the_oldest_on_another_machine_within_one_exchange() {
        let machines = &[(); 3].map(|()| TestStore::new());
        let mut refused_at = Vec::new();
        for second in 0..400 {
            for (number, machine) in
                (0..).zip(machines).filter(|(number, _)| second >= number * 100)
            {
                if machine.serve(&stream(number, 2)).is_err() {
                    refused_at.push((number, second));
                }
            }
            sync(machines);
            wait(machines, 1);
        }
        assert_eq!(refused_at, Vec::from_iter((212..400).map(|second| (0, second))));
    }

    #[test]
    fn a_viewer_with_many_links_has_as_few_playbacks_on_other_machines_as_on_its_own() {
        let machines @ [a, _] = &[(); 2].map(|()| TestStore::new());
        for link in 0..1000 {
            assert_eq!(a.serve(&stream(link, 2)), Ok(()));
            sync(machines);
        }
        for machine in machines {
            let is_playback = |stored: &StoredRecord| stored.record.kind == Kind::Playback;
            assert_eq!(machine.counts().records_from(0).filter(is_playback).count(), 128);
        }
    }

    #[test]
    fn the_traffic_does_not_depend_on_the_rate_of_requests() {
        let traffic = |max, interval| {
            let machines @ [a] = &[TestStore::new()];
            let rounds = (0..600 / interval).map(|_| {
                assert_eq!(a.serve(&stream(1, max)), Ok(()));
                wait(machines, interval);
                sync(machines)
            });
            rounds.sum::<usize>()
        };
        assert_eq!([traffic(2, 1), traffic(2, 10)], [2, 2]);
        assert!((31..=32).contains(&traffic(1, 1)) && (31..=32).contains(&traffic(1, 10)));
    }
}
