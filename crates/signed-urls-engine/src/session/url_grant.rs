//! The binary format of the grant that each URL in a playlist gets, in the parameter `su-grant`.
//!
//! A grant is the unpadded base64url of the session's [`GrantHeader`], followed by one or more
//! groups. A group has a [`Shape`], which says where the numbers of a DASH template are, and a
//! [`Tag`] for each [subject](super::subject) of that shape. A plain URL has one group, with no
//! numbers and one tag. docs/formats.md specifies the bytes.

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU64};

use arrayvec::ArrayVec;
use constant_time_eq::constant_time_eq_n;
use ipnet::IpNet;

use crate::crypto::hmac_sha256::HmacSha256;
use crate::crypto::signature::{Mac, Part::Text, Signer};
use crate::token::limits::{Limits, rate_from_kilobytes};
use crate::token::link::LinkId;
use crate::wire::arena::Arena;
use crate::wire::bytes::{Buffer, split_at};
use crate::wire::tenant::TenantName;

const VERSION: u8 = 1;
/// The bit of a header's flags that is set if the link never expires. The others give the role.
const NEVER_EXPIRES_FLAG: u8 = 2;
/// The latest Unix time that fits in the header's five bytes.
const MAX_EXPIRY: u64 = (1 << 40) - 1;

/// The type bytes of the optional fields of a [`GrantHeader`]. `END` follows the last field.
const END: u8 = 0;
const NETWORK: u8 = 1;
const COUNTRIES: u8 = 2;
const BLOCKED_COUNTRIES: u8 = 3;
const RATE: u8 = 4;
const VIEWER: u8 = 5;
const METHODS: u8 = 6;
const RATE_IN_BYTES: u8 = 7;
const MAX_STREAMS: u8 = 8;
const EXPOSED_CLAIMS: u8 = 9;
const LINK_EXPIRES: u8 = 10;
const HTTPS_ONLY: u8 = 11;

/// The maximum number of tags in a grant. They take about 4 KiB, which is half of the request line
/// that nginx accepts by default.
pub const MAX_TAGS: usize = 255;
/// The maximum number of variable numbers, such as `$Number$` or `$Time$`, in one template.
pub const MAX_NUMBERS: usize = 8;

/// The bit of a group's first byte that is set if each number has a further byte for its [`Digits`].
const HAS_DIGITS_FLAG: u8 = 128;

/// The signature of one subject: an HMAC-SHA256 truncated to 96 bits, a length that IPsec also
/// uses.
pub type Tag = [u8; 12];

/// The kind of resource that a playlist names with a URL. It decides whether, and as what, the
/// response for that URL is rewritten.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A segment, a key or another resource that is served unchanged.
    Media,
    /// Another playlist.
    Playlist,
    /// The JSON list of an HLS interstitial's assets.
    AssetList,
    /// The JSON response of a content steering server.
    SteeringManifest,
    /// A WebVTT file of thumbnails. No playlist gives this role, only the redirect of a storyboard.
    Storyboard,
}

/// The fields at the start of a grant. All but `role` are the same throughout a session.
#[derive(Clone, Copy)]
pub struct GrantHeader<'a> {
    pub role: Role,
    /// True if the link that started the session never expires, and so outlasts the session.
    pub link_never_expires: bool,
    pub expires: u64,
    pub link: LinkId,
    pub viewer: Option<&'a [u8]>,
    pub limits: Limits<'a>,
    /// The only methods that the grant allows, separated by commas.
    pub methods: Option<&'a [u8]>,
    pub exposed_claims: Option<&'a [u8]>,
    /// The link's expiry, if the link has chosen `expires`. Otherwise the two are `ttl` apart.
    pub link_expires: Option<NonZeroU64>,
}

/// The positions of a DASH template's variable numbers in a subject.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape(ArrayVec<NumberPosition, MAX_NUMBERS>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NumberPosition {
    /// The number of bytes between the previous number, or the start of the subject, and this
    /// number.
    offset: u16,
    /// How many literal digits follow the template's variable: 2 in `$Number$00.m4s`.
    fixed_digits: u8,
    digits: Digits,
}

/// The digits with which a template writes a number. The discriminant is the byte in a grant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Digits {
    Decimal = 0,
    LowerHex = 1,
    UpperHex = 2,
}

