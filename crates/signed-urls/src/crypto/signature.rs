//! Hashes and MACs, and the signatures that they make.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit};
use md5::Md5;
use sha1::Sha1;
use sha2::digest::{FixedOutput, Update};
use sha2::{Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use crate::wire::base64::decode_digest;
use crate::wire::bytes::split_at;
use crate::wire::status::{Outcome, Why, malformed};

/// Bytes that are wiped when dropped.
pub type SecretBytes = Zeroizing<Box<[u8]>>;

/// One piece of a signed string.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Text(&'a [u8]),
    /// The key's secret, in a string that is hashed without HMAC.
    Secret,
    /// Text from the policy that explanations mask.
    Hidden(&'a [u8]),
}

impl<'a> Part<'a> {
    fn bytes(self, secret: &'a [u8]) -> &'a [u8] {
        match self {
            Self::Text(text) | Self::Hidden(text) => text,
            Self::Secret => secret,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Hash {
    Md5,
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "md5" => Self::Md5,
            "sha1" => Self::Sha1,
            "sha256" => Self::Sha256,
            "sha384" => Self::Sha384,
            "sha512" => Self::Sha512,
            _ => return None,
        })
    }

    /// The digest's length in bytes.
    pub const fn size(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }
}

/// A digest. It has no `Debug`, so that an expected one cannot reach a log.
#[derive(Clone, Copy)]
pub struct Signature {
    bytes: [u8; 64],
    len: usize,
}

impl Signature {
    /// Reads a whole digest of `hash` from base64 that is not percent-encoded.
    #[inline(always)]
    pub fn from_base64(text: &[u8], hash: Hash) -> Outcome<Self> {
        let mut bytes = [0; 64];
        match decode_digest(text, &mut bytes) {
            Some(len) if len == hash.size() => Ok(Self { bytes, len }),
            _ => Err(malformed!("the signature is not base64 of the right length")),
        }
    }

    /// Reads a whole digest of `hash` from hex that is not percent-encoded.
    pub fn from_hex(text: &[u8], hash: Hash) -> Outcome<Self> {
        const NOT_HEX: Why = malformed!("the signature is not hex of the right length");
        let mut signature = Self { bytes: [0; 64], len: hash.size() };
        let bytes = signature.bytes.get_mut(..hash.size()).ok_or(NOT_HEX)?;
        // The length is checked first because the decoder would skip a leading `0x`.
        if text.len() != bytes.len() * 2 || const_hex::decode_to_slice(text, bytes).is_err() {
            return Err(NOT_HEX);
        }
        Ok(signature)
    }

    #[inline(always)]
    fn of(mut hasher: impl FixedOutput, message: &[Part], secret: &[u8]) -> Self {
        for bytes in message.iter().map(|part| part.bytes(secret)).filter(|bytes| !bytes.is_empty())
        {
            hasher.update(bytes);
        }
        Self::new(&hasher.finalize_fixed())
    }

    fn new(digest: &[u8]) -> Self {
        let mut bytes = [0; 64];
        bytes.iter_mut().zip(digest).for_each(|(slot, byte)| *slot = *byte);
        Self { bytes, len: digest.len() }
    }

    pub fn hex(&self) -> String {
        const_hex::encode(self.as_bytes())
    }

    pub fn base64(&self) -> String {
        STANDARD.encode(self.as_bytes())
    }

    pub fn base64_url(&self) -> String {
        URL_SAFE.encode(self.as_bytes())
    }

    pub fn base64_url_unpadded(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.as_bytes())
    }

    pub fn as_bytes(&self) -> &[u8] {
        split_at(&self.bytes, self.len).0
    }
}

/// Takes the same time wherever the two differ.
impl PartialEq for Signature {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && constant_time_eq::constant_time_eq_n(&self.bytes, &other.bytes)
    }
}

/// A key that makes signatures.
pub trait Signer {
    fn sign(&self, message: &[Part]) -> Signature;
}

/// A plain hash of a string that holds the secret.
pub struct KeyedHash {
    hash: Hash,
    pub secret: SecretBytes,
}

impl KeyedHash {
    pub fn new(hash: Hash, secret: &[u8]) -> Self {
        Self { hash, secret: Zeroizing::new(secret.into()) }
    }

    fn sign_with<H: FixedOutput + Default>(&self, message: &[Part]) -> Signature {
        Signature::of(H::default(), message, &self.secret)
    }
}

impl Signer for KeyedHash {
    fn sign(&self, message: &[Part]) -> Signature {
        match self.hash {
            Hash::Md5 => self.sign_with::<Md5>(message),
            Hash::Sha1 => self.sign_with::<Sha1>(message),
            Hash::Sha256 => self.sign_with::<Sha256>(message),
            Hash::Sha384 => self.sign_with::<Sha384>(message),
            Hash::Sha512 => self.sign_with::<Sha512>(message),
        }
    }
}

/// An MD5 that several signed strings with one start can share.
#[derive(Clone, Default)]
pub struct RunningMd5(Md5);

impl RunningMd5 {
    pub fn update(&mut self, text: &[u8]) {
        self.0.update(text);
    }

    pub fn finish(self, rest: &[Part], secret: &[u8]) -> Signature {
        Signature::of(self.0, rest, secret)
    }
}

/// An HMAC whose key is hashed once, at load. Boxed, so that moving it leaves no copy to wipe.
pub enum Mac {
    Md5(Box<Hmac<Md5>>),
    Sha1(Box<Hmac<Sha1>>),
    Sha256(Box<Hmac<Sha256>>),
    Sha384(Box<Hmac<Sha384>>),
    Sha512(Box<Hmac<Sha512>>),
}

impl Mac {
    pub fn new(hash: Hash, key: &[u8]) -> Result<Self, &'static str> {
        let mac = match hash {
            Hash::Md5 => Hmac::new_from_slice(key).map(Box::new).map(Self::Md5),
            Hash::Sha1 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha1),
            Hash::Sha256 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha256),
            Hash::Sha384 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha384),
            Hash::Sha512 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha512),
        };
        mac.map_err(|_| "cannot be an HMAC key")
    }

    pub fn sha256(key: &[u8]) -> Result<Self, &'static str> {
        Self::new(Hash::Sha256, key)
    }

    /// Signs a message that may hold the `secret` as well.
    pub fn sign_holding(&self, message: &[Part], secret: &[u8]) -> Signature {
        match self {
            Self::Md5(keyed) => Signature::of(Hmac::clone(keyed), message, secret),
            Self::Sha1(keyed) => Signature::of(Hmac::clone(keyed), message, secret),
            Self::Sha256(keyed) => Signature::of(Hmac::clone(keyed), message, secret),
            Self::Sha384(keyed) => Signature::of(Hmac::clone(keyed), message, secret),
            Self::Sha512(keyed) => Signature::of(Hmac::clone(keyed), message, secret),
        }
    }
}

impl Signer for Mac {
    fn sign(&self, message: &[Part]) -> Signature {
        self.sign_holding(message, b"")
    }
}
