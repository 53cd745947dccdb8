//! Reads a key ring from a policy: one key, a list under `keys`, or a JWK set.

use std::rc::Rc;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::material::{KeyKind, Material};
use super::{Alg, KeyRing, MAX_PUBLIC_KEYS_TRIED};
use crate::crypto::jwk::JwkSet;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::document::text;
use crate::document::weak_secret::Weakness;
use crate::token::key_directory::{FileKey, KEY_DIRECTORY, KeyNames};
use crate::token::keys::{Key, Keys};
use crate::token::public_keys::{PUBLIC_KEY, PUBLIC_KEY_FILE};
use crate::token::secrets::{KEY_NAME, SECRET, SECRET_ENV, SECRET_FILE, SecretEncoding};

/// The options that give a key ring its keys. A protection must have exactly one of them.
pub const KEY_OPTIONS: &[OptionSpec] =
    &[SECRET, SECRET_FILE, SECRET_ENV, PUBLIC_KEY, PUBLIC_KEY_FILE, JWKS_FILE, KEYS, KEY_DIRECTORY];
pub const JWKS_FILE: OptionSpec =
    OptionSpec::new("jwksFile", Kind::Text, "A file that holds a JWK set, relative to the policy.");
const KEYS: OptionSpec = OptionSpec::new(
    "keys",
    Kind::Keys(&[KEY_NAME, SECRET, SECRET_FILE, SECRET_ENV, PUBLIC_KEY, PUBLIC_KEY_FILE]),
    "Several keys, for rotation. A name is the key's kid. The first signs.",
);

/// A shorter secret gets a warning. RFC 7518 requires this many bytes for HMAC with SHA-256.
const MIN_SECRET_LEN: usize = 32;
/// The characters that are percent-encoded when a `kid` becomes a key's name, because that name
/// appears in headers, logs and metric labels.
const ESCAPED_IN_NAMES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'\\').add(b'%');

const UNUSABLE_PUBLIC_KEY: &str =
    "must be an RSA public key of 2048 to 4096 bits, or a P-256, P-384, P-521 or Ed25519 one";

/// The options that decide how each key of a key ring is read.
#[derive(PartialEq)]
struct KeySettings {
    encoding: SecretEncoding,
    algs: &'static [Alg],
    only_alg: Option<Alg>,
}

impl KeyRing {
    /// Reads the keys under [`KEY_OPTIONS`], and reports any errors to `section`.
    ///
    /// `algs` lists the algorithms of the token's format, with the one to prefer for signing first.
    /// `only_alg` is the one among them that the policy allows, if it allows only one.
    pub fn read(section: &Section, algs: &'static [Alg], only_alg: Option<Alg>) -> Option<Self> {
        Self::read_keys(section, algs, only_alg, false)
    }

    /// Works like [`KeyRing::read`], and also takes the secrets in a JWK set. Other formats skip
    /// them, because their sets are usually published.
    pub fn read_with_jwk_secrets(
        section: &Section,
        algs: &'static [Alg],
        only_alg: Option<Alg>,
    ) -> Option<Self> {
        Self::read_keys(section, algs, only_alg, true)
    }

    fn read_keys(
        section: &Section,
        algs: &'static [Alg],
        only_alg: Option<Alg>,
        takes_jwk_secrets: bool,
    ) -> Option<Self> {
        let settings = KeySettings { encoding: section.secret_encoding(), algs, only_alg };
        let read = |key: &Section| read_key(key, &settings);
        let option = section.one_of(&KEY_OPTIONS.iter().collect::<Vec<_>>())?;
        let keys = match option.name {
            name if name == KEYS.name => section.keys(&KEYS, read)?,
            name if name == JWKS_FILE.name => {
                read_jwk_set(section, algs, only_alg, takes_jwk_secrets)?
            }
            name if name == KEY_DIRECTORY.name => section.key_directory_with_review(
                KeyNames::Optional,
                settings,
                review_file,
                prepare_file,
            )?,
            _ => Keys::listed([Key { name: None, material: read(section)? }]),
        };
        if has_too_many_of_one_name(&keys, algs) {
            let cause = format!(
                "more than {MAX_PUBLIC_KEYS_TRIED} public keys of one type have no name or kid, or \
                 the same one"
            );
            return section.fail(option, cause);
        }
        Some(Self { keys, algs })
    }
}

/// Returns true if a token that names its key could still match more public keys than are tried. A
/// token is tried only with the keys that support its algorithm, so only those count together.
fn has_too_many_of_one_name(keys: &Keys<Material>, algs: &[Alg]) -> bool {
    let public_keys = || keys.in_policy().iter().filter(|key| key.material.is_public());
    public_keys().any(|key| {
        let same_name = || public_keys().filter(|other| other.name == key.name);
        let count_for = |alg| same_name().filter(|other| other.material.supports(alg)).count();
        same_name().count() > MAX_PUBLIC_KEYS_TRIED
            && algs.iter().any(|&alg| count_for(alg) > MAX_PUBLIC_KEYS_TRIED)
    })
}

