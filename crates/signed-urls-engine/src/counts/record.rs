//! A record of the counts: its fields, how two versions of it are merged, and its bytes in Redis.

use crate::token::link::LinkId;

/// What a record counts. The numbers are stored, and must never change.
///
/// | Kind | `group` | `member` | `value` | `updated` |
/// | --- | --- | --- | --- | --- |
/// | `Client` | link | address | time of the first request | last request |
/// | `StreamStart` | link and viewer | 0 | time of the first request | first request |
/// | `Playback` | viewer | link | the stream's start, and its limit | last request |
/// | `Uses` | link | machine | uses reserved, and given back | last change |
/// | `Download` | link, address and path | 0 | `resumeWindow`, and responses in progress | end of the window |
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// An address that uses a link under `maxClients`.
    Client = 1,
    /// When a stream started. It outlasts the stream's `Playback`, so a pause does not make a stream
    /// new.
    StreamStart = 2,
    /// A stream that has been served recently.
    Playback = 3,
    /// How often one machine has served a link under `maxUses`.
    Uses = 4,
    /// A use of a link that its client may resume.
    Download = 5,
}

/// One count. Its kind, group and member are its key, and [`Kind`] says what the fields mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub(super) kind: Kind,
    /// The records of one kind and group are found together.
    pub(super) group: LinkId,
    pub(super) member: u64,
    pub(super) value: u64,
    /// A Unix time that never moves back.
    pub(super) updated: u32,
    /// The last second in which the record counts.
    pub(super) expires: u32,
    pub(super) owner: Owner,
}

/// Hashes of the viewer and the tenant whose quotas a record counts against. Zero means none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub viewer: u32,
    pub tenant: u32,
}

impl Kind {
    pub(super) fn from_number(number: u8) -> Option<Self> {
        [Self::Client, Self::StreamStart, Self::Playback, Self::Uses, Self::Download]
            .into_iter()
            .find(|&kind| kind as u8 == number)
    }

    /// Returns true for the kinds that belong to `maxUses`. Their records are never evicted.
    pub fn is_use(self) -> bool {
        matches!(self, Self::Uses | Self::Download)
    }
}

impl Record {
    /// The length of [`Record::to_bytes`].
    pub const LEN: usize = 45;
    /// The length of the key, with which [`Record::to_bytes`] starts.
    pub const KEY_LEN: usize = 21;

    /// Returns what the record counts.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Returns the last second in which the record counts on another machine, in Unix time.
    pub fn expires(&self) -> u64 {
        match self.kind {
            Kind::Download => self.expires.min(self.updated).into(),
            _ => self.expires.into(),
        }
    }

