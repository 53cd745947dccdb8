//! Computes signatures with a shared secret, as an HMAC or as a plain hash, and compares them.

use base64::Engine;
use base64::engine::general_purpose;
use hmac::{Hmac, KeyInit};
use md5::Md5;
use sha1::Sha1;
use sha2::digest::{FixedOutput, Update};
use sha2::{Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use super::hmac_sha256::HmacSha256Key;
use crate::wire::base64::decode_digest;
use crate::wire::bytes::split_at;
use crate::wire::reason::{CheckResult, Reason};

/// Bytes that are wiped when dropped.
pub type SecretBytes = Zeroizing<Box<[u8]>>;

/// One piece of a signed string. The pieces are hashed in order, so they need not be concatenated.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Text(&'a [u8]),
    /// A placeholder for the key's secret, in a format that puts the secret into the signed string.
    Secret,
    /// Confidential text from the policy, which is masked when a signed string is shown to the
    /// user.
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

/// A hash function.
#[derive(Clone, Copy, PartialEq)]
pub enum Hash {
    Md5,
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    /// Returns the hash function that has this name in a policy.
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

    /// Returns the length of a digest in bytes.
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

/// A digest or an HMAC. The type does not implement `Debug`, so that an expected signature cannot
/// reach a log.
#[derive(Clone, Copy)]
pub struct Signature {
    bytes: [u8; 64],
    len: usize,
}

impl Signature {
    /// Decodes a signature from base64, which must not be percent-encoded. Fails unless the result
    /// is as long as a digest of `hash`.
    #[inline(always)]
    pub fn from_base64(text: &[u8], hash: Hash) -> CheckResult<Self> {
        let mut bytes = [0; 64];
        match decode_digest(text, &mut bytes) {
            Some(len) if len == hash.size() => Ok(Self { bytes, len }),
            _ => Err(Reason::SignatureNotBase64),
        }
    }

    /// Decodes a signature from hex, which must not be percent-encoded. Fails unless the result is
    /// as long as a digest of `hash`.
    pub fn from_hex(text: &[u8], hash: Hash) -> CheckResult<Self> {
        let mut signature = Self { bytes: [0; 64], len: hash.size() };
        let bytes = signature.bytes.get_mut(..hash.size()).ok_or(Reason::SignatureNotHex)?;
        // The length is checked first because the decoder would skip a leading `0x`.
        if text.len() != bytes.len() * 2 || const_hex::decode_to_slice(text, bytes).is_err() {
            return Err(Reason::SignatureNotHex);
        }
        Ok(signature)
    }

    /// Returns `None` unless `bytes` is as long as a digest of `hash`.
    pub fn from_bytes(bytes: &[u8], hash: Hash) -> Option<Self> {
        (bytes.len() == hash.size()).then(|| Self::new(bytes))
    }

    #[inline(always)]
    fn compute(mut hasher: impl FixedOutput, message: &[Part], secret: &[u8]) -> Self {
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

    pub fn base64_url(&self) -> String {
        general_purpose::URL_SAFE.encode(self.as_bytes())
    }

    pub fn as_bytes(&self) -> &[u8] {
        split_at(&self.bytes, self.len).0
    }
}

/// The encodings that only signers use.
#[cfg(any(test, feature = "tools"))]
impl Signature {
    pub fn hex(&self) -> String {
        const_hex::encode(self.as_bytes())
    }

    pub fn base64(&self) -> String {
        general_purpose::STANDARD.encode(self.as_bytes())
    }

    pub fn base64_url_unpadded(&self) -> String {
        general_purpose::URL_SAFE_NO_PAD.encode(self.as_bytes())
    }
}

/// Signatures are compared in constant time, so that timing does not reveal where they differ.
impl PartialEq for Signature {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && constant_time_eq::constant_time_eq_n(&self.bytes, &other.bytes)
    }
}

/// A key that makes signatures.
pub trait Signer {
    fn sign(&self, message: &[Part]) -> Signature;
}

/// A key for formats that use a plain hash, not an HMAC, over a string that contains the secret.
pub struct KeyedHash {
    hash: Hash,
    pub secret: SecretBytes,
}

impl KeyedHash {
    pub fn new(hash: Hash, secret: &[u8]) -> Self {
        Self { hash, secret: Zeroizing::new(secret.into()) }
    }

    fn sign_with<H: FixedOutput + Default>(&self, message: &[Part]) -> Signature {
        Signature::compute(H::default(), message, &self.secret)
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

/// An unfinished MD5. Signed strings with a common prefix can clone it, so that the prefix is
/// hashed only once.
#[derive(Clone, Default)]
pub struct RunningMd5(Md5);

impl RunningMd5 {
    pub fn update(&mut self, text: &[u8]) {
        self.0.update(text);
    }

    /// Hashes the rest of the string, with `secret` in place of [`Part::Secret`].
    pub fn finish(self, rest: &[Part], secret: &[u8]) -> Signature {
        Signature::compute(self.0, rest, secret)
    }
}

/// An HMAC key, which is prepared once when the policy is loaded. The state is boxed so that moving
/// the value leaves no unwiped copy of the key.
pub enum Mac {
    Md5(Box<Hmac<Md5>>),
    Sha1(Box<Hmac<Sha1>>),
    Sha256(Box<HmacSha256Key>),
    Sha384(Box<Hmac<Sha384>>),
    Sha512(Box<Hmac<Sha512>>),
}

impl Mac {
    pub fn new(hash: Hash, key: &[u8]) -> Result<Self, &'static str> {
        let mac = match hash {
            Hash::Md5 => Hmac::new_from_slice(key).map(Box::new).map(Self::Md5),
            Hash::Sha1 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha1),
            Hash::Sha256 => Ok(Self::Sha256(HmacSha256Key::new(key))),
            Hash::Sha384 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha384),
            Hash::Sha512 => Hmac::new_from_slice(key).map(Box::new).map(Self::Sha512),
        };
        mac.map_err(|_| "cannot be an HMAC key")
    }

    pub fn sha256(key: &[u8]) -> Result<Self, &'static str> {
        Self::new(Hash::Sha256, key)
    }

    /// Signs a message that may itself contain the secret. `secret` replaces each [`Part::Secret`].
    pub fn sign_with_secret(&self, message: &[Part], secret: &[u8]) -> Signature {
        match self {
            Self::Md5(keyed) => Signature::compute(Hmac::clone(keyed), message, secret),
            Self::Sha1(keyed) => Signature::compute(Hmac::clone(keyed), message, secret),
            Self::Sha256(key) => {
                let mut hmac = key.start();
                message
                    .iter()
                    .map(|part| part.bytes(secret))
                    .filter(|bytes| !bytes.is_empty())
                    .for_each(|bytes| hmac.update(bytes));
                Signature::new(&hmac.finish())
            }
            Self::Sha384(keyed) => Signature::compute(Hmac::clone(keyed), message, secret),
            Self::Sha512(keyed) => Signature::compute(Hmac::clone(keyed), message, secret),
        }
    }
}