/// Reads the one secret or public key that `key` gives.
fn read_key(key: &Section, settings: &KeySettings) -> Option<Material> {
    let option =
        key.one_of(&[&SECRET, &SECRET_FILE, &SECRET_ENV, &PUBLIC_KEY, &PUBLIC_KEY_FILE])?;
    let kind = if key.has(&PUBLIC_KEY) || key.has(&PUBLIC_KEY_FILE) {
        KeyKind::Public(
            key.public_key(|public| public.is_usable().then_some(()).ok_or(UNUSABLE_PUBLIC_KEY))?,
        )
    } else {
        key.secret(&|secret: &[u8]| {
            let has_other_warning = Weakness::of(secret).is_some();
            let secret = settings.encoding.decode(secret)?;
            if secret.len() < MIN_SECRET_LEN && !has_other_warning {
                let cause = "one token lets anyone search for it; signed-urls keygen makes one";
                key.warn(
                    option,
                    format_args!("the secret is under {MIN_SECRET_LEN} bytes, and {cause}"),
                );
            }
            KeyKind::from_secret(&secret)
        })?
    };
    settings
        .material(kind)
        .or_else(|| key.fail(option, "this type of key cannot check the policy's alg"))
}

/// Warns of a secret in a key directory that is shorter than [`MIN_SECRET_LEN`].
fn review_file(settings: &KeySettings, key: &FileKey) -> Option<&'static str> {
    let secret = settings.encoding.decode(key.secret().ok()?).ok()?;
    (secret.len() < MIN_SECRET_LEN).then_some(
        "the secret has fewer than 32 bytes, and one token lets anyone search for it; \
        signed-urls keygen makes one",
    )
}

/// Prepares the secret or public key in a file of a key directory.
fn prepare_file(settings: &KeySettings, key: FileKey) -> Result<Material, &'static str> {
    let kind = match key {
        FileKey::Secret(secret) => KeyKind::from_secret(&settings.encoding.decode(&secret)?)?,
        FileKey::Public(key) if key.is_usable() => KeyKind::Public(key.into()),
        FileKey::Public(_) => return Err(UNUSABLE_PUBLIC_KEY),
    };
    settings.material(kind).ok_or("is of a type that cannot check the policy's alg")
}

impl KeySettings {
    /// Returns `None` if a key of this kind can verify none of the allowed algorithms.
    fn material(&self, kind: KeyKind) -> Option<Material> {
        let material = Material { kid: None, only_alg: self.only_alg, kind };
        material.first_supported(self.algs).map(|_| material)
    }
}

/// Reads the keys of `jwksFile`. A key is skipped unless it supports an algorithm that the format,
/// the policy and the key's own `alg` all allow.
fn read_jwk_set(
    section: &Section,
    algs: &[Alg],
    only_alg: Option<Alg>,
    takes_secrets: bool,
) -> Option<Keys<Material>> {
    let file_name = section.text(&JWKS_FILE)?;
    let set = section.loader.cached(file_name, || {
        let bytes = section.loader.file(file_name)?;
        let json = text::decode(&bytes).map_err(|_| "is not JSON in UTF-8")?;
        JwkSet::parse(&json).map(Rc::new)
    });
    let set = set.map_err(|cause| section.report_error(&JWKS_FILE, cause)).ok()?;
    for index in &set.unusable_indexes {
        let cause = "it is broken, or RSA of other than 2048 to 4096 bits";
        section.warn(&JWKS_FILE, format_args!("keys[{index}] is passed over: {cause}"));
    }
    let public_keys =
        set.keys.iter().map(|jwk| (&jwk.kid, &jwk.alg, KeyKind::Public(jwk.key.clone())));
    let secrets = set.secrets.iter().filter(|_| takes_secrets).filter_map(|(index, jwk)| {
        Some((&jwk.kid, &jwk.alg, read_jwk_secret(section, *index, &jwk.key)?))
    });
    let keys = public_keys.chain(secrets).filter_map(|(kid, alg, kind)| {
        let is_allowed = |&alg: &Alg| only_alg.is_none_or(|only_alg| only_alg == alg);
        let only_alg = match alg {
            Some(name) => Some(Alg::from_name(name.as_bytes()).filter(is_allowed)?),
            None => only_alg,
        };
        let material = Material { kid: kid.clone(), only_alg, kind };
        let to_name = |kid| utf8_percent_encode(kid, ESCAPED_IN_NAMES).to_string().into();
        let is_usable = material.first_supported(algs).is_some();
        is_usable.then(|| Key { name: kid.as_deref().map(to_name), material })
    });
    let keys: Box<[_]> = keys.collect();
    if keys.is_empty() {
        let wanted = match only_alg {
            Some(_) => "the policy's alg",
            None if takes_secrets => "HS, RS, PS, ES or EdDSA",
            None if algs == Alg::ALL => "RS, PS, ES or EdDSA",
            None => "this format's signatures",
        };
        return section.fail(&JWKS_FILE, format_args!("has no key that can check {wanted}"));
    }
    Some(Keys::listed(keys))
}

/// Prepares the secret that is at `index` in a JWK set, or warns that it cannot be used.
fn read_jwk_secret(section: &Section, index: usize, secret: &[u8]) -> Option<KeyKind> {
    let kind = KeyKind::from_secret(secret).ok().filter(|_| !secret.is_empty());
    if kind.is_none() {
        section.warn(
            &JWKS_FILE,
            format_args!("keys[{index}] is passed over: its k is not a secret in base64"),
        );
    } else if secret.len() < MIN_SECRET_LEN {
        let cause = "one token lets anyone search for it";
        section.warn(
            &JWKS_FILE,
            format_args!("keys[{index}] is under {MIN_SECRET_LEN} bytes, and {cause}"),
        );
    }
    kind
}