/// The values that a tag signs in addition to its subject. They are concatenated without
/// separators, so each must have an unambiguous end.
#[derive(Clone, Copy)]
pub struct TagContext<'a> {
    /// The serialized [`GrantHeader`], whose end is marked by the byte `END`.
    pub header: &'a [u8],
    /// The rule's id, which has a fixed length.
    pub rule_id: &'a str,
    /// The tenant, if the policy has tenants. An `@` follows it, which neither it nor a host contains.
    pub tenant: Option<TenantName<'a>>,
    /// The host in lower case, with its port unless that is the default. It contains no `/`, and
    /// the subject that follows starts with one.
    pub host: &'a [u8],
}

impl Role {
    pub const COUNT: usize = 5;

    /// Returns the role's bits in a header's flags.
    fn flags(self) -> u8 {
        match self {
            Self::Media => 0,
            Self::Playlist => 1,
            Self::AssetList => 4,
            Self::SteeringManifest => 8,
            Self::Storyboard => 12,
        }
    }

    fn from_flags(flags: u8) -> Option<Self> {
        [Self::Media, Self::Playlist, Self::AssetList, Self::SteeringManifest, Self::Storyboard]
            .into_iter()
            .find(|role| role.flags() == flags & !NEVER_EXPIRES_FLAG)
    }
}

impl<'a> GrantHeader<'a> {
    /// Returns a header with no optional field, for a link that expires.
    #[inline]
    pub fn new(role: Role, expires: u64, link: LinkId) -> Self {
        Self {
            role,
            link_never_expires: false,
            expires,
            link,
            viewer: None,
            limits: Limits::default(),
            methods: None,
            exposed_claims: None,
            link_expires: None,
        }
    }

    /// Returns the serialized `header` for a URL of another role, as its new first three bytes and
    /// the unchanged rest.
    pub fn with_role(header: &[u8], role: Role) -> Option<([u8; 3], &[u8])> {
        let (&[version, flags, third], rest) = header.split_first_chunk()?;
        Some(([version, flags & NEVER_EXPIRES_FLAG | role.flags(), third], rest))
    }

    /// Serializes the header. Returns `None` if a field is too long.
    pub fn write(&self) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(64);
        bytes.extend([
            VERSION,
            self.role.flags() | if self.link_never_expires { NEVER_EXPIRES_FLAG } else { 0 },
        ]);
        bytes.extend(self.expires.min(MAX_EXPIRY).to_be_bytes().last_chunk::<5>()?);
        bytes.extend(self.link.0);
        let network = self.limits.network.map(|network| match network.addr() {
            IpAddr::V4(address) => [&[network.prefix_len()][..], &address.octets()].concat(),
            IpAddr::V6(address) => [&[network.prefix_len()][..], &address.octets()].concat(),
        });
        let (rate, rate_in_bytes) = self.limits.rate_for_grant();
        let rate = rate.map(u32::to_be_bytes);
        let [rate_in_bytes, link_expires] =
            [rate_in_bytes, self.link_expires].map(|number| Some(number?.get().to_be_bytes()));
        let max_streams = self.limits.max_streams.map(NonZeroU8::get);
        for (kind, value) in [
            (NETWORK, network.as_deref()),
            (COUNTRIES, self.limits.countries),
            (BLOCKED_COUNTRIES, self.limits.blocked_countries),
            (RATE, rate.as_ref().map(<[u8; 4]>::as_slice)),
            (VIEWER, self.viewer),
            (METHODS, self.methods),
            (RATE_IN_BYTES, rate_in_bytes.as_ref().map(<[u8; 8]>::as_slice)),
            (MAX_STREAMS, max_streams.as_ref().map(std::slice::from_ref)),
            (EXPOSED_CLAIMS, self.exposed_claims),
            (LINK_EXPIRES, link_expires.as_ref().map(<[u8; 8]>::as_slice)),
            (HTTPS_ONLY, self.limits.https_only.then_some(&[][..])),
        ] {
            if let Some(value) = value {
                bytes.push(kind);
                bytes.extend(u16::try_from(value.len()).ok()?.to_be_bytes());
                bytes.extend(value);
            }
        }
        bytes.push(END);
        Some(bytes)
    }

    /// Parses the header at the start of `grant`, and advances `grant` past it. An unknown field
    /// makes the header invalid, because it could be a limit from a later release.
    pub fn read(grant: &mut &'a [u8]) -> Option<Self> {
        let [VERSION, flags, a, b, c, d, e] = take(grant)? else { return None };
        let expires = u64::from_be_bytes([0, 0, 0, a, b, c, d, e]);
        let mut header = Self::new(Role::from_flags(flags)?, expires, LinkId(take(grant)?));
        header.link_never_expires = flags & NEVER_EXPIRES_FLAG != 0;
        loop {
            let [kind] = take(grant)?;
            if kind == END {
                return Some(header);
            }
            let len = u16::from_be_bytes(take(grant)?);
            let value = grant.split_off(..len.into())?;
            match kind {
                NETWORK => header.limits.network = Some(read_network(value)?),
                COUNTRIES => header.limits.countries = Some(value),
                BLOCKED_COUNTRIES => header.limits.blocked_countries = Some(value),
                RATE => {
                    header.limits.rate =
                        rate_from_kilobytes(u32::from_be_bytes(value.try_into().ok()?))
                }
                VIEWER => header.viewer = Some(value),
                METHODS => header.methods = Some(value),
                RATE_IN_BYTES => header.limits.rate = Some(read_number(value)?),
                MAX_STREAMS => {
                    let count = u8::from_be_bytes(value.try_into().ok()?);
                    header.limits.max_streams = Some(NonZeroU8::new(count)?);
                }
                EXPOSED_CLAIMS => header.exposed_claims = Some(value),
                LINK_EXPIRES => header.link_expires = Some(read_number(value)?),
                HTTPS_ONLY if value.is_empty() => header.limits.https_only = true,
                _ => return None,
            }
        }
    }
}

