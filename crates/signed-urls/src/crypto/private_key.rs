//! The key of a signer whose links are checked with a public key.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, RsaKeyPair};

/// A signer's key. It signs over SHA-256.
pub enum PrivateKey {
    Rsa(RsaKeyPair),
    P256(EcdsaKeyPair),
}

impl PrivateKey {
    pub fn from_pem(text: &[u8]) -> Result<Self, &'static str> {
        // `openssl ecparam -genkey` writes the curve's name in a block before the key.
        let blocks = pem::parse_many(text).unwrap_or_default();
        let key = blocks.iter().map(pem::Pem::contents).find_map(|der| {
            let rsa = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
            let p256 = |_| {
                EcdsaKeyPair::from_private_key_der(&aws::ECDSA_P256_SHA256_ASN1_SIGNING, der)
                    .map(Self::P256)
            };
            rsa.map(Self::Rsa).or_else(p256).ok()
        });
        key.ok_or("not an RSA or P-256 private key in PEM, without a passphrase")
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, &'static str> {
        let random = SystemRandom::new();
        let signed = match self {
            Self::Rsa(key) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(&aws::RSA_PKCS1_SHA256, &random, message, &mut signature)
                    .map(|()| signature)
            }
            Self::P256(key) => {
                key.sign(&random, message).map(|signature| signature.as_ref().to_vec())
            }
        };
        signed.map_err(|_| "the private key could not sign")
    }
}