impl Signer for Mac {
    fn sign(&self, message: &[Part]) -> Signature {
        self.sign_with_secret(message, b"")
    }
}

#[cfg(test)]
mod tests {
    use super::Part::{Hidden, Secret, Text};
    use super::*;

    /// The MD5 of "abc", from RFC 1321.
    const MD5: &str = "900150983cd24fb0d6963f7d28e17f72";

    fn digest(name: &str, message: &[u8]) -> Signature {
        KeyedHash::new(Hash::named(name).unwrap(), b"unused").sign(&[Text(message)])
    }

    fn mac(name: &str, key: &[u8], message: &[u8]) -> String {
        let hash = Hash::named(name).unwrap();
        let signature = Mac::new(hash, key).unwrap().sign(&[Text(message)]);
        assert_eq!(signature.as_bytes().len(), hash.size());
        signature.hex()
    }

    #[test]
    fn md5_matches_the_vectors_of_rfc_1321() {
        assert_eq!(digest("md5", b"").hex(), "d41d8cd98f00b204e9800998ecf8427e");
        assert_eq!(digest("md5", b"abc").hex(), MD5);
        assert_eq!(
            digest("md5", &b"1234567890".repeat(8)).hex(),
            "57edf4a22be3c955ac49da2e2107b67a"
        );
    }

    #[test]
    fn each_sha_matches_the_vector_of_fips_180() {
        assert_eq!(
            ["sha1", "sha256", "sha384", "sha512"].map(|name| digest(name, b"abc").hex()),
            [
                "a9993e364706816aba3e25717850c26c9cd0d89d",
                "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
                "cb00753f45a35e8bb5a03d699ac65007272c32ab0eded1631a8b605a43ff5bed\
         8086072ba1e7cc2358baeca134c825a7",
                "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a\
         2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f",
            ]
        );
    }

