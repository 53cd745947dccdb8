//! Verifies signatures with RSA, P-256, P-384, P-521 and Ed25519 public keys.
//!
//! The implementation is aws-lc-rs. Its symbols have their own prefix and are not exported, so they
//! cannot clash with the OpenSSL in nginx.

use aws_lc_rs::signature::{self as aws, ParsedPublicKey, VerificationAlgorithm};

use super::der::public_key_of_certificate;
use super::pem_blocks::key_blocks;
use super::signature::Hash::{self, Sha1, Sha256, Sha384, Sha512};
use super::signature_cache::KeySalt;

/// A signature scheme: its algorithm, its hash, and the encoding of its signatures.
#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    /// RSA with PKCS #1 v1.5 padding.
    Pkcs1(Hash),
    /// RSA with PSS padding.
    Pss(Hash),
    /// ECDSA on P-256, with the signature in DER, as OpenSSL writes it.
    P256Der(Hash),
    /// ECDSA on P-256 with SHA-256. The signature is `r` and `s`, each padded to a fixed length.
    P256,
    /// ECDSA on P-384 with SHA-384, and a fixed-length signature.
    P384,
    /// ECDSA on P-521 with SHA-512, and a fixed-length signature.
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

/// The maximum charge to a request's work budget for verifying one token, so that one token always
/// fits in the budget.
///
/// A P-521 verification is charged this amount. It takes five times as long as one with P-256, but
/// less time than the two P-384 verifications that the budget allows.
pub const MAX_COST: usize = 80_000;

/// A public key, with a verifier for each scheme that its type allows. A key of an unsupported type
/// or size has no verifiers.
pub struct PublicKey(Box<[Verifier]>);

/// A public key that is prepared for one signature scheme.
pub struct Verifier {
    pub scheme: Scheme,
    /// The charge to the work budget for one verification, in bytes hashed. For a request with many
    /// forged cookies, the budget allows four verifications with RSA-2048, one with P-521, and two
    /// with any other key.
    pub cost: usize,
    salt: KeySalt,
    key: ParsedPublicKey,
}

impl PublicKey {
    /// Parses the first public key in the PEM `text`. An error is a message for the user.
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

    /// Works like [`PublicKey::from_pem`], but takes the first certificate's key if `text` has only
    /// certificates. A certificate's period and signature are not checked.
    pub fn from_pem_or_certificate(text: &[u8]) -> Result<Self, &'static str> {
        let is_certificate = |block: &pem::Pem| block.tag() == "CERTIFICATE";
        let blocks = key_blocks(text).collect::<Result<Vec<_>, _>>().unwrap_or_default();
        match blocks.first().filter(|_| blocks.iter().all(is_certificate)) {
            Some(block) => Self::from_bytes(
                public_key_of_certificate(block.contents()).ok_or("is a damaged certificate")?,
            ),
            None => Self::from_pem(text),
        }
    }

    /// Parses a key in DER, or a raw curve point.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, &'static str> {
        let cost = match aws_lc_rs::rsa::PublicKey::from_der(bytes).map(|rsa| rsa.modulus_len()) {
            Ok(256) => 22_000,
            Ok(257..=512) | Err(_) => 40_000,
            Ok(_) => return Ok(Self([].into())),
        };
        let verifiers =
            SCHEMES.into_iter().enumerate().filter_map(|(number, (scheme, algorithm))| {
                let key = ParsedPublicKey::new(algorithm, bytes).ok()?;
                let cost = if scheme == Scheme::P521 { MAX_COST } else { cost };
                Some(KeySalt::new(number, bytes).map(|salt| Verifier { scheme, cost, salt, key }))
            });
        verifiers.collect::<Result<_, _>>().map(Self)
    }

    /// Returns true if the key's type and size are supported.
    pub fn is_usable(&self) -> bool {
        !self.0.is_empty()
    }

    /// Returns the verifier for `scheme`, or `None` if the key's type does not allow that scheme.
    pub fn verifier(&self, scheme: Scheme) -> Option<&Verifier> {
        self.0.iter().find(|verifier| verifier.scheme == scheme)
    }
}

impl Verifier {
    /// Returns true if [`Verifier::verify`] has accepted exactly this message and signature, and
    /// the result is still in the signature cache.
    pub fn is_cached(&self, message: &[u8], signature: &[u8]) -> bool {
        self.salt.cache_key(message, signature).is_cached()
    }

    /// Verifies a signature, and adds it to the signature cache if it is valid.
    ///
    /// Without the private key, a valid signature can be turned into at most one other: an ECDSA
    /// signature with `s` negated. One token therefore fills at most two cache entries.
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

    /// These checks are in one test because parallel tests would contend for the cache's lock, and
    /// a lookup that cannot take the lock is a miss.
    #[test]
    fn only_the_exact_signature_that_was_verified_is_cached() {
        let pair = EcdsaKeyPair::generate(&aws::ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        let load = || PublicKey::from_bytes(pair.public_key().as_ref()).unwrap();
        let sign = || pair.sign(&SystemRandom::new(), b"message").unwrap().as_ref().to_vec();
        let (key, signature, second) = (load(), sign(), sign());
        let verifier = key.verifier(Scheme::P256Der(Sha256)).unwrap();

        assert!(!verifier.is_cached(b"message", &signature));
        assert!(verifier.verify(b"message", &signature) && verifier.verify(b"message", &second));
        // Two viewers may have different signatures for the same message.
        assert!(verifier.is_cached(b"message", &signature));
        assert!(verifier.is_cached(b"message", &second));
        assert!(!key.verifier(Scheme::P256Der(Sha1)).unwrap().is_cached(b"message", &signature));
        // A new version of the policy loads the same key again.
        assert!(load().verifier(verifier.scheme).unwrap().is_cached(b"message", &signature));
        assert!(!verifier.verify(b"forged", &signature));
        assert!(!verifier.is_cached(b"forged", &signature));

        // If non-canonical DER were accepted, one signature would have unlimited encodings.
        let (len, r_len) = (signature[1], signature[3]);
        for variant in [
            [&signature[..], &[0]].concat(),
            [&[0x30, 0x81], &signature[1..]].concat(),
            [&[0x30, len + 1, 2, r_len + 1, 0], &signature[4..]].concat(),
        ] {
            assert!(!verifier.verify(b"message", &variant));
            assert!(!verifier.is_cached(b"message", &variant));
        }
    }
}
