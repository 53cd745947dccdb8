//! `maxUses`: how many downloads or uploads a link allows.
//!
//! Each machine counts the uses that it has reserved and given back in a `Uses` record of its own,
//! and a link's uses are the sum over those records. A `Download` record lets later requests from
//! one address for one path join a use, so that a download can be resumed.

use std::sync::atomic::Ordering::Relaxed;

use sha2::{Digest, Sha256};

use super::record::{Kind, Record, from_halves, halves};
use super::table::{Entry, Source, Writer};
use super::{CountedRequest, Counts, UseLimit};
use crate::token::link::LinkId;
use crate::wire::reason::{CheckResult, Reason};

/// A use is kept for this many seconds after its link, because a worker's clock can lag another's.
const CLOCK_MARGIN: u32 = 1;

/// A request's part in a use, from its admission to the end of its response.
#[derive(Clone, Copy)]
pub struct Reservation {
    link: LinkId,
    machine: u64,
    /// The group of the `Download` record, if the use can be resumed.
    download: Option<LinkId>,
    /// True if the request belongs to a use that an earlier one began.
    has_joined: bool,
}

impl Reservation {
    /// Returns true if this is a use of the request's link.
    pub fn is_for(&self, request: &CountedRequest) -> bool {
        self.link == request.scoped_link()
    }
}

