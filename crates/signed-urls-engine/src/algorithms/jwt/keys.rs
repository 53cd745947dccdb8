//! A protection's secrets and public keys, and which of them may have signed a token.

use std::rc::Rc;
use std::sync::Arc;

use arrayvec::ArrayVec;
use memchr::memmem;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::algorithms::prelude::*;
use crate::crypto::jwk::JwkSet;
use crate::crypto::public_key::{MAX_COST, PublicKey, Scheme, Verifier};
use crate::document::text;
use crate::document::weak_secret::Weakness;
use crate::token::keys::Key;
use crate::token::link::Fingerprint;
use crate::token::public_keys::{PUBLIC_KEY, PUBLIC_KEY_FILE};
use crate::token::secrets::{Decode, KEY_NAME, SECRET, SECRET_ENV, SECRET_FILE};
use crate::token::signing::cannot;
use crate::wire::base64;

pub const KEY_OPTIONS: &[OptionSpec] =
    &[SECRET, SECRET_FILE, SECRET_ENV, PUBLIC_KEY, PUBLIC_KEY_FILE, JWKS_FILE, KEYS];
pub const ALG: OptionSpec = OptionSpec::new(
    "alg",
    Kind::Choice(&NAMES),
    "The only algorithm that passes. Default: any that suits the key.",
);
const JWKS_FILE: OptionSpec =
    OptionSpec::new("jwksFile", Kind::Text, "A file that holds a JWK set, relative to the policy.");
const KEYS: OptionSpec = OptionSpec::new(
    "keys",
    Kind::Keys(&[KEY_NAME, SECRET, SECRET_FILE, SECRET_ENV, PUBLIC_KEY, PUBLIC_KEY_FILE]),
    "Several keys, for rotation. A name is the key's kid. The first signs.",
);

const NAMES: [&str; 13] = [
    "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256",
    "ES384", "ES512", "EdDSA",
];
/// In the order of [`NAMES`].
const ALGS: [Alg; 13] = [
    Alg::Hmac(Hash::Sha256),
    Alg::Hmac(Hash::Sha384),
    Alg::Hmac(Hash::Sha512),
    Alg::Public(Scheme::Pkcs1(Hash::Sha256)),
    Alg::Public(Scheme::Pkcs1(Hash::Sha384)),
    Alg::Public(Scheme::Pkcs1(Hash::Sha512)),
    Alg::Public(Scheme::Pss(Hash::Sha256)),
    Alg::Public(Scheme::Pss(Hash::Sha384)),
    Alg::Public(Scheme::Pss(Hash::Sha512)),
    Alg::Public(Scheme::P256),
    Alg::Public(Scheme::P384),
    Alg::Public(Scheme::P521),
    Alg::Public(Scheme::Ed25519),
];

/// How many public keys one token is tried with.
const MAX_TRIED: usize = 4;
/// RFC 7518's least for HS256.
const MIN_SECRET_LEN: usize = 32;
/// What a `kid` may not bring into a header, a log or a label.
const UNSAFE_IN_NAMES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'\\').add(b'%');

const OTHER_ALG: Reason = refusal!(BadSignature, "the token's alg is not one that the key takes");

#[derive(Clone, Copy, PartialEq)]
pub enum Alg {
    Hmac(Hash),
    Public(Scheme),
}

pub struct KeyRing(Keys<Material>);

struct Material {
    /// A JWK's. Other keys go by their name.
    kid: Option<Box<str>>,
    pinned: Option<Alg>,
    means: Means,
}

/// A secret checks only an HMAC, and a public key never does, whatever a token says.
enum Means {
    Secret([(Hash, Mac); 3]),
    Public(Arc<PublicKey>),
}

impl Alg {
    pub fn named(name: &[u8]) -> Option<Self> {
        // RFC 9864's name for it.
        let name = if name == b"Ed25519" { b"EdDSA" } else { name };
        NAMES.iter().zip(ALGS).find_map(|(known, alg)| (known.as_bytes() == name).then_some(alg))
    }
}

impl KeyRing {
    pub fn read(section: &Section) -> Option<Self> {
        let pinned = section.choice(&ALG).and_then(|name| Alg::named(name.as_bytes()));
        let decode = section.secret_encoding();
        let read = |key: &Section| Material::read(key, decode, pinned);
        let option = section.one_of(&KEY_OPTIONS.iter().collect::<Vec<_>>())?;
        let keys = match option.name {
            name if name == KEYS.name => section.keys(&KEYS, read)?,
            name if name == JWKS_FILE.name => read_set(section, pinned)?,
            _ => Keys([Key { name: None, material: read(section)? }].into()),
        };

        let public = || keys.0.iter().filter(|key| matches!(key.material.means, Means::Public(_)));
        // A token is tried only with the keys that suit its alg, so only those count together.
        let is_ambiguous = |key: &Key<Material>| {
            let namesakes = || public().filter(|other| other.name == key.name);
            let suiting = |alg| namesakes().filter(|other| other.material.takes(alg)).count();
            namesakes().count() > MAX_TRIED && ALGS.into_iter().any(|alg| suiting(alg) > MAX_TRIED)
        };
        if public().any(is_ambiguous) {
            let cause = format!(
                "more than {MAX_TRIED} public keys of one type have no name or kid, or the same one"
            );
            return section.fail(option, cause);
        }
        Some(Self(keys))
    }

