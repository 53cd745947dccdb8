//! Identifies a link, and the viewer for whom it was made.

use std::fmt;
use std::num::NonZeroU64;

use arrayvec::ArrayVec;
use percent_encoding::{AsciiSet, CONTROLS};
use sha2::{Digest, Sha256};

use crate::crypto::signature::Signature;
use crate::document::options::{Kind, OptionSpec};
use crate::wire::bytes::split_at;
use crate::wire::encoding::escape_for_log;
use crate::wire::tenant::TenantName;

pub const VIEWER: OptionSpec = OptionSpec::new(
    "viewer",
    Kind::Text,
    "The signed field that says whom a link is for: a claim, a parameter, or a template's variable.",
);

/// The details of a link whose signature is valid, whether or not the request is admitted.
#[derive(Clone, Copy, Default)]
pub struct Link<'a> {
    /// The name of the key that verified the signature.
    pub key: Option<&'a str>,
    pub expires: Option<u64>,
    pub fingerprint: Fingerprint<'a>,
    /// The URL to which a refused client is redirected, if the link specifies one.
    pub refusal_redirect: Option<&'a [u8]>,
    pub viewer: Option<Viewer<'a>>,
}

/// The value that all encodings of one token have in common, from which the link's id is computed.
/// Most requests need no id, so the value is hashed only on demand.
#[derive(Clone, Copy, Default)]
pub enum Fingerprint<'a> {
    #[default]
    None,
    /// The first bytes of the verified digest or HMAC.
    Digest([u8; 16]),
    /// The message that a public key has verified. Its signature cannot identify the link, because
    /// one message can have many valid signatures.
    Signed(&'a [u8]),
    /// The id and the expiry of the link that started a session, as its grant records them.
    Session { id: LinkId, link_end: Option<NonZeroU64> },
}

/// The id of a link, written as 24 hex digits. An id gives no access, so it is safe to log.
///
/// Revocation lists and grants store ids, so the way in which they are computed must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(pub(crate) [u8; 12]);

/// The name of the viewer for whom a link was made. The name is decoded, and may contain any bytes.
#[derive(Clone, Copy)]
pub struct Viewer<'a>(&'a [u8]);

impl Fingerprint<'_> {
    /// Returns the fingerprint of a token that has this verified signature.
    pub fn of(signature: &Signature) -> Self {
        signature.as_bytes().first_chunk().map_or(Self::None, |&start| Self::Digest(start))
    }

    /// Computes the link's id.
    pub fn id(&self) -> Option<LinkId> {
        match self {
            Self::None => None,
            Self::Digest(start) => Some(LinkId::of("digest ", start)),
            Self::Signed(bytes) => Some(LinkId::of("signed ", bytes)),
            Self::Session { id, .. } => Some(*id),
        }
    }
}

impl LinkId {
    /// Parses an id from hex. An error is a message for the user.
    pub(crate) fn parse(text: &[u8]) -> Result<Self, &'static str> {
        // The length is checked first because the decoder would skip a leading `0x`.
        let bytes = Some(text).filter(|text| text.len() == 24).map(const_hex::decode_to_array);
        bytes.and_then(Result::ok).map(Self).ok_or("a link's id is 24 hex digits")
    }

    /// Computes an id as the first 12 bytes of the SHA-256 of `kind` followed by `bytes`.
    pub(crate) fn of(kind: &str, bytes: &[u8]) -> Self {
        let digest = Sha256::new().chain_update(kind).chain_update(bytes).finalize();
        Self(digest.first_chunk().copied().unwrap_or_default())
    }

    /// Returns the id that stands for this link or viewer of `tenant` in a table. It is a hash, so
    /// that no id of one tenant can be chosen to stand for one of another.
    pub(crate) fn for_tenant(self, tenant: TenantName) -> Self {
        let hasher = Sha256::new().chain_update("tenant ").chain_update(self.0);
        Self(
            hasher
                .chain_update(tenant.as_bytes())
                .finalize()
                .first_chunk()
                .copied()
                .unwrap_or_default(),
        )
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(const_hex::Buffer::<12>::new().format(&self.0))
    }
}

