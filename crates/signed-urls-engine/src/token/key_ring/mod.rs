//! A set of secrets and public keys, for formats whose tokens name their algorithm and perhaps their
//! key. The key ring selects the keys that may have signed a token, and verifies its signature.
//!
//! The format parses the token. It passes in the algorithm, the key id (`kid`), the signed bytes,
//! and the signature as an [`EncodedSignature`].

mod alg;
mod load;
mod material;

use arrayvec::ArrayVec;

pub use self::alg::Alg;
#[cfg(feature = "tools")]
pub use self::load::JWKS_FILE;
pub use self::load::KEY_OPTIONS;
use self::material::Material;
use super::claims::SignatureResult;
use super::keys::{Key, Keys};
use super::link::Fingerprint;
use super::view::View;
#[cfg(feature = "tools")]
use super::{
    signing::{SignResult, sign_error},
    signing_request::SigningRequest,
};
use crate::crypto::public_key::{MAX_COST, Scheme};
use crate::crypto::signature::Part::Text;
use crate::crypto::signature::{Hash, Signature, Signer};
use crate::wire::reason::{CheckResult, Reason, refusal};
use crate::wire::request::Request;

/// The maximum number of public keys with which one token is tried.
const MAX_PUBLIC_KEYS_TRIED: usize = 4;

const UNSUPPORTED_ALG: Reason =
    refusal!(BadSignature, "the token's alg is not one that the key takes");

/// The keys of one protection.
pub struct KeyRing {
    keys: Keys<Material>,
    /// The algorithms of the token's format, with the one to prefer for signing first.
    algs: &'static [Alg],
}

/// A signature as a token carries it, for example in base64. The key ring decodes it only after it
/// has found a key that supports the token's algorithm.
pub trait EncodedSignature<'a> {
    /// Decodes an HMAC, which must be a whole digest of `hash`.
    fn to_mac(&self, hash: Hash) -> CheckResult<Signature>;

    /// Decodes a public-key signature. Any buffer must come from the request's arena.
    fn to_bytes(&self, request: &'a dyn Request) -> CheckResult<&'a [u8]>;
}