    /// Checks `signature`, which is still in base64.
    pub fn verify<'a>(
        &'a self,
        view: &View<'a>,
        alg: Alg,
        kid: Option<&[u8]>,
        signed: &'a [u8],
        signature: &'a [u8],
    ) -> SignatureResult<'a> {
        let keys = self.meant_by(kid)?;
        let (signer, fingerprint) = match alg {
            Alg::Hmac(hash) => {
                let mut macs =
                    keys.filter_map(|key| Some((key, key.material.mac(hash)?))).peekable();
                macs.peek().ok_or(OTHER_ALG)?;
                let signature = Signature::from_base64(signature, hash)?;
                let signer = macs.find(|(_, mac)| mac.sign(&[Text(signed)]) == signature);
                (signer.map(|(key, _)| key), Fingerprint::of(&signature))
            }
            Alg::Public(scheme) => {
                (public_signer(view, keys, scheme, signed, signature)?, Fingerprint::Signed(signed))
            }
        };
        Ok(signer.ok_or(Reason::BadSignature)?.claims(fingerprint))
    }

    /// Signs what `message` makes of a key's `alg` and `kid`, and gives that with its signature.
    pub fn sign(
        &self,
        order: &SigningRequest,
        message: impl Fn(&str, Option<&str>) -> String,
    ) -> SignResult<(String, Vec<u8>)> {
        let (first, private) = (order.key(&self.0)?, order.private_key());
        let with = |key: &Key<Material>| {
            let (name, alg) = NAMES.into_iter().zip(ALGS).find(|it| key.material.takes(it.1))?;
            let signed = message(name, kid_of(key));
            let signature = match alg {
                Alg::Hmac(hash) => {
                    key.material.mac(hash)?.sign(&[Text(signed.as_bytes())]).as_bytes().into()
                }
                Alg::Public(scheme) => (private.as_ref().ok()?)
                    .sign_for(key.material.verifier(scheme)?, signed.as_bytes())?,
            };
            Some((signed, signature))
        };
        // A private key picks its public half, unless a key was asked for by name.
        let is_public = |key: &&Key<Material>| matches!(key.material.means, Means::Public(_));
        let mut public = self.0.0.iter().filter(is_public).peekable();
        let picks = private.is_ok() && !order.key_is_chosen() && public.peek().is_some();
        match if picks { public.find_map(with) } else { with(first) } {
            Some(signed) => Ok(signed),
            None => private.and(cannot("the private key does not belong to its public key")),
        }
    }

    /// The keys of this `kid`, or else those that have none. A token without one may mean any.
    fn meant_by(&self, kid: Option<&[u8]>) -> CheckResult<impl Iterator<Item = &Key<Material>>> {
        let keys = self.0.0.iter();
        let is_there = |kid| keys.clone().any(|key| kid_of(key).map(str::as_bytes) == kid);
        let wanted = match kid {
            None => None,
            Some(_) if is_there(kid) => Some(kid),
            Some(_) if is_there(None) => Some(None),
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

/// Which of `keys` made `signature`. The memory is asked for each before any is put to work.
fn public_signer<'a>(
    view: &View<'a>,
    keys: impl Iterator<Item = &'a Key<Material>>,
    scheme: Scheme,
    signed: &[u8],
    signature: &'a [u8],
) -> CheckResult<Option<&'a Key<Material>>> {
    let mut tried = ArrayVec::<_, MAX_TRIED>::new();
    for pair in keys.filter_map(|key| Some((key, key.material.verifier(scheme)?))) {
        let reason = refusal!(UnknownKey, "the token has no kid, and too many keys suit its alg");
        tried.try_push(pair).map_err(|_| reason)?;
    }
    tried.first().ok_or(OTHER_ALG)?;
    let signature =
        base64::decode(view.request, signature).ok_or(malformed!("the signature is not base64"))?;
    let mut signer = tried.iter().find(|(_, verifier)| verifier.remembers(signed, signature));
    if signer.is_none() {
        let cost: usize = tried.iter().map(|(_, verifier)| verifier.cost).sum();
        view.budget.spend(cost.min(MAX_COST))?;
        signer = tried.iter().find(|(_, verifier)| verifier.verify(signed, signature));
    }
    Ok(signer.map(|&(key, _)| key))
}

