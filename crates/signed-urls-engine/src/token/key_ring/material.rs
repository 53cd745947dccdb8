//! One key of a key ring, and the algorithms with which it may be used.

use std::sync::Arc;

use memchr::memmem;

use super::Alg;
use crate::crypto::public_key::{PublicKey, Scheme, Verifier};
use crate::crypto::signature::{Hash, Mac};

/// A secret or a public key, with the restrictions that the policy or a JWK set puts on it.
pub(super) struct Material {
    /// The key's `kid` in a JWK set. Tokens identify any other key by its name in the policy.
    pub kid: Option<Box<str>>,
    /// The only algorithm with which the key may be used, if it is restricted to one.
    pub only_alg: Option<Alg>,
    pub kind: KeyKind,
}

/// The type of a key. A secret verifies only an HMAC and a public key never does, whichever
/// algorithm a token names. This prevents algorithm confusion (RFC 8725, section 2.1).
pub(super) enum KeyKind {
    /// A secret, as an HMAC key for each supported hash.
    Secret([(Hash, Mac); 3]),
    Public(Arc<PublicKey>),
}

impl Material {
    pub fn is_public(&self) -> bool {
        matches!(self.kind, KeyKind::Public(_))
    }

    /// Returns true if the key may be used with `alg`.
    pub fn supports(&self, alg: Alg) -> bool {
        match alg {
            Alg::Hmac(hash) => self.mac(hash).is_some(),
            Alg::Public(scheme) => self.verifier(scheme).is_some(),
        }
    }

    /// Returns the first of `algs` with which the key may be used.
    pub fn first_supported(&self, algs: &[Alg]) -> Option<Alg> {
        algs.iter().copied().find(|&alg| self.supports(alg))
    }

    /// Returns the HMAC key for `hash`, if this is a secret that may be used with that hash.
    pub fn mac(&self, hash: Hash) -> Option<&Mac> {
        let KeyKind::Secret(macs) = self.kind_if_allowed(Alg::Hmac(hash))? else { return None };
        macs.iter().find_map(|(mac_hash, mac)| (*mac_hash == hash).then_some(mac))
    }

    /// Returns the verifier for `scheme`, if this is a public key that may be used with that scheme.
    pub fn verifier(&self, scheme: Scheme) -> Option<&Verifier> {
        let KeyKind::Public(key) = self.kind_if_allowed(Alg::Public(scheme))? else { return None };
        key.verifier(scheme)
    }

    fn kind_if_allowed(&self, alg: Alg) -> Option<&KeyKind> {
        self.only_alg.is_none_or(|only_alg| only_alg == alg).then_some(&self.kind)
    }
}

impl KeyKind {
    /// Prepares a secret for use. An error is a message for the user.
    pub fn from_secret(secret: &[u8]) -> Result<Self, &'static str> {
        // If a public key were used as an HMAC secret, anyone who has that key could sign tokens.
        let contains = |text: &str| memmem::find(secret, text.as_bytes()).is_some();
        if contains("-----BEGIN ") || contains(r#""kty""#) {
            return Err("is a key in PEM or a JWK; give a public key as publicKeyFile or jwksFile");
        }
        let mac = |hash| Mac::new(hash, secret).map(|mac| (hash, mac));
        Ok(Self::Secret([mac(Hash::Sha256)?, mac(Hash::Sha384)?, mac(Hash::Sha512)?]))
    }
}