impl Counts<'_> {
    pub(super) fn check_use(&self, request: &CountedRequest, limit: &UseLimit) -> CheckResult {
        if !self.store.is_persistent() {
            return Err(Reason::NoStateFile);
        }
        let link = request.scoped_link();
        let has_use_left =
            || self.use_count(link) < u64::from(limit.max) + u64::from(limit.is_reserved);
        if has_use_left() {
            return Ok(());
        }
        let group = download_group(link, request, limit).ok_or(Reason::UsedUp)?;
        let is_open = || self.download(group).map(|download| self.is_open(&download.record));
        match is_open() {
            Some(true) => Ok(()),
            // The record looks closed for a moment while another worker begins the last use.
            Some(false) => self.locked(|_| {
                (has_use_left() || is_open() == Some(true)).then_some(()).ok_or(Reason::UsedUp)
            }),
            None => Err(Reason::UsedUp),
        }
    }

    /// Joins the client's open use, or else reserves a new one.
    pub(super) fn reserve_use(
        &self,
        request: &CountedRequest,
        limit: &UseLimit,
    ) -> CheckResult<Option<Reservation>> {
        if request.is_head() || limit.is_reserved {
            return Ok(None);
        }
        if !self.store.is_persistent() {
            return Err(Reason::NoStateFile);
        }
        // Another access module may have held the request until the link's uses were forgotten.
        if self.table.now > request.until {
            return Err(Reason::Expired);
        }
        let link = request.scoped_link();
        let (machine, download) =
            (self.table.layout.header.machine.load(Relaxed), download_group(link, request, limit));
        let reservation = Reservation { link, machine, download, has_joined: true };
        self.locked(|writer| {
            let existing = download.and_then(|group| self.download(group));
            let Some(open) = existing.filter(|entry| self.is_open(&entry.record)) else {
                self.begin_use(writer, request, limit, &reservation)?;
                return Ok(Some(Reservation { has_joined: false, ..reservation }));
            };
            let responses = halves(open.record.value).1.saturating_add(1);
            let value = from_halves(limit.resume_window, responses);
            self.extend_window(
                writer,
                &open,
                Record { value, expires: request.until, ..open.record },
            );
            Ok(Some(reservation))
        })
    }

    /// Counts a new use, unless the link has none left.
    fn begin_use(
        &self,
        writer: &Writer,
        request: &CountedRequest,
        limit: &UseLimit,
        reservation: &Reservation,
    ) -> CheckResult {
        if self.use_count(reservation.link) >= limit.max.into() {
            return Err(Reason::UsedUp);
        }
        let (owner, expires) = (request.owner(), request.until.saturating_add(CLOCK_MARGIN));
        let get_or_insert = |kind, group, member| {
            let empty = Record { kind, group, member, value: 0, updated: 0, expires, owner };
            self.table
                .get(kind, group, member)
                .map_or_else(|| writer.insert(&empty, Source::Request), Ok)
        };
        // Both records get their room first. The use is then counted before its window opens, so a
        // worker that dies in between cannot give a download away.
        let uses = get_or_insert(Kind::Uses, reservation.link, reservation.machine)?;
        let download = reservation.download.map(|group| get_or_insert(Kind::Download, group, 0));
        let download = download.transpose()?;
        let (reserved, given_back) = halves(uses.record.value);
        let value = from_halves(reserved.checked_add(1).ok_or(Reason::UsedUp)?, given_back);
        writer.publish(&uses, &Record { value, updated: self.table.now, expires, ..uses.record });
        let Some(download) = download else { return Ok(()) };
        // The other machines hear of the window only once the use can no longer be given back.
        let value = from_halves(limit.resume_window, 1);
        writer.update(&download, &Record { value, expires, ..download.record });
        Ok(())
    }

    /// Records that the request's response has begun with a status that spends its use. The client
    /// may now resume it on other machines too.
    pub(crate) fn confirm(&self, reservation: &Reservation) -> CheckResult {
        let Some(group) = reservation.download.filter(|_| !reservation.has_joined) else {
            return Ok(());
        };
        self.locked(|writer| {
            self.download(group).inspect(|entry| self.extend_window(writer, entry, entry.record));
            Ok(())
        })
    }

    /// Records that the request's response has ended, which starts the resume window.
    pub(crate) fn finish(&self, reservation: &Reservation) -> CheckResult {
        let Some(group) = reservation.download else { return Ok(()) };
        self.locked(|writer| {
            if let Some(entry) = self.download(group) {
                self.extend_window(writer, &entry, without_one_response(&entry.record));
            }
            Ok(())
        })
    }

    /// Gives the use back, unless the request has joined it or another request has. In those cases
    /// this works like [`Counts::finish`].
    pub(crate) fn give_back(&self, reservation: &Reservation) -> CheckResult {
        if reservation.has_joined {
            return self.finish(reservation);
        }
        self.locked(|writer| {
            if let Some(entry) = reservation.download.and_then(|group| self.download(group)) {
                // The window starts with a confirmation, or with a request that joins the use.
                if entry.record.updated != 0 {
                    self.extend_window(writer, &entry, without_one_response(&entry.record));
                    return Ok(());
                }
                // The record goes before the use is given back, in case the worker dies in between.
                writer.remove(&entry);
            }
            if let Some(uses) = self.table.get(Kind::Uses, reservation.link, reservation.machine) {
                let (reserved, given_back) = halves(uses.record.value);
                let value = from_halves(reserved, given_back.saturating_add(1).min(reserved));
                writer.publish(&uses, &Record { value, ..uses.record });
            }
            Ok(())
        })
    }

    /// Starts the resume window of every response that was in progress when nginx stopped.
    pub(super) fn finish_all_responses(&self) {
        let is_in_progress =
            |it: &Entry| it.record.kind == Kind::Download && halves(it.record.value).1 > 0;
        for group in self.table.entries_from(0).filter(is_in_progress).map(|it| it.record.group) {
            // Without the lock the window stays open, which favours the client.
            let _ = self.locked(|writer| {
                if let Some(entry) = self.download(group) {
                    let value = from_halves(halves(entry.record.value).0, 0);
                    self.extend_window(writer, &entry, Record { value, ..entry.record });
                }
                Ok(())
            });
        }
    }

    /// Returns how many uses of `link` all machines have reserved and not given back.
    pub(super) fn use_count(&self, link: LinkId) -> u64 {
        let machines = self.table.group(Kind::Uses, link).map(|entry| halves(entry.record.value));
        machines.map(|(reserved, given_back)| u64::from(reserved.saturating_sub(given_back))).sum()
    }

    fn download(&self, group: LinkId) -> Option<Entry<'_>> {
        self.table.get(Kind::Download, group, 0)
    }

    fn is_open(&self, download: &Record) -> bool {
        halves(download.value).1 > 0 || self.table.now <= download.updated
    }

    /// Stores `record`, with a window that starts now.
    fn extend_window(&self, writer: &Writer, entry: &Entry, record: Record) {
        let updated = self.table.now.saturating_add(halves(record.value).0);
        writer.publish(entry, &Record { updated, ..record });
    }
}

fn without_one_response(download: &Record) -> Record {
    let (window, responses) = halves(download.value);
    Record { value: from_halves(window, responses.saturating_sub(1)), ..*download }
}