impl<'a> Viewer<'a> {
    /// A longer name is truncated, so that it fits in a grant.
    const MAX_LEN: usize = 255;

    /// Returns `None` if the name is empty.
    pub fn new(name: &'a [u8]) -> Option<Self> {
        (!name.is_empty()).then(|| Self(split_at(name, Self::MAX_LEN).0))
    }

    pub fn name(self) -> &'a [u8] {
        self.0
    }

    /// Returns the viewer's key in a revocation table. A `+` and a space give the same key, because
    /// some formats sign them alike, so a client could choose between them.
    pub fn key(self) -> LinkId {
        let plus_to_space = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
        LinkId::of(
            "viewer ",
            &self.0.iter().map(plus_to_space).collect::<ArrayVec<_, { Viewer::MAX_LEN }>>(),
        )
    }

    /// Returns the name for use in a log or a header. Percent-decoding the result gives the name.
    pub fn escaped_for_log(self) -> impl Iterator<Item = u8> + Clone {
        escape_for_log(self.0, |_| false)
    }

    /// Returns the name percent-encoded as one word of printable ASCII, for a revocation list or a
    /// grant's JSON.
    pub fn percent_encoded(self) -> String {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'\\');
        percent_encoding::percent_encode(self.0, ESCAPED).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn viewer(name: &[u8]) -> Viewer<'_> {
        Viewer::new(name).unwrap()
    }

    #[test]
    fn an_id_is_24_hex_digits_and_round_trips() {
        // printf 'signed a' | sha256sum
        let id = Fingerprint::Signed(b"a").id().unwrap();
        assert_eq!(id.to_string(), "e41260e11dc388ea06954b57");
        assert_eq!(LinkId::parse(id.to_string().to_uppercase().as_bytes()), Ok(id));
        for text in ["", "0x00112233445566778899aabb", "0x112233445566778899aabb", &"g".repeat(24)]
        {
            assert!(LinkId::parse(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn the_same_bytes_in_another_role_have_another_id() {
        let bytes = [b'a'; 16];
        let (digest, signed) = (Fingerprint::Digest(bytes).id(), Fingerprint::Signed(&bytes).id());
        let named = Some(viewer(&bytes).key());
        assert!(digest != signed && digest != named && signed != named);
        assert_eq!(Fingerprint::None.id(), None);
    }

    #[test]
    fn a_viewer_has_from_1_to_255_bytes() {
        assert!(Viewer::new(b"").is_none());
        assert_eq!(viewer(&[b'a'; 300]).key(), viewer(&[b'a'; 255]).key());
        assert_ne!(viewer(&[b'a'; 254]).key(), viewer(&[b'a'; 255]).key());
    }

    #[test]
    fn a_viewer_is_shown_on_one_line_and_decodes_to_itself() {
        let shown = |name: &[u8]| viewer(name).escaped_for_log().collect::<Vec<_>>();
        assert_eq!(
            shown("a b\r\n\0\x7F 5% %41 \u{E9}".as_bytes()),
            "a b%0D%0A%00%7F 5% %2541 \u{E9}".as_bytes()
        );
        for name in (0..=255).flat_map(|byte| [[b'%', byte, b'1'], [b'%', b'4', byte]]) {
            assert!(percent_encoding::percent_decode(&shown(&name)).eq(name), "{name:?}");
        }
    }

    #[test]
    fn a_viewer_as_a_word_needs_no_escape_in_json() {
        let word = viewer(&Vec::from_iter(1..=255)).percent_encoded();
        assert_eq!(serde_json::to_string(&word).unwrap(), format!("\"{word}\""));
        assert!(word.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#'));
    }
}