impl KeyRing {
    /// Verifies `signature` over `message`, with each key that `kid` selects and that supports
    /// `alg`.
    ///
    /// Public-key operations are charged to the view's work budget. The caller must charge for
    /// hashing `message`, with [`charge_for_hashing`](super::budget::WorkBudget::about_to_hash).
    pub fn verify<'a>(
        &'a self,
        view: &View<'a>,
        alg: Alg,
        kid: Option<&[u8]>,
        message: &'a [u8],
        signature: impl EncodedSignature<'a>,
    ) -> SignatureResult<'a> {
        let keys = self.select_by_kid(view, kid)?;
        let (signer, fingerprint) = match alg {
            _ if !self.algs.contains(&alg) => return Err(UNSUPPORTED_ALG.into()),
            Alg::Hmac(hash) => {
                let mut macs =
                    keys.filter_map(|key| Some((key, key.material.mac(hash)?))).peekable();
                macs.peek().ok_or(UNSUPPORTED_ALG)?;
                let signature = signature.to_mac(hash)?;
                let signer = macs.find(|(_, mac)| mac.sign(&[Text(message)]) == signature);
                (signer.map(|(key, _)| key), Fingerprint::of(&signature))
            }
            Alg::Public(scheme) => {
                let signer = find_public_signer(view, keys, scheme, message, signature)?;
                (signer, Fingerprint::Signed(message))
            }
        };
        Ok(signer.ok_or(Reason::BadSignature)?.claims(fingerprint))
    }

    /// Chooses a key and an algorithm, and signs the message that `build_message` makes for that
    /// algorithm and the key's `kid`. Returns the message and its signature, which is not encoded.
    #[cfg(feature = "tools")]
    pub fn sign<M: AsRef<[u8]>>(
        &self,
        signing: &SigningRequest,
        build_message: impl Fn(Alg, Option<&str>) -> M,
    ) -> SignResult<(M, Vec<u8>)> {
        let (default_key, private_key) = (signing.key(&self.keys)?, signing.private_key());
        let sign_with = |key: &Key<Material>| {
            let alg = key.material.first_supported(self.algs)?;
            let message = build_message(alg, kid_of(key));
            let signature = match alg {
                Alg::Hmac(hash) => {
                    key.material.mac(hash)?.sign(&[Text(message.as_ref())]).as_bytes().into()
                }
                Alg::Public(scheme) => (private_key.as_ref().ok()?)
                    .sign_for(key.material.verifier(scheme)?, message.as_ref())?,
            };
            Some((message, signature))
        };
        // A private key selects its own public key, unless the signer has named a key.
        let mut public_keys =
            self.keys.of(signing.tenant).iter().filter(|key| key.material.is_public()).peekable();
        let selects_key =
            private_key.is_ok() && !signing.has_key_name() && public_keys.peek().is_some();
        match if selects_key { public_keys.find_map(sign_with) } else { sign_with(default_key) } {
            Some(signed) => Ok(signed),
            None => {
                private_key.and(sign_error("the private key does not belong to its public key"))
            }
        }
    }

    /// Returns the names of the keys that the policy or its JWK set has.
    #[cfg(feature = "tools")]
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.keys.in_policy().iter().filter_map(|key| key.name.as_deref())
    }

    /// Returns the keys that have this `kid`. If there are none, it returns the keys that have no
    /// `kid`. A token without a `kid` may have been signed by any key.
    fn select_by_kid<'a>(
        &'a self,
        view: &View<'a>,
        kid: Option<&[u8]>,
    ) -> CheckResult<impl Iterator<Item = &'a Key<Material>>> {
        let keys = self.keys.of(view.tenant).iter();
        let has_key_with = |kid| keys.clone().any(|key| kid_of(key).map(str::as_bytes) == kid);
        let wanted = match kid {
            None => None,
            Some(_) if has_key_with(kid) => Some(kid),
            Some(_) if has_key_with(None) => Some(None),
            Some(_) => {
                return Err(refusal!(UnknownKey, "the policy has no key of the token's kid"));
            }
        };
        Ok(keys.filter(move |key| wanted.is_none_or(|kid| kid_of(key).map(str::as_bytes) == kid)))
    }
}

fn kid_of(key: &Key<Material>) -> Option<&str> {
    key.material.kid.as_deref().or(key.name.as_deref())
}

/// Returns the public key among `keys` that verifies `signature`, if there is one. The signature
/// cache is searched for every key before any expensive verification starts.
fn find_public_signer<'a>(
    view: &View<'a>,
    keys: impl Iterator<Item = &'a Key<Material>>,
    scheme: Scheme,
    message: &[u8],
    signature: impl EncodedSignature<'a>,
) -> CheckResult<Option<&'a Key<Material>>> {
    let mut candidates = ArrayVec::<_, MAX_PUBLIC_KEYS_TRIED>::new();
    for candidate in keys.filter_map(|key| Some((key, key.material.verifier(scheme)?))) {
        let reason = refusal!(UnknownKey, "the token has no kid, and too many keys suit its alg");
        candidates.try_push(candidate).map_err(|_| reason)?;
    }
    candidates.first().ok_or(UNSUPPORTED_ALG)?;
    let signature = signature.to_bytes(view.request)?;
    let mut signer = candidates.iter().find(|(_, verifier)| verifier.is_cached(message, signature));
    if signer.is_none() {
        let cost: usize = candidates.iter().map(|(_, verifier)| verifier.cost).sum();
        view.budget.spend(cost.min(MAX_COST))?;
        signer = candidates.iter().find(|(_, verifier)| verifier.verify(message, signature));
    }
    Ok(signer.map(|&(key, _)| key))
}