    #[test]
    fn each_hmac_matches_test_case_2_of_rfc_2202_and_4231() {
        let mac_with = |name| mac(name, b"Jefe", b"what do ya want for nothing?");
        assert_eq!(
            ["md5", "sha1", "sha256", "sha384", "sha512"].map(mac_with),
            [
                "750c783e6ab0b503eaa86e310a5db738",
                "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79",
                "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
                "af45d2e376484031617f78d2b58a6b1b9c7ef464f5a01b47e42ec3736322445e\
         8e2240ca5e69e2c78b3239ecfab21649",
                "164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea250554\
         9758bf75c05a994a6d034f65f8f0e6fdcaeab1a34d4a6b4b636e070a38bce737",
            ]
        );
    }

    #[test]
    fn a_key_longer_than_a_block_matches_test_case_6_of_rfc_2202_and_4231() {
        let mac_with = |name, len| {
            mac(name, &vec![0xAA; len], b"Test Using Larger Than Block-Size Key - Hash Key First")
        };
        assert_eq!(mac_with("md5", 80), "6b1ab7fe4bd7bf8f0b62e6ce61b9d0cd");
        assert_eq!(mac_with("sha1", 80), "aa4ae5e15272d00e95705637ce8a3b55ed402112");
        assert_eq!(
            mac_with("sha256", 131),
            "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54"
        );
    }

    #[test]
    fn parts_are_hashed_as_one_string_with_the_secret_in_its_place() {
        let parts = [Text(b"a"), Text(b""), Secret, Hidden(b"c")];
        assert_eq!(KeyedHash::new(Hash::Md5, b"b").sign(&parts).hex(), MD5);

        let mut start = RunningMd5::default();
        start.update(b"a");
        assert_eq!(start.finish(&[Secret, Text(b"c")], b"b").hex(), MD5);

        let key = Mac::new(Hash::Md5, b"Jefe").unwrap();
        let signature = key.sign_with_secret(&[Text(b"what do ya want for "), Secret], b"nothing?");
        assert_eq!(signature.hex(), "750c783e6ab0b503eaa86e310a5db738");
    }

    #[test]
    fn hex_must_be_a_whole_digest_and_nothing_else() {
        let read = |text: &str| {
            Signature::from_hex(text.as_bytes(), Hash::Md5).ok().map(|signature| signature.hex())
        };
        assert_eq!(read(&MD5.to_uppercase()).unwrap(), MD5);
        let short = MD5.strip_suffix("72").unwrap();
        for text in [
            "",
            short,
            &format!("{MD5}00"),
            &format!("0x{MD5}"),
            &format!("0x{short}"),
            &format!("{short}7g"),
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn base64_must_be_a_whole_digest_with_no_spare_bits() {
        let read = |text: &str| {
            Signature::from_base64(text.as_bytes(), Hash::Md5).ok().map(|signature| signature.hex())
        };
        for text in ["kAFQmDzST7DWlj99KOF/cg==", "kAFQmDzST7DWlj99KOF_cg"] {
            assert_eq!(read(text).unwrap(), MD5);
        }
        for text in [
            "",
            "kAFQmDzST7DWlj99KOF_",
            "kAFQmDzST7DWlj99KOF_cgA",
            "kAFQmDzST7DWlj99KOF_ch",
            &"A".repeat(88),
            &"A".repeat(92),
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn the_longest_digest_is_read_from_padded_base64() {
        let sha512 = digest("sha512", b"abc");
        assert!(Signature::from_base64(sha512.base64().as_bytes(), Hash::Sha512) == Ok(sha512));
    }

    #[test]
    fn each_base64_has_its_alphabet_and_padding() {
        let signature = digest("md5", b"abc");
        assert_eq!(
            [signature.base64(), signature.base64_url(), signature.base64_url_unpadded()],
            ["kAFQmDzST7DWlj99KOF/cg==", "kAFQmDzST7DWlj99KOF_cg==", "kAFQmDzST7DWlj99KOF_cg"]
        );
    }

    #[test]
    fn signatures_differ_by_any_byte_and_by_length() {
        for at in 0..64 {
            let mut bytes = [0; 64];
            bytes[at] = 1;
            assert!(Signature::new(&bytes) != Signature::new(&[0; 64]), "{at}");
        }
        assert!(Signature::new(&[0; 16]) != Signature::new(&[0; 20]));
    }
}