impl Shape {
    /// The shape of a URL that is not a template.
    pub const NO_NUMBERS: &Self = &Self(ArrayVec::new_const());

    /// Finds a template's shape by comparing two of its subjects, one with every number set to 0
    /// and one with every number set to 1, or to `a` or `A` if it is hexadecimal. Returns `None` if
    /// they differ in anything but those digits.
    pub fn from_samples(zeros: &[u8], ones: &[u8]) -> Option<Self> {
        let mut shape = Self::default();
        let mut start = 0;
        let differences = (0..).zip(zeros.iter().zip(ones)).filter(|(_, (zero, one))| zero != one);
        for (at, pair) in differences {
            let digits = match pair {
                (b'0', b'1') => Digits::Decimal,
                (b'0', b'a') => Digits::LowerHex,
                (b'0', b'A') => Digits::UpperHex,
                _ => return None,
            };
            let fixed_digits = digits.count_leading(split_at(zeros, at + 1).1).try_into().ok()?;
            match shape.0.last_mut() {
                // Two numbers with only digits between them are treated as one number.
                Some(last) if at < start + usize::from(last.fixed_digits) => {
                    last.fixed_digits = (last.digits == digits).then_some(fixed_digits)?
                }
                _ => {
                    let offset = (at - start).try_into().ok()?;
                    shape.0.try_push(NumberPosition { offset, fixed_digits, digits }).ok()?;
                }
            }
            start = at + 1;
        }
        (zeros.len() == ones.len()).then_some(shape)
    }

    /// Returns `subject` with each number replaced by its placeholder, or `None` if it has no
    /// digits at one of the positions.
    pub fn mask<'a>(
        &self,
        arena: &'a (impl Arena + ?Sized),
        mut subject: &'a [u8],
    ) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return Some(subject);
        }
        let mut masked = Buffer::new(arena, subject.len() + self.0.len());
        for number in &self.0 {
            masked.push(subject.split_off(..number.offset.into())?);
            let len =
                number.digits.count_leading(subject).checked_sub(number.fixed_digits.into())?;
            subject.split_off(..len).filter(|digits| !digits.is_empty())?;
            masked.push(number.digits.placeholder());
        }
        masked.push(subject);
        Some(masked.finish())
    }

    fn has_hex_number(&self) -> bool {
        self.0.iter().any(|number| number.digits != Digits::Decimal)
    }
}

