//! The keys of service accounts, and the verification of an RSA signature with those of one account.

use std::sync::Arc;

use arrayvec::ArrayVec;

use crate::algorithms::prelude::*;
use crate::crypto::public_key::{PublicKey, Scheme, Verifier};
use crate::sigv4::{CLOUD_STORAGE, Secret};
use crate::token::key_directory::{FileKey, KEY_DIRECTORY, KeyNames};
use crate::token::keys::Key;
use crate::token::link::Fingerprint;
use crate::token::public_keys::{PUBLIC_KEY, PUBLIC_KEY_FILE};
use crate::token::secrets::{KEY_NAME, SECRET, SECRET_ENV, SECRET_FILE};

pub const KEYS: OptionSpec = OptionSpec::new(
    "keys",
    Kind::Keys(&[KEY_NAME.required(), PUBLIC_KEY, PUBLIC_KEY_FILE, SECRET, SECRET_FILE, SECRET_ENV]),
    "Write keys: [{name: the account's email, publicKeyFile: ...}], or an HMAC access id and its secret.",
)
.required_unless(&KEY_DIRECTORY);

/// A link does not say which of its account's keys has signed it, so each is tried. The work budget
/// allows this many verifications with RSA-2048, which is the size of the keys that Google makes.
const MAX_KEYS_PER_ACCOUNT: usize = 4;

/// The cost of those verifications. Larger keys reach it sooner.
const MAX_COST_PER_ACCOUNT: usize = 88_000;

const NOT_RSA: &str = "must be an RSA public key of 2048 to 4096 bits";

/// The other strings that a signer may have signed for the same request, the most likely first.
pub type OtherMessages<'a> = ArrayVec<&'a [u8], 6>;

/// The type of a key decides which signatures it verifies, whatever algorithm a link names.
pub enum Material {
    Rsa(Arc<PublicKey>),
    Hmac(Secret),
}

impl Material {
    fn from_secret(secret: &[u8]) -> Result<Self, &'static str> {
        // If a public key were used as an HMAC secret, anyone who has that key could sign links.
        if memchr::memmem::find(secret, b"-----BEGIN ").is_some() {
            return Err("has a key in PEM; give the account's certificate as publicKeyFile");
        }
        Ok(Self::Hmac(Secret::for_service(&CLOUD_STORAGE, secret)))
    }

    pub fn verifier(&self) -> Option<&Verifier> {
        let Self::Rsa(key) = self else { return None };
        key.verifier(Scheme::Pkcs1(Hash::Sha256))
    }

    pub fn secret(&self) -> Option<&Secret> {
        if let Self::Hmac(secret) = self { Some(secret) } else { None }
    }
}

pub fn read_keys(section: &Section) -> Option<Keys<Material>> {
    if section.has(&KEY_DIRECTORY) {
        section.one_of(&[&KEYS, &KEY_DIRECTORY])?;
        return section.key_directory(KeyNames::Accounts, (), |(), key| match key {
            FileKey::Secret(secret) => Material::from_secret(&secret),
            FileKey::Public(key) => check_key_type(&key).map(|()| Material::Rsa(key.into())),
        });
    }
    let keys = section.keys_named(&KEYS, KeyNames::Accounts, |key| {
        key.one_of(&[&PUBLIC_KEY, &PUBLIC_KEY_FILE, &SECRET, &SECRET_FILE, &SECRET_ENV])?;
        match key.has(&PUBLIC_KEY) || key.has(&PUBLIC_KEY_FILE) {
            true => key.public_key_or_certificate(check_key_type).map(Material::Rsa),
            false => key.secret(&Material::from_secret),
        }
    })?;
    let accounts = || keys.in_policy().iter().map(account_of);
    let count = |account| accounts().filter(|&other| other == account).count();
    if accounts().any(|account| count(account) > MAX_KEYS_PER_ACCOUNT) {
        return section
            .fail(&KEYS, format_args!("one name has at most {MAX_KEYS_PER_ACCOUNT} keys"));
    }
    let cost = |account| -> usize {
        let named = keys.in_policy().iter().filter(|key| account_of(key) == account);
        named.filter_map(|key| Some(key.material.verifier()?.cost)).sum()
    };
    if let Some(account) = accounts().find(|&account| cost(account) > MAX_COST_PER_ACCOUNT) {
        let cause = "has more keys than one request may try, so the last never verifies a link";
        section.warn(&KEYS, format_args!("{account} {cause}; a key above 2048 bits counts as two"));
    }
    Some(keys)
}

fn check_key_type(key: &PublicKey) -> Result<(), &'static str> {
    key.verifier(Scheme::Pkcs1(Hash::Sha256)).map(drop).ok_or(NOT_RSA)
}

/// Returns the email or access id by which links name `key`. A `~` and a label may follow it in the
/// key's name, because the files of a key directory need different names.
pub fn account_of(key: &Key<Material>) -> &str {
    key.name().split_once('~').map_or(key.name(), |(account, _)| account)
}

/// Returns the keys of `account` for which `select` returns a value, each with that value.
pub fn keys_of<'a, T>(
    view: &View<'a>,
    keys: &'a Keys<Material>,
    account: &[u8],
    select: fn(&'a Material) -> Option<T>,
) -> CheckResult<ArrayVec<(&'a Key<Material>, T), MAX_KEYS_PER_ACCOUNT>> {
    let named = keys.of(view.tenant).iter().filter(|key| account_of(key).as_bytes() == account);
    let selected = named.filter_map(|key| Some((key, select(&key.material)?)));
    let selected: ArrayVec<_, MAX_KEYS_PER_ACCOUNT> = selected.take(MAX_KEYS_PER_ACCOUNT).collect();
    if selected.is_empty() { Err(Reason::UnknownKey) } else { Ok(selected) }
}

/// Verifies that one of `keys` has signed `message` or one of `others`.
///
/// The signature cache is searched for every key and message before any is verified. A failure is
/// not cached, so each request for a valid link would otherwise repeat those that come before it.
pub fn verify_rsa<'a>(
    view: &View<'a>,
    keys: &[(&'a Key<Material>, &Verifier)],
    signature: &[u8],
    message: &'a [u8],
    others: impl FnOnce() -> OtherMessages<'a>,
) -> SignatureResult<'a> {
    let from_cache = |message: &'a [u8]| {
        let (key, _) = keys.iter().find(|(_, verifier)| verifier.is_cached(message, signature))?;
        Some(key.claims(Fingerprint::Signed(message)))
    };
    let verify = |message: &'a [u8]| -> SignatureResult<'a> {
        for (key, verifier) in keys {
            view.budget.spend(verifier.cost)?;
            if verifier.verify(message, signature) {
                return Ok(key.claims(Fingerprint::Signed(message)));
            }
        }
        Err(Reason::BadSignature.into())
    };
    if let Some(claims) = from_cache(message) {
        return Ok(claims);
    }
    let others = others();
    if let Some(claims) = others.iter().find_map(|other| from_cache(other)) {
        return Ok(claims);
    }
    verify(message).or_else(|refusal| {
        let guess = |other: &&'a [u8]| view.budget.with_guess_budget(|| verify(other)).ok();
        others.iter().find_map(guess).ok_or(refusal)
    })
}