    /// Encodes the record's fields in their order, with numbers in big-endian.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let fields: [&[u8]; 8] = [
            &[self.kind as u8],
            &self.group.0,
            &self.member.to_be_bytes(),
            &self.value.to_be_bytes(),
            &self.updated.to_be_bytes(),
            &self.expires.to_be_bytes(),
            &self.owner.viewer.to_be_bytes(),
            &self.owner.tenant.to_be_bytes(),
        ];
        let mut bytes = [0; Self::LEN];
        bytes.iter_mut().zip(fields.into_iter().flatten()).for_each(|(to, from)| *to = *from);
        bytes
    }

    /// Decodes the result of [`Record::to_bytes`]. Returns `None` for a kind that this release does
    /// not know.
    pub fn from_bytes(bytes: &[u8; Self::LEN]) -> Option<Self> {
        fn next<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
            rest.split_off(..N)?.try_into().ok()
        }
        let rest = &mut bytes.as_slice();
        Some(Self {
            kind: Kind::from_number(u8::from_be_bytes(next(rest)?))?,
            group: LinkId(next(rest)?),
            member: u64::from_be_bytes(next(rest)?),
            value: u64::from_be_bytes(next(rest)?),
            updated: u32::from_be_bytes(next(rest)?),
            expires: u32::from_be_bytes(next(rest)?),
            owner: Owner {
                viewer: u32::from_be_bytes(next(rest)?),
                tenant: u32::from_be_bytes(next(rest)?),
            },
        })
    }

    /// Combines two versions of one record. Every shared field only ever moves in one direction, so
    /// the result does not depend on the order in which versions arrive, or on how often they do.
    pub(super) fn merged_with(&self, other: &Self) -> Self {
        let value = match self.kind {
            Kind::Client | Kind::StreamStart => self.value.min(other.value),
            Kind::Playback => {
                let newer = std::cmp::max_by_key(self, other, |it| (it.updated, it.stream_limit()));
                playback_value(self.start_ms().min(other.start_ms()), newer.stream_limit())
            }
            Kind::Uses => {
                let (own, other) = (halves(self.value), halves(other.value));
                from_halves(own.0.max(other.0), own.1.max(other.1))
            }
            // The responses in progress are this machine's own.
            Kind::Download => self.value,
        };
        let (updated, expires) = (self.updated.max(other.updated), self.expires.max(other.expires));
        Self { value, updated, expires, ..*self }
    }

    /// Returns true if the record no longer counts at the Unix time `now`, so that its slot is free.
    #[inline]
    pub(super) fn has_ended(&self, now: u32) -> bool {
        // A `Download` whose window has never started is still being set up.
        let is_closed_download = self.kind == Kind::Download
            && halves(self.value).1 == 0
            && (1..now).contains(&self.updated);
        self.expires < now || is_closed_download
    }

    /// Returns when a client or a stream made its first request, in Unix milliseconds.
    pub(super) fn start_ms(&self) -> u64 {
        if self.kind == Kind::Playback { self.value >> 8 } else { self.value }
    }

    /// Returns the position of a client or a stream in its group. The member decides a tie, in the
    /// same way on every machine.
    pub(super) fn order(&self) -> (u64, u64) {
        (self.start_ms(), self.member)
    }

    /// Returns the `maxStreams` under which a [`Kind::Playback`] was last served.
    pub(super) fn stream_limit(&self) -> u8 {
        self.value as u8
    }
}

/// Returns the value of a [`Kind::Playback`].
pub(super) fn playback_value(start_ms: u64, limit: u8) -> u64 {
    start_ms << 8 | u64::from(limit)
}

/// Splits a word into its upper and its lower half.
pub(super) fn halves(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

pub(super) fn from_halves(upper: u32, lower: u32) -> u64 {
    u64::from(upper) << 32 | u64::from(lower)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn versions(kind: Kind) -> impl Strategy<Value = Record> {
        (0..4_u32, 0..1024_u32, 0..4_u32, 0..4_u32).prop_map(
            move |(high, low, updated, expires)| {
                let (group, owner) = (LinkId([7; 12]), Owner { viewer: 1, tenant: 2 });
                let value = from_halves(high, low);
                Record { kind, group, member: 3, value, updated, expires, owner }
            },
        )
    }

    fn three_versions() -> impl Strategy<Value = [Record; 3]> {
        prop::sample::select(vec![Kind::Client, Kind::StreamStart, Kind::Playback, Kind::Uses])
            .prop_flat_map(|kind| prop::array::uniform3(versions(kind)))
    }

    proptest! {
        #[test]
        fn merging_does_not_depend_on_order_or_repetition([a, b, c] in three_versions()) {
            prop_assert_eq!(a.merged_with(&b), b.merged_with(&a));
            prop_assert_eq!(a.merged_with(&b).merged_with(&b), a.merged_with(&b));
            prop_assert_eq!(a.merged_with(&b).merged_with(&c), a.merged_with(&b.merged_with(&c)));
        }

        #[test]
        fn a_record_round_trips_through_its_bytes([record, ..] in three_versions()) {
            prop_assert_eq!(Record::from_bytes(&record.to_bytes()), Some(record));
        }
    }

    #[test]
    fn a_record_of_an_unknown_kind_is_not_decoded() {
        assert_eq!(Record::from_bytes(&[0; Record::LEN]), None);
        assert_eq!(Record::from_bytes(&[6; Record::LEN]), None);
    }
}
