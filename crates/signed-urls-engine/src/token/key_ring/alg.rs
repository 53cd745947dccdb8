//! The signature algorithms that a key ring can verify, and their names in JOSE (RFC 7518).
//!
//! Policies and JWK sets use these names whatever the token's format is. A format that identifies
//! algorithms in another way, as COSE does with numbers, maps its identifiers to an [`Alg`].

use crate::crypto::public_key::Scheme;
use crate::crypto::signature::Hash;

/// A signature algorithm.
#[derive(Clone, Copy, PartialEq)]
pub enum Alg {
    Hmac(Hash),
    Public(Scheme),
}

impl Alg {
    /// The names of the algorithms in [`Self::ALL`], in the same order.
    pub const NAMES: [&str; 13] = [
        "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256",
        "ES384", "ES512", "EdDSA",
    ];
    /// Every algorithm that has a name.
    pub const ALL: [Self; 13] = [
        Self::Hmac(Hash::Sha256),
        Self::Hmac(Hash::Sha384),
        Self::Hmac(Hash::Sha512),
        Self::Public(Scheme::Pkcs1(Hash::Sha256)),
        Self::Public(Scheme::Pkcs1(Hash::Sha384)),
        Self::Public(Scheme::Pkcs1(Hash::Sha512)),
        Self::Public(Scheme::Pss(Hash::Sha256)),
        Self::Public(Scheme::Pss(Hash::Sha384)),
        Self::Public(Scheme::Pss(Hash::Sha512)),
        Self::Public(Scheme::P256),
        Self::Public(Scheme::P384),
        Self::Public(Scheme::P521),
        Self::Public(Scheme::Ed25519),
    ];

    /// Returns the algorithm that has exactly this name.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        // RFC 9864 gives EdDSA on the Ed25519 curve a name of its own.
        let name = if name == b"Ed25519" { b"EdDSA" } else { name };
        let mut named = Self::NAMES.iter().zip(Self::ALL);
        named.find_map(|(known, alg)| (known.as_bytes() == name).then_some(alg))
    }

    /// Returns the algorithm's name, or `None` if it is not in [`Self::ALL`].
    #[cfg(feature = "tools")]
    pub fn name(self) -> Option<&'static str> {
        Self::NAMES.into_iter().zip(Self::ALL).find_map(|(name, alg)| (alg == self).then_some(name))
    }
}
