//! A cache of the cookie and path grants that this process has verified.
//!
//! A viewer sends the same grant with every segment. The cache saves decoding it and computing its
//! HMAC, which is 6% of such a request (`scripts/bench cpu-time cookie`). It holds only what the
//! grant says: the time, the scope, the limits and revocation are checked for each request.

use std::sync::Mutex;

use constant_time_eq::constant_time_eq;
use xxhash_rust::xxh3::xxh3_64;

use super::grant::Grant;
use crate::token::keys::KeysId;
use crate::wire::arena::Arena;
use crate::wire::bytes::concat;

/// The slots take 12 MiB together. A new grant replaces the one in its slot.
const SLOT_COUNT: usize = 1 << 14;
/// The room in a slot for a grant and its decoded fields. A longer grant is not cached.
const SLOT_BYTES: usize = 688;

/// The process's cache. It starts as all zeros, so a page takes no memory until it is written.
static SLOTS: Mutex<[Slot; SLOT_COUNT]> = Mutex::new([Slot::EMPTY; SLOT_COUNT]);

/// A grant whose signature is valid.
#[derive(Clone, Copy)]
pub struct VerifiedGrant<'a> {
    pub grant: Grant<'a>,
    /// The grant's `url`, decoded.
    pub prefix: &'a [u8],
    /// The position, among the session's keys, of the key that signed it.
    pub key_index: usize,
    /// The start of its signature.
    pub digest: [u8; 16],
}

/// One cached grant. An absent field is stored as zero, or as empty text.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Slot {
    /// The [`KeysId`], which is zero in an empty slot.
    keys_id: u64,
    key_index: usize,
    digest: [u8; 16],
    expires: u64,
    issued: u64,
    link_expires: u64,
    /// The lengths of the grant as it was sent, of the prefix, and of all text fields together.
    part_lens: [u16; 3],
    text_lens: [u16; TEXT_FIELDS],
    /// The three parts, one after another.
    bytes: [u8; SLOT_BYTES],
}

const TEXT_FIELDS: usize = 8;

/// Returns the grant that `signed` was found to be under the keys `keys_id`, copied into `arena`.
#[inline]
pub fn get<'a>(
    keys_id: KeysId,
    arena: &'a (impl Arena + ?Sized),
    signed: &[u8],
) -> Option<VerifiedGrant<'a>> {
    let slots = SLOTS.try_lock().ok()?;
    let slot = slots.get(slot_index(signed)).filter(|slot| slot.keys_id == keys_id.0)?;
    let [signed_len, prefix_len, text_len] = slot.part_lens.map(usize::from);
    let (cached, decoded) = slot.bytes.split_at_checked(signed_len)?;
    // The slot may have another viewer's grant, which the time taken must not reveal.
    if !constant_time_eq(cached, signed) {
        return None;
    }
    let (prefix, text) =
        concat(arena, &[decoded.get(..prefix_len + text_len)?]).split_at_checked(prefix_len)?;
    let grant = slot.read_grant(str::from_utf8(text).ok()?)?;
    Some(VerifiedGrant { grant, prefix, key_index: slot.key_index, digest: slot.digest })
}

/// Remembers that `signed` is `verified` under the keys `keys_id`, if a slot can hold it exactly.
pub fn insert(keys_id: KeysId, signed: &[u8], verified: &VerifiedGrant) {
    if let Some(new) = Slot::new(keys_id, signed, verified)
        && let Ok(mut slots) = SLOTS.try_lock()
        && let Some(slot) = slots.get_mut(slot_index(signed))
    {
        *slot = new;
    }
}

impl Slot {
    const EMPTY: Self = Self {
        keys_id: 0,
        key_index: 0,
        digest: [0; 16],
        expires: 0,
        issued: 0,
        link_expires: 0,
        part_lens: [0; 3],
        text_lens: [0; TEXT_FIELDS],
        bytes: [0; SLOT_BYTES],
    };