impl Digits {
    /// Returns the text that replaces a number in a subject. A group's shape is not signed, so each
    /// kind needs its own, or a client could use a decimal template's tag for hexadecimal names.
    fn placeholder(self) -> &'static [u8; 2] {
        match self {
            Self::Decimal => b"\0#",
            Self::LowerHex => b"\0x",
            Self::UpperHex => b"\0X",
        }
    }

    /// Returns the number of these digits with which `text` starts.
    fn count_leading(self, text: &[u8]) -> usize {
        let is_digit = |byte: &&u8| match byte {
            b'0'..=b'9' => true,
            b'a'..=b'f' => self == Self::LowerHex,
            b'A'..=b'F' => self == Self::UpperHex,
            _ => false,
        };
        text.iter().take_while(is_digit).count()
    }
}

impl TagContext<'_> {
    /// Starts the HMAC of [`TagContext::tag`] for a URL of another `role`. The subject is still to be
    /// added. A session's key is always for SHA-256, and any other gives None.
    pub fn start_for_role<'k>(&self, key: &'k Mac, role: Role) -> Option<HmacSha256<'k>> {
        let Mac::Sha256(key) = key else { return None };
        let (start, rest) = GrantHeader::with_role(self.header, role)?;
        let mut hmac = key.start();
        let [tenant, at] = self.tenant_parts();
        [&start, rest, self.rule_id.as_bytes(), tenant, at, self.host]
            .into_iter()
            .for_each(|part| hmac.update(part));
        Some(hmac)
    }

    /// Computes the tag for a subject whose numbers [`Shape::mask`] has replaced.
    pub fn tag(&self, key: &Mac, masked: &[u8]) -> Tag {
        let [tenant, at] = self.tenant_parts();
        let message = [self.header, self.rule_id.as_bytes(), tenant, at, self.host, masked];
        truncate_to_tag(key.sign(&message.map(Text)).as_bytes())
    }

    fn tenant_parts(&self) -> [&[u8]; 2] {
        self.tenant.map_or([b""; 2], |name| [name.as_bytes(), b"@"])
    }

    /// Returns true if one of `tags` is valid for the subject `masked`. The time taken does not
    /// depend on which one.
    pub fn verifies(&self, key: &Mac, masked: &[u8], tags: &[Tag]) -> bool {
        let expected = self.tag(key, masked);
        tags.iter().fold(false, |found, tag| found | constant_time_eq_n(tag, &expected))
    }
}

/// Returns the part of an HMAC that a grant carries.
pub fn truncate_to_tag(hmac: &[u8]) -> Tag {
    hmac.first_chunk().copied().unwrap_or_default()
}

/// Appends a group with the next `count` of `tags`, which must be at most [`MAX_TAGS`].
pub fn write_group(
    grant: &mut Vec<u8>,
    shape: &Shape,
    count: usize,
    tags: impl Iterator<Item = Tag>,
) {
    let has_digits = shape.has_hex_number();
    grant.push(shape.0.len() as u8 | if has_digits { HAS_DIGITS_FLAG } else { 0 });
    for number in &shape.0 {
        grant.extend(number.offset.to_be_bytes());
        grant.push(number.fixed_digits);
        grant.extend(has_digits.then_some(number.digits as u8));
    }
    grant.push(count as u8);
    let start = grant.len();
    tags.take(count).for_each(|tag| grant.extend_from_slice(&tag));
    let written: &mut [Tag] = grant.get_mut(start..).unwrap_or_default().as_chunks_mut().0;
    written.sort_unstable();
}

/// Returns the number of bytes that [`write_group`] appends.
pub fn group_len(shape: &Shape, tag_count: usize) -> usize {
    2 + (3 + usize::from(shape.has_hex_number())) * shape.0.len() + tag_count * size_of::<Tag>()
}

