//! RSA and P-256 keys, and a memory of the signatures that they have verified.
//!
//! aws-lc-rs does the mathematics. Its symbols carry their own prefix and are not exported, so
//! it cannot clash with the OpenSSL in nginx.

use std::hash::BuildHasher;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use arrayvec::ArrayVec;
use aws_lc_rs::signature::{self as aws, ParsedPublicKey};
use constant_time_eq::constant_time_eq;

use crate::crypto::signature::Hash;

const SLOTS: usize = 512;
/// Room for the text of a 4096-bit signature and a policy of over 800 bytes.
const SLOT_BYTES: usize = 1536;

/// The process's last verified signatures. A key's id is never used again, so loading a policy
/// forgets all that was verified under the one before.
static MEMORY: Mutex<[Slot; SLOTS]> = Mutex::new([const { Slot::EMPTY }; SLOTS]);
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

struct Slot {
    /// The verifier's id, and where the message ends in `bytes`.
    label: (u64, usize),
    /// The message, then the signature as it was sent.
    bytes: ArrayVec<u8, SLOT_BYTES>,
}

impl Slot {
    const EMPTY: Self = Self { label: (0, 0), bytes: ArrayVec::new_const() };
}

pub struct PublicKey {
    sha1: Verifier,
    sha256: Verifier,
    /// One check, in bytes hashed. A pile of forged cookies gets four, or two with a slower key.
    pub cost: usize,
}

/// A public key with one hash.
pub struct Verifier {
    id: u64,
    key: ParsedPublicKey,
}

impl PublicKey {
    pub fn from_pem(text: &[u8]) -> Result<Self, &'static str> {
        let pem = pem::parse(text)
            .map_err(|_| "is not PEM; it starts with -----BEGIN PUBLIC KEY-----")?;
        if pem.tag().contains("PRIVATE") {
            return Err("is a private key; give its public half, from openssl pkey -pubout");
        }
        let verifier = |algorithm: &'static dyn aws::VerificationAlgorithm| {
            let key = ParsedPublicKey::new(algorithm, pem.contents()).ok()?;
            Some(Verifier { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), key })
        };
        let both = |cost, sha1, sha256| {
            Some(Self { sha1: verifier(sha1)?, sha256: verifier(sha256)?, cost })
        };
        let key = match aws_lc_rs::rsa::PublicKey::from_der(pem.contents()) {
            Ok(rsa) if !(256..=512).contains(&rsa.modulus_len()) => None,
            Ok(rsa) => both(
                if rsa.modulus_len() == 256 { 22_000 } else { 40_000 },
                &aws::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
                &aws::RSA_PKCS1_2048_8192_SHA256,
            ),
            Err(_) => both(40_000, &aws::ECDSA_P256_SHA1_ASN1, &aws::ECDSA_P256_SHA256_ASN1),
        };
        key.ok_or("must be an RSA public key of 2048 to 4096 bits, or a P-256 one")
    }

    pub fn with(&self, hash: Hash) -> &Verifier {
        if hash == Hash::Sha256 { &self.sha256 } else { &self.sha1 }
    }
}

impl Verifier {
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.key.verify_sig(message, signature).is_ok()
    }

    /// True when [`Verifier::remember`] was told of exactly these bytes, and still holds them.
    pub fn remembers(&self, message: &[u8], sent_signature: &[u8]) -> bool {
        let holds = |slot: &mut Slot| {
            slot.label == (self.id, message.len())
                && slot
                    .bytes
                    .strip_prefix(message)
                    .is_some_and(|known| constant_time_eq(known, sent_signature))
        };
        with_slot(message, holds).unwrap_or(false)
    }

    /// Notes a signature that has verified, in place of whichever had its slot.
    pub fn remember(&self, message: &[u8], sent_signature: &[u8]) {
        with_slot(message, |slot| {
            slot.bytes.clear();
            let fits = [message, sent_signature]
                .iter()
                .all(|part| slot.bytes.try_extend_from_slice(part).is_ok());
            slot.label = if fits { (self.id, message.len()) } else { Slot::EMPTY.label };
        });
    }
}

/// Never waits: if another thread has the memory, the caller does without.
fn with_slot<T>(message: &[u8], use_it: impl FnOnce(&mut Slot) -> T) -> Option<T> {
    let index = rustc_hash::FxBuildHasher.hash_one(message) as usize % SLOTS;
    MEMORY.try_lock().ok()?.get_mut(index).map(use_it)
}
