//! RSA, P-256, P-384, P-521 and Ed25519 public keys.
//!
//! aws-lc-rs does the mathematics. Its symbols carry their own prefix and are not exported, so
//! it cannot clash with the OpenSSL in nginx.

use aws_lc_rs::signature::{self as aws, ParsedPublicKey, VerificationAlgorithm};

use super::pem_blocks::key_blocks;
use super::signature::Hash::{self, Sha1, Sha256, Sha384, Sha512};
use super::signature_cache::KeySalt;

/// How a signature is made and written.
#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    Pkcs1(Hash),
    Pss(Hash),
    /// In DER, as OpenSSL writes it.
    P256Der(Hash),
    /// Over SHA-256, as two numbers of full length.
    P256,
    /// Over SHA-384, likewise.
    P384,
    /// Over SHA-512, likewise.
    P521,
    Ed25519,
}

const SCHEMES: [(Scheme, &dyn VerificationAlgorithm); 13] = [
    (Scheme::Pkcs1(Sha1), &aws::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY),
    (Scheme::Pkcs1(Sha256), &aws::RSA_PKCS1_2048_8192_SHA256),
    (Scheme::Pkcs1(Sha384), &aws::RSA_PKCS1_2048_8192_SHA384),
    (Scheme::Pkcs1(Sha512), &aws::RSA_PKCS1_2048_8192_SHA512),
    (Scheme::Pss(Sha256), &aws::RSA_PSS_2048_8192_SHA256),
    (Scheme::Pss(Sha384), &aws::RSA_PSS_2048_8192_SHA384),
    (Scheme::Pss(Sha512), &aws::RSA_PSS_2048_8192_SHA512),
    (Scheme::P256Der(Sha1), &aws::ECDSA_P256_SHA1_ASN1),
    (Scheme::P256Der(Sha256), &aws::ECDSA_P256_SHA256_ASN1),
    (Scheme::P256, &aws::ECDSA_P256_SHA256_FIXED),
    (Scheme::P384, &aws::ECDSA_P384_SHA384_FIXED),
    (Scheme::P521, &aws::ECDSA_P521_SHA512_FIXED),
    (Scheme::Ed25519, &aws::ED25519),
];

/// The most that checking one token may be charged, so that one token always fits in a request's
/// work budget. A P-521 check is charged all of it: it takes five times as long as one with
/// P-256, and less than the two with P-384 that a request may have.
pub const MAX_COST: usize = 80_000;

/// A key with each scheme that its type allows. One of another type or size has none.
pub struct PublicKey(Box<[Verifier]>);

/// A public key with one scheme.
pub struct Verifier {
    pub scheme: Scheme,
    /// One check, in bytes hashed. A pile of forged cookies gets four with RSA-2048, one with
    /// P-521, and two with any other key.
    pub cost: usize,
    salt: KeySalt,
    key: ParsedPublicKey,
}

impl PublicKey {
    /// Reads the first key in `text`.
    pub fn from_pem(text: &[u8]) -> Result<Self, &'static str> {
        let mut cause = "is not PEM; it starts with -----BEGIN PUBLIC KEY-----";
        for block in key_blocks(text) {
            let block = block?;
            if block.tag().contains("PRIVATE") {
                return Err("is a private key; give its public half, from openssl pkey -pubout");
            }
            if block.tag() != "CERTIFICATE" {
                return Self::from_bytes(block.contents());
            }
            cause = "is a certificate; give its key, from openssl x509 -pubkey -noout";
        }
        Err(cause)
    }

    /// Reads DER, or a curve's bare point.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, &'static str> {
        let cost = match aws_lc_rs::rsa::PublicKey::from_der(bytes).map(|rsa| rsa.modulus_len()) {
            Ok(256) => 22_000,
            Ok(257..=512) | Err(_) => 40_000,
            Ok(_) => return Ok(Self([].into())),
        };
        let verifiers = SCHEMES.into_iter().filter_map(|(scheme, algorithm)| {
            let key = ParsedPublicKey::new(algorithm, bytes).ok()?;
            let cost = if scheme == Scheme::P521 { MAX_COST } else { cost };
            Some(KeySalt::new().map(|salt| Verifier { scheme, cost, salt, key }))
        });
        verifiers.collect::<Result<_, _>>().map(Self)
    }

    pub fn is_usable(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn with(&self, scheme: Scheme) -> Option<&Verifier> {
        self.0.iter().find(|verifier| verifier.scheme == scheme)
    }
}

impl Verifier {
    /// True when [`Verifier::verify`] has passed exactly these bytes, and that is still known.
    pub fn remembers(&self, message: &[u8], signature: &[u8]) -> bool {
        self.salt.cache_key(message, signature).is_cached()
    }

    /// Does the mathematics, and remembers a signature that holds.
    ///
    /// Without the private key, nobody can make more than one other signature out of a right
    /// one: ECDSA's twin, with `s` negated. So a viewer fills at most two places.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        let is_valid = self.key.verify_sig(message, signature).is_ok();
        if is_valid {
            self.salt.cache_key(message, signature).insert();
        }
        is_valid
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::rand::SystemRandom;
    use aws_lc_rs::signature::{EcdsaKeyPair, KeyPair};

    use super::*;

    /// One test, since two threads would keep each other from the memory.
    #[test]
    fn only_the_exact_signature_that_was_verified_is_cached() {
        let pair = EcdsaKeyPair::generate(&aws::ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        let load = || PublicKey::from_bytes(pair.public_key().as_ref()).unwrap();
        let sign = || pair.sign(&SystemRandom::new(), b"message").unwrap().as_ref().to_vec();
        let (key, signature, second) = (load(), sign(), sign());
        let verifier = key.with(Scheme::P256Der(Sha256)).unwrap();

        assert!(!verifier.remembers(b"message", &signature));
        assert!(verifier.verify(b"message", &signature) && verifier.verify(b"message", &second));
        // Two viewers may have one policy, each with a signature of their own.
        assert!(verifier.remembers(b"message", &signature));
        assert!(verifier.remembers(b"message", &second));
        assert!(!key.with(Scheme::P256Der(Sha1)).unwrap().remembers(b"message", &signature));
        assert!(!load().with(verifier.scheme).unwrap().remembers(b"message", &signature));
        assert!(!verifier.verify(b"forged", &signature));
        assert!(!verifier.remembers(b"forged", &signature));

        // Lax DER would give one signature endless spellings.
        let (len, r_len) = (signature[1], signature[3]);
        for variant in [
            [&signature[..], &[0]].concat(),
            [&[0x30, 0x81], &signature[1..]].concat(),
            [&[0x30, len + 1, 2, r_len + 1, 0], &signature[4..]].concat(),
        ] {
            assert!(!verifier.verify(b"message", &variant));
            assert!(!verifier.remembers(b"message", &variant));
        }
    }
}