impl Material {
    fn read(key: &Section, decode: Decode, pinned: Option<Alg>) -> Option<Self> {
        let option =
            key.one_of(&[&SECRET, &SECRET_FILE, &SECRET_ENV, &PUBLIC_KEY, &PUBLIC_KEY_FILE])?;
        let means = if key.has(&PUBLIC_KEY) || key.has(&PUBLIC_KEY_FILE) {
            let cause = "must be an RSA public key of 2048 to 4096 bits, or a P-256, P-384, P-521 or Ed25519 one";
            Means::Public(key.public_key(|public| public.is_usable().then_some(()).ok_or(cause))?)
        } else {
            key.secret(&|secret: &[u8]| {
                let has_warning = Weakness::of(secret).is_some();
                let secret = decode(secret)?;
                if secret.len() < MIN_SECRET_LEN && !has_warning {
                    let cause = "one token lets anyone search for it; signed-urls keygen makes one";
                    key.warn(
                        option,
                        format_args!("the secret is under {MIN_SECRET_LEN} bytes, and {cause}"),
                    );
                }
                Means::of_secret(&secret)
            })?
        };
        let material = Self { kid: None, pinned, means };
        if !material.is_of_use() {
            return key.fail(option, "this type of key cannot check the policy's alg");
        }
        Some(material)
    }

    fn is_of_use(&self) -> bool {
        ALGS.into_iter().any(|alg| self.takes(alg))
    }

    fn takes(&self, alg: Alg) -> bool {
        match alg {
            Alg::Hmac(hash) => self.mac(hash).is_some(),
            Alg::Public(scheme) => self.verifier(scheme).is_some(),
        }
    }

    fn means_for(&self, alg: Alg) -> Option<&Means> {
        self.pinned.is_none_or(|pinned| pinned == alg).then_some(&self.means)
    }

    fn mac(&self, hash: Hash) -> Option<&Mac> {
        let Means::Secret(macs) = self.means_for(Alg::Hmac(hash))? else { return None };
        macs.iter().find_map(|(of, mac)| (*of == hash).then_some(mac))
    }

    fn verifier(&self, scheme: Scheme) -> Option<&Verifier> {
        let Means::Public(key) = self.means_for(Alg::Public(scheme))? else { return None };
        key.with(scheme)
    }
}

impl Means {
    fn of_secret(secret: &[u8]) -> Result<Self, &'static str> {
        // As a secret, a public key would let all who have it sign.
        if ["-----BEGIN ", r#""kty""#]
            .iter()
            .any(|it| memmem::find(secret, it.as_bytes()).is_some())
        {
            return Err("is a key in PEM or a JWK; give a public key as publicKeyFile or jwksFile");
        }
        let mac = |hash| Mac::new(hash, secret).map(|mac| (hash, mac));
        Ok(Self::Secret([mac(Hash::Sha256)?, mac(Hash::Sha384)?, mac(Hash::Sha512)?]))
    }
}

/// The keys of `jwksFile` that can check a token, under the policy's `alg` and their own.
fn read_set(section: &Section, pinned: Option<Alg>) -> Option<Keys<Material>> {
    let name = section.text(&JWKS_FILE)?;
    let set = section.loader.cached(name, || {
        let json = text::decode(&section.loader.file(name)?).map_err(|_| "is not JSON in UTF-8")?;
        JwkSet::parse(&json).map(Rc::new)
    });
    let set = set.map_err(|cause| section.error(&JWKS_FILE, cause)).ok()?;
    for position in &set.faulty {
        let cause = "it is broken, or RSA of other than 2048 to 4096 bits";
        section.warn(&JWKS_FILE, format_args!("keys[{position}] is passed over: {cause}"));
    }
    let keys = set.keys.iter().filter_map(|jwk| {
        let pinned = match jwk.alg.as_deref().map(|own| Alg::named(own.as_bytes())) {
            Some(own) => Some(own.filter(|&own| pinned.is_none_or(|pinned| pinned == own))?),
            None => pinned,
        };
        let material =
            Material { kid: jwk.kid.clone(), pinned, means: Means::Public(jwk.key.clone()) };
        let name = |kid| utf8_percent_encode(kid, UNSAFE_IN_NAMES).to_string().into();
        material.is_of_use().then(|| Key { name: jwk.kid.as_deref().map(name), material })
    });
    let keys: Box<[_]> = keys.collect();
    if keys.is_empty() {
        let wanted = if pinned.is_some() { "the policy's alg" } else { "RS, PS, ES or EdDSA" };
        return section.fail(&JWKS_FILE, format_args!("has no key that can check {wanted}"));
    }
    Some(Keys(keys))
}