/// Parses the group at the start of `groups`, and advances `groups` past it.
pub fn read_group<'a>(groups: &mut &'a [u8]) -> Option<(Shape, &'a [Tag])> {
    let mut shape = Shape::default();
    let [first] = take(groups)?;
    if first == HAS_DIGITS_FLAG {
        return None;
    }
    for _ in 0..first & !HAS_DIGITS_FLAG {
        let [high, low, fixed_digits] = take(groups)?;
        let digits = match if first & HAS_DIGITS_FLAG == 0 { [0] } else { take(groups)? } {
            [0] => Digits::Decimal,
            [1] => Digits::LowerHex,
            [2] => Digits::UpperHex,
            _ => return None,
        };
        let offset = u16::from_be_bytes([high, low]);
        shape.0.try_push(NumberPosition { offset, fixed_digits, digits }).ok()?;
    }
    let count = usize::from(take::<1>(groups)?[0]);
    Some((shape, groups.split_off(..count * size_of::<Tag>())?.as_chunks().0))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn read_number(value: &[u8]) -> Option<NonZeroU64> {
    NonZeroU64::new(u64::from_be_bytes(value.try_into().ok()?))
}

fn read_network(bytes: &[u8]) -> Option<IpNet> {
    let (&prefix_len, address) = bytes.split_first()?;
    let v4 = <[u8; 4]>::try_from(address).map(IpAddr::from);
    let address = v4.or_else(|_| <[u8; 16]>::try_from(address).map(IpAddr::from)).ok()?;
    IpNet::new(address, prefix_len).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::arena::HeapArena;

    /// Returns those of the space-separated `subjects` that match `template`, in which `$` stands
    /// for a number.
    fn matching_subjects(template: &str, subjects: &str) -> String {
        let [zeros, ones] = ["0", "1"].map(|digit| template.replace('$', digit));
        let shape = Shape::from_samples(zeros.as_bytes(), ones.as_bytes()).unwrap();
        let arena = HeapArena::default();
        let mask = |subject: &str| shape.mask(&arena, subject.as_bytes()).map(<[u8]>::to_vec);
        subjects
            .split(' ')
            .filter(|subject| mask(subject) == mask(&zeros))
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn a_number_matches_one_or_more_digits_and_the_rest_must_be_equal() {
        assert_eq!(
            matching_subjects("/$.ts", "/7.ts /007.ts /.ts /7a.ts /-7.ts /7.ts2"),
            "/7.ts /007.ts"
        );
        assert_eq!(matching_subjects("/1$20", "/1520 /120 /2520 /1521 /12020"), "/1520 /12020");
        assert_eq!(matching_subjects("/$_$/a", "/1_23/a /1_/a /123/a /1_2/b"), "/1_23/a");
        assert_eq!(matching_subjects("/$$5-$", "/125-3 /126-3"), "/125-3");
    }

    #[test]
    fn a_hexadecimal_number_has_a_placeholder_of_its_own() {
        let arena = HeapArena::default();
        let mask = |ones: &[u8], subject: &[u8]| {
            let shape = Shape::from_samples(b"/0e.ts", ones).unwrap();
            shape.mask(&arena, subject).map(|masked| masked.escape_ascii().to_string())
        };
        assert_eq!(mask(b"/ae.ts", b"/00ffe.ts").unwrap(), r"/\x00xe.ts");
        assert_eq!(mask(b"/Ae.ts", b"/00FFe.ts").unwrap(), r"/\x00Xe.ts");
        assert_eq!(mask(b"/1e.ts", b"/00ffe.ts").unwrap(), r"/\x00#ffe.ts");
        assert_eq!(mask(b"/ae.ts", b"/FFe.ts"), None);
        assert!(Shape::from_samples(b"/00", b"/1a").is_none());
    }

    #[test]
    fn a_number_may_change_nothing_but_its_digit() {
        assert!(
            Shape::from_samples(b"/a0", b"/b1").is_none()
                && Shape::from_samples(b"/0", b"/1a").is_none()
        );
        let fits =
            |count| Shape::from_samples(&b"/0".repeat(count), &b"/1".repeat(count)).is_some();
        assert!(fits(MAX_NUMBERS) && !fits(MAX_NUMBERS + 1));
    }

    #[test]
    fn a_header_that_is_truncated_or_from_a_later_release_is_invalid() {
        let limits = Limits { rate: rate_from_kilobytes(5), ..Limits::default() };
        let header =
            GrantHeader { limits, ..GrantHeader::new(Role::Playlist, u64::MAX, LinkId([7; 12])) };
        let bytes = header.write().unwrap();
        let read = |mut bytes: &[u8]| {
            GrantHeader::read(&mut bytes).map(|header| (header.expires, header.limits.rate))
        };
        assert_eq!(read(&bytes), Some((MAX_EXPIRY, NonZeroU64::new(5000))));
        assert!((0..bytes.len()).all(|len| read(&bytes[..len]).is_none()));
        // Give an unknown value to the version, the flags and a field's type byte in turn.
        for (at, byte) in [(0, 2), (1, 5), (1, 16), (19, 11)] {
            let mut later = bytes.clone();
            later[at] = byte;
            assert_eq!(read(&later), None, "{at}");
        }
    }
}
