//! Compares the client addresses that two rules let in without a link.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::policy::Protection;

/// The union of several lists. Each has the first and last address of sorted, disjoint ranges.
pub struct ListedAddresses<'p>(Vec<&'p [(IpAddr, IpAddr)]>);

impl<'p> ListedAddresses<'p> {
    pub fn of(protections: impl Iterator<Item = &'p Protection>) -> Self {
        Self(protections.flat_map(|protection| protection.algorithm.address_ranges()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns an address that is listed here and not in `other`. If there is one, then there is one
    /// that starts a range here, or that follows a range of `other`.
    pub fn find_not_in(&self, other: &Self) -> Option<IpAddr> {
        if self.0.iter().all(|list| other.0.contains(list)) {
            return None;
        }
        let starts = self.0.iter().copied().flatten().map(|&(first, _)| first);
        let after_ends = other.0.iter().copied().flatten().filter_map(|&(_, last)| successor(last));
        // A client's IPv4-mapped address is judged as an IPv4 address.
        let mut candidates =
            starts.chain(after_ends).filter(|address| *address == address.to_canonical());
        candidates.find(|&address| self.contains(address) && !other.contains(address))
    }

    fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|ranges| {
            let next = ranges.partition_point(|&(_, last)| last < address);
            ranges.get(next).is_some_and(|&(first, _)| first <= address)
        })
    }
}

fn successor(address: IpAddr) -> Option<IpAddr> {
    Some(match address {
        IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits().checked_add(1)?).into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits().checked_add(1)?).into(),
    })
}
