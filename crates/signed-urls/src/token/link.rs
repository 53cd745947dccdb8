//! Which link a token is, and whom it was made for.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::crypto::signature::Signature;

/// What is known of a link once its signature is right, whether it passes or not.
#[derive(Clone, Copy, Default)]
pub struct Link<'a> {
    pub key: Option<&'a str>,
    pub expires: Option<u64>,
    pub seal: Seal<'a>,
    /// The URL to which the link sends a client that is refused.
    pub on_refusal: Option<&'a [u8]>,
    pub viewer: Option<&'a [u8]>,
}

/// What all spellings of a token have in common. Most requests need no id, so it is not yet hashed.
#[derive(Clone, Copy, Default)]
pub enum Seal<'a> {
    #[default]
    None,
    /// The start of the digest that verified.
    Digest([u8; 16]),
    /// The bytes that a public key vouched for. Their signature may have many forms.
    Signed(&'a [u8]),
    /// A grant names the link that began its session.
    Id(LinkId),
}

/// Names a link and opens nothing. It is written as 24 hex digits.
///
/// Revocation lists and grants hold ids, so one must never be computed another way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(pub(crate) [u8; 12]);

impl Seal<'_> {
    pub fn of(signature: &Signature) -> Self {
        signature.as_bytes().first_chunk().map_or(Self::None, |&start| Self::Digest(start))
    }

    pub fn id(&self) -> Option<LinkId> {
        match self {
            Self::None => None,
            Self::Digest(start) => Some(LinkId::of("digest ", start)),
            Self::Signed(bytes) => Some(LinkId::of("signed ", bytes)),
            Self::Id(id) => Some(*id),
        }
    }
}

impl LinkId {
    /// The start of the SHA-256 of `kind` and `bytes`.
    pub(crate) fn of(kind: &str, bytes: &[u8]) -> Self {
        let digest = Sha256::new().chain_update(kind).chain_update(bytes).finalize();
        Self(digest.first_chunk().copied().unwrap_or_default())
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(const_hex::Buffer::<12>::new().format(&self.0))
    }
}

impl FromStr for LinkId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The length is checked first because the decoder would skip a leading `0x`.
        let bytes = Some(text).filter(|text| text.len() == 24).map(const_hex::decode_to_array);
        bytes.and_then(Result::ok).map(Self).ok_or("a link's id is 24 hex digits")
    }
}