/// Returns the group of the `Download` record that the request may join, or `None` if the request is
/// always a use of its own.
fn download_group(link: LinkId, request: &CountedRequest, limit: &UseLimit) -> Option<LinkId> {
    let can_resume = limit.resume_window > 0 && (request.method == b"GET" || request.is_head());
    let client = limit.client.filter(|_| can_resume)?;
    let hasher = Sha256::new().chain_update("download ").chain_update(link.0);
    let digest = hasher.chain_update(client.to_be_bytes()).chain_update(limit.path).finalize();
    digest.first_chunk().copied().map(LinkId)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counts::testing::{TestStore, download};

    const USED_UP: CheckResult = Err(Reason::UsedUp);

    fn changed(
        mut request: CountedRequest<'static>,
        change: impl FnOnce(&mut UseLimit),
    ) -> CountedRequest<'static> {
        request.uses.as_mut().map(change);
        request
    }

    #[test]
    fn a_link_is_served_as_often_as_it_allows_to_its_last_second() {
        let store = TestStore::new();
        let results = [1, 2, 3].map(|client| store.serve(&download(1, client, 2)));
        assert_eq!(results, [Ok(()), Ok(()), USED_UP]);
        store.wait(TestStore::LINK_LIFETIME);
        assert_eq!(store.serve(&download(1, 4, 2)), USED_UP);
    }

    #[test]
    fn the_window_starts_when_the_last_response_ends() {
        let store = TestStore::new();
        let slow = store.admit(&download(1, 1, 1)).unwrap().unwrap();
        store.wait(500);
        assert_eq!(store.serve(&download(1, 1, 1)), Ok(()));
        store.wait(500);
        store.counts().finish(&slow).unwrap();
        store.wait(100);
        assert_eq!(store.serve(&download(1, 1, 1)), Ok(()));
        store.wait(101);
        assert_eq!(store.serve(&download(1, 1, 1)), USED_UP);
    }

    #[test]
    fn only_a_get_of_the_same_path_from_the_same_address_joins_a_use() {
        let store = TestStore::new();
        let same = || download(1, 1, 1);
        assert_eq!(store.serve(&same()), Ok(()));
        assert_eq!(store.serve(&download(1, 2, 1)), USED_UP);
        assert_eq!(store.serve(&changed(same(), |limit| limit.path = b"/other")), USED_UP);
        assert_eq!(store.serve(&changed(same(), |limit| limit.resume_window = 0)), USED_UP);
        assert_eq!(store.serve(&changed(same(), |limit| limit.client = None)), USED_UP);
        assert_eq!(store.serve(&CountedRequest { method: b"PUT", ..same() }), USED_UP);
        assert_eq!(store.serve(&same()), Ok(()));
    }

    #[test]
    fn a_head_request_uses_nothing_and_gets_the_answer_that_a_get_would() {
        let store = TestStore::new();
        let head =
            |client| store.serve(&CountedRequest { method: b"HEAD", ..download(1, client, 1) });
        assert_eq!([head(1), head(2)], [Ok(()), Ok(())]);
        assert_eq!(store.serve(&download(1, 1, 1)), Ok(()));
        assert_eq!([head(1), head(2)], [Ok(()), USED_UP]);
    }

    #[test]
    fn a_use_that_is_given_back_leaves_no_window_open() {
        let store = TestStore::new();
        let failed = store.admit(&download(1, 1, 1)).unwrap().unwrap();
        store.counts().give_back(&failed).unwrap();
        assert_eq!(store.serve(&download(1, 2, 1)), Ok(()));
        assert_eq!(store.serve(&download(1, 1, 1)), USED_UP);
    }

    #[test]
    fn a_use_is_not_given_back_once_another_request_has_joined_it() {
        let store = TestStore::new();
        let [first, second] = [(); 2].map(|()| store.admit(&download(1, 1, 1)).unwrap().unwrap());
        store.counts().give_back(&first).unwrap();
        store.counts().give_back(&second).unwrap();
        assert_eq!(store.serve(&download(1, 2, 1)), USED_UP);
    }

    #[test]
    fn a_second_use_by_one_client_can_be_given_back_too() {
        let store = TestStore::new();
        assert_eq!(store.serve(&download(1, 1, 2)), Ok(()));
        store.wait(101);
        let failed = store.admit(&download(1, 1, 2)).unwrap().unwrap();
        store.counts().give_back(&failed).unwrap();
        assert_eq!(store.serve(&download(1, 2, 2)), Ok(()));
        assert_eq!(store.serve(&download(1, 1, 2)), USED_UP);
    }

    #[test]
    fn a_window_that_has_closed_takes_no_room() {
        let store = TestStore::with_size(32 << 10);
        for client in 0..1000 {
            assert_eq!(
                store.serve(&changed(download(1, client, 1000), |it| it.resume_window = 1)),
                Ok(())
            );
            store.wait(1);
        }
        assert_eq!(store.serve(&download(1, 1000, 1000)), USED_UP);
    }

    #[test]
    fn a_request_that_is_admitted_after_its_link_has_expired_is_refused() {
        let store = TestStore::new();
        assert_eq!(store.serve(&download(1, 1, 1)), Ok(()));
        store.wait(TestStore::LINK_LIFETIME + 5);
        assert_eq!(store.serve(&download(1, 2, 1)), Err(Reason::Expired));
    }

    #[test]
    fn no_use_is_counted_in_memory_that_a_restart_would_lose() {
        let store = TestStore { is_persistent: false, ..TestStore::new() };
        assert_eq!(store.serve(&download(1, 1, 1)), Err(Reason::NoStateFile));
    }
}
