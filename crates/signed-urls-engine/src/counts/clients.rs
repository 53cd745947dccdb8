//! `maxClients`: a link works from the addresses that used it first.
//!
//! Two machines may each admit a new address before they hear of the other's. The link then has too
//! many addresses, and every machine refuses the same ones, which are those that came last.

use super::record::{Kind, Record};
use super::table::{Entry, Source};
use super::{ClientLimit, CountedRequest, Counts};
use crate::token::link::LinkId;
use crate::wire::reason::{CheckResult, Reason};

/// A link's clients, as one of them sees them.
struct LinkClients<'m> {
    own: Option<Entry<'m>>,
    other_count: usize,
}

impl<'s> Counts<'s> {
    pub(super) fn check_client(
        &self,
        request: &CountedRequest,
        limit: &ClientLimit,
    ) -> CheckResult {
        self.admit_client(request.scoped_link(), limit).map(drop)
    }

    /// Records the client's address, unless the request is a HEAD.
    pub(super) fn add_client(&self, request: &CountedRequest, limit: &ClientLimit) -> CheckResult {
        if request.is_head() {
            return Ok(());
        }
        let (table, link) = (&self.table, request.scoped_link());
        let idle_end = limit.idle_timeout.map(|timeout| table.now.saturating_add(timeout));
        let expires = request.until.min(idle_end.unwrap_or(u32::MAX));
        if let LinkClients { own: Some(own), other_count } = self.admit_client(link, limit)? {
            if own.record.expires >= expires {
                return Ok(());
            }
            if table.touch(&own, expires) {
                // One address alone can keep another out only if the limit is 1.
                let can_exclude_another = other_count > 0 || limit.max == 1;
                let is_due =
                    |timeout| can_exclude_another && table.is_heartbeat_due(&own.record, timeout);
                if limit.idle_timeout.is_none_or(is_due) {
                    table.mark_changed(&own);
                }
                return Ok(());
            }
        }
        let record = Record {
            kind: Kind::Client,
            group: link,
            member: limit.client.ok_or(Reason::NoAddressToCount)?,
            value: table.now_ms,
            updated: table.now,
            expires,
            owner: request.owner(),
        };
        self.locked(|writer| {
            match self.admit_client(link, limit)?.own {
                Some(own) => writer.publish(&own, &Record { value: own.record.value, ..record }),
                None => table.mark_changed(&writer.insert(&record, Source::Request)?),
            }
            Ok(())
        })
    }

    /// Refuses the client if as many others as the limit allows came before it.
    #[inline]
    fn admit_client(&self, link: LinkId, limit: &ClientLimit) -> CheckResult<LinkClients<'s>> {
        let client = limit.client.ok_or(Reason::NoAddressToCount)?;
        let clients = || self.table.group(Kind::Client, link);
        let mut found = LinkClients { own: None, other_count: 0 };
        for entry in clients() {
            match entry.record.member == client {
                true => found.own = Some(entry),
                false => found.other_count += 1,
            }
        }
        let max = usize::from(limit.max);
        let is_among_first = |own: &Entry| {
            clients().filter(|other| other.record.order() < own.record.order()).count() < max
        };
        let has_room = found.other_count < max || found.own.as_ref().is_some_and(is_among_first);
        has_room.then_some(found).ok_or(Reason::TooManyClients)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counts::testing::{TestStore, request};

    const REFUSED: CheckResult = Err(Reason::TooManyClients);

    fn from(client: u64, max: u16, idle_timeout: Option<u32>) -> CountedRequest<'static> {
        CountedRequest {
            clients: Some(ClientLimit { max, client: Some(client), idle_timeout }),
            ..request(1)
        }
    }

    #[test]
    fn a_link_works_from_its_first_addresses_until_it_expires() {
        let store = TestStore::new();
        let results = [1, 2, 1, 3, 2].map(|client| store.serve(&from(client, 2, None)));
        assert_eq!(results, [Ok(()), Ok(()), Ok(()), REFUSED, Ok(())]);
        store.wait(TestStore::LINK_LIFETIME);
        assert_eq!(store.serve(&from(3, 2, None)), REFUSED);
    }

    #[test]
    fn a_head_request_takes_no_address() {
        let store = TestStore::new();
        assert_eq!(store.serve(&CountedRequest { method: b"HEAD", ..from(1, 1, None) }), Ok(()));
        assert_eq!(store.serve(&from(2, 1, None)), Ok(()));
    }

    #[test]
    fn a_silent_address_is_freed_after_the_idle_timeout_and_an_active_one_is_not() {
        let store = TestStore::new();
        for _ in 0..3 {
            assert_eq!(store.serve(&from(1, 1, Some(30))), Ok(()));
            store.wait(30);
            assert_eq!(store.serve(&from(2, 1, Some(30))), REFUSED);
        }
        store.wait(1);
        assert_eq!(store.serve(&from(2, 1, Some(30))), Ok(()));
        assert_eq!(store.serve(&from(1, 1, Some(30))), REFUSED);
    }

    #[test]
    fn a_lowered_limit_keeps_the_earliest_addresses() {
        let store = TestStore::new();
        for client in [9, 5, 7] {
            assert_eq!(store.serve(&from(client, 3, None)), Ok(()));
            store.wait(1);
        }
        let results = [9, 5, 7].map(|client| store.serve(&from(client, 2, None)));
        assert_eq!(results, [Ok(()), Ok(()), REFUSED]);
    }

    #[test]
    fn the_largest_limit_is_exact() {
        let store = TestStore::new();
        let served = (0..300).filter(|&client| store.serve(&from(client, 256, None)).is_ok());
        assert_eq!(served.count(), 256);
    }
}
