//! Private keys, for signing links that a policy verifies with a public key.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, RsaEncoding, RsaKeyPair};
use serde::Deserialize;
use zeroize::Zeroizing;

use super::pem_blocks::{ESCAPED_LINE_BREAKS, key_blocks};
use super::public_key::{Scheme, Verifier};
use super::signature::Hash::{Sha256, Sha384, Sha512};

/// A private key that a signer supplies. A policy never contains one.
pub enum PrivateKey {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

#[derive(Deserialize)]
struct ServiceAccountFile {
    private_key: String,
}

impl PrivateKey {
    /// Parses the first supported private key in `text`, which may also be a Google service
    /// account's JSON key file. An error is a message for the user.
    pub fn from_pem(text: &[u8]) -> Result<Self, &'static str> {
        let file = serde_json::from_slice::<ServiceAccountFile>(text).ok();
        let from_file = file.map(|file| Zeroizing::new(file.private_key));
        let text = from_file.as_ref().map_or(text, |pem| pem.as_bytes());
        let key = key_blocks(text).flatten().find_map(|block| {
            let der = block.contents();
            let on_curve = |curve| EcdsaKeyPair::from_private_key_der(curve, der).map(Self::Ecdsa);
            (RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).map(Self::Rsa))
                .or_else(|_| on_curve(&aws::ECDSA_P256_SHA256_FIXED_SIGNING))
                .or_else(|_| on_curve(&aws::ECDSA_P384_SHA384_FIXED_SIGNING))
                .or_else(|_| on_curve(&aws::ECDSA_P521_SHA512_FIXED_SIGNING))
                .or_else(|_| Ed25519KeyPair::from_pkcs8(der).map(Self::Ed25519))
                .ok()
        });
        key.ok_or_else(|| {
            if key_blocks(text).any(|block| block.err() == Some(ESCAPED_LINE_BREAKS)) {
                return ESCAPED_LINE_BREAKS;
            }
            "not an RSA, P-256, P-384, P-521 or Ed25519 private key in PEM, without a passphrase"
        })
    }

    /// Signs `message` with the scheme of `verifier`. Returns `None` unless `verifier` accepts the
    /// signature, which it does only if it has the matching public key.
    pub fn sign_for(&self, verifier: &Verifier, message: &[u8]) -> Option<Vec<u8>> {
        self.sign(verifier.scheme, message).filter(|signature| verifier.verify(message, signature))
    }

    fn sign(&self, scheme: Scheme, message: &[u8]) -> Option<Vec<u8>> {
        let random = SystemRandom::new();
        let signature = match (self, scheme) {
            (Self::Rsa(key), _) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(rsa_encoding(scheme)?, &random, message, &mut signature).ok()?;
                return Some(signature);
            }
            (Self::Ecdsa(key), Scheme::P256Der(Sha256)) => {
                let key = key.with_algorithm(&aws::ECDSA_P256_SHA256_ASN1_SIGNING).ok()?;
                key.sign(&random, message)
            }
            (Self::Ecdsa(key), Scheme::P256 | Scheme::P384 | Scheme::P521) => {
                key.sign(&random, message)
            }
            (Self::Ed25519(key), Scheme::Ed25519) => key.try_sign(message),
            _ => return None,
        };
        Some(signature.ok()?.as_ref().to_vec())
    }
}

fn rsa_encoding(scheme: Scheme) -> Option<&'static dyn RsaEncoding> {
    Some(match scheme {
        Scheme::Pkcs1(Sha256) => &aws::RSA_PKCS1_SHA256,
        Scheme::Pkcs1(Sha384) => &aws::RSA_PKCS1_SHA384,
        Scheme::Pkcs1(Sha512) => &aws::RSA_PKCS1_SHA512,
        Scheme::Pss(Sha256) => &aws::RSA_PSS_SHA256,
        Scheme::Pss(Sha384) => &aws::RSA_PSS_SHA384,
        Scheme::Pss(Sha512) => &aws::RSA_PSS_SHA512,
        _ => return None,
    })
}