    /// Returns None unless the slot gives back the same grant. So a grant with a field that a slot
    /// lacks, such as a limit, is verified in full each time.
    fn new(keys_id: KeysId, signed: &[u8], verified: &VerifiedGrant) -> Option<Self> {
        let VerifiedGrant { grant, prefix, key_index, digest } = *verified;
        let texts = [
            Some(grant.key_name),
            Some(grant.service),
            Some(grant.url),
            grant.ip,
            grant.rule,
            grant.link,
            grant.viewer,
            grant.tenant,
        ]
        .map(Option::unwrap_or_default);
        let text_len: usize = texts.iter().map(|text| text.len()).sum();
        let mut slot = Self {
            keys_id: keys_id.0,
            key_index,
            digest,
            expires: grant.expires,
            issued: grant.issued.unwrap_or(0),
            link_expires: grant.link_expires.unwrap_or(0),
            part_lens: [signed.len(), prefix.len(), text_len].map(|len| len as u16),
            text_lens: texts.map(|text| text.len() as u16),
            bytes: [0; SLOT_BYTES],
        };
        let mut free = slot.bytes.as_mut_slice();
        for part in [signed, prefix].into_iter().chain(texts.map(str::as_bytes)) {
            free.split_off_mut(..part.len())?.copy_from_slice(part);
        }
        let text = slot.bytes.get(signed.len() + prefix.len()..)?.get(..text_len)?;
        (slot.read_grant(str::from_utf8(text).ok()?)? == grant).then_some(slot)
    }

    /// Returns the slot's grant. `text` is a copy of its text fields.
    #[inline]
    fn read_grant<'a>(&self, mut text: &'a str) -> Option<Grant<'a>> {
        let mut fields = [""; TEXT_FIELDS];
        for (field, &len) in fields.iter_mut().zip(&self.text_lens) {
            (*field, text) = text.split_at_checked(len.into())?;
        }
        let [key_name, service, url, ip, rule, link, viewer, tenant] = fields;
        let optional_text = |text: &'a str| Some(text).filter(|text| !text.is_empty());
        let optional_time = |time: u64| Some(time).filter(|&time| time != 0);
        Some(Grant {
            key_name,
            expires: self.expires,
            service,
            url,
            ip: optional_text(ip),
            issued: optional_time(self.issued),
            rule: optional_text(rule),
            link: optional_text(link),
            link_expires: optional_time(self.link_expires),
            viewer: optional_text(viewer),
            tenant: optional_text(tenant),
            ..Grant::EMPTY
        })
    }
}

/// A grant ends with its signature, so its last bytes are enough to spread grants over the slots.
fn slot_index(signed: &[u8]) -> usize {
    xxh3_64(signed.last_chunk::<16>().map_or(signed, |end| end)) as usize % SLOT_COUNT
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::arena::HeapArena;

    const GRANT: Grant = Grant {
        key_name: "k1",
        expires: 1_900_000_000,
        service: "cdn.test",
        url: "Lw==",
        ip: Some("192.0.2.1"),
        issued: Some(1_800_000_000),
        rule: Some("0123456789ab"),
        link_expires: Some(5),
        viewer: Some("\u{E9}"),
        tenant: Some("acme"),
        ..Grant::EMPTY
    };

    fn slot(signed: &[u8], grant: Grant) -> Option<Slot> {
        Slot::new(
            KeysId::new(),
            signed,
            &VerifiedGrant { grant, prefix: b"/", key_index: 1, digest: [7; 16] },
        )
    }

    #[test]
    fn a_grant_is_found_only_under_its_keys_and_with_all_its_bytes() {
        let (keys, arena, signed) = (KeysId::new(), HeapArena::default(), b"body.0123456789abcdef");
        let verified = VerifiedGrant { grant: GRANT, prefix: b"/", key_index: 1, digest: [7; 16] };
        // Another test may hold the lock for a moment, and the cache then does nothing.
        let mut attempts = (0..1000).filter_map(|_| {
            insert(keys, signed, &verified);
            get(keys, &arena, signed)
        });
        let found = attempts.next().unwrap();
        assert!(found.grant == GRANT);
        assert_eq!((found.prefix, found.key_index, found.digest), (&b"/"[..], 1, [7; 16]));
        assert!(get(KeysId::new(), &arena, signed).is_none());
        assert!(get(keys, &arena, b"Body.0123456789abcdef").is_none());
        assert!(get(keys, &arena, b"ody.0123456789abcdef").is_none());
    }

    #[test]
    fn a_grant_that_a_slot_would_change_is_not_cached() {
        assert!(slot(b"a", GRANT).is_some());
        assert!(slot(b"a", Grant { countries: Some("GB"), ..GRANT }).is_none());
        assert!(slot(b"a", Grant { rate: Some(1), ..GRANT }).is_none());
        assert!(slot(b"a", Grant { methods: Some("GET"), ..GRANT }).is_none());
        assert!(slot(b"a", Grant { fixed_end: true, ..GRANT }).is_none());
        assert!(slot(b"a", Grant { rule: Some(""), ..GRANT }).is_none());
        assert!(slot(b"a", Grant { issued: Some(0), ..GRANT }).is_none());
        assert!(slot(&[b'a'; SLOT_BYTES], GRANT).is_none());
    }
}
