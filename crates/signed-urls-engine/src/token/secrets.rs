//! Reads secrets from a policy's `secret`, `secretFile`, `secretEnv` and `keys` options.

use std::path::PathBuf;

use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::crypto::signature::SecretBytes;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::document::weak_secret::{Weakness, is_file_in_policy_directory};
use crate::document::{environment, text};
use crate::token::key_directory::{KEY_DIRECTORY, KeyNames, Settings};
use crate::token::keys::{Key, Keys};
use crate::wire::base64;

pub(super) const MAX_KEYS: usize = 16;
pub(super) const MAX_SECRET_LEN: usize = 4096;

pub const SECRET: OptionSpec = OptionSpec::new("secret", Kind::Secret, "The key, as typed.");
pub const SECRET_FILE: OptionSpec =
    OptionSpec::new("secretFile", Kind::Text, "A file that holds the key, relative to the policy.");
/// This option has `Kind::Secret`, so that messages never show its value. A user may paste the key
/// itself here by mistake.
pub const SECRET_ENV: OptionSpec = OptionSpec::new(
    "secretEnv",
    Kind::Secret,
    "The name of an environment variable that holds the key.",
);
pub const KEY_NAME: OptionSpec =
    OptionSpec::new("name", Kind::Text, "The name by which tokens and logs know the key.");
pub const KEYS: OptionSpec = OptionSpec::new(
    "keys",
    Kind::Keys(&[KEY_NAME, SECRET, SECRET_FILE, SECRET_ENV]),
    "Several keys, for rotation. The first signs.",
);
/// The `keys` option of algorithms whose tokens name their key, so that every key needs a name.
pub const NAMED_KEYS: OptionSpec = OptionSpec::new(
    "keys",
    Kind::Keys(&[KEY_NAME.required(), SECRET, SECRET_FILE, SECRET_ENV]),
    "Tokens name their key, so write keys: [{name: ..., secret: ...}].",
)
.required_unless(&KEY_DIRECTORY);

pub const SECRET_ENCODING: OptionSpec = OptionSpec::new(
    "secretEncoding",
    Kind::Choice(&["text", "hex", "base64"]),
    "How the key's bytes are written. Default: text.",
);

/// How a key's bytes are written in its secret.
#[derive(Clone, Copy, PartialEq)]
pub enum SecretEncoding {
    Text,
    Hex,
    Base64,
}

impl SecretEncoding {
    /// Returns the key's bytes. An error says how the secret must be written.
    pub fn decode(self, secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str> {
        match self {
            Self::Text => Ok(Zeroizing::new(secret.into())),
            Self::Hex => decode_hex_key(secret),
            Self::Base64 => base64::decode_key(secret),
        }
    }
}

/// Decodes a secret that the policy gives in hex.
pub fn decode_hex_key(secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let key = const_hex::decode(secret).ok().map(Zeroizing::new);
    key.filter(|key| !key.is_empty()).ok_or("must be the key's bytes in hex")
}

/// A function that converts a secret into the form in which an algorithm uses it. An error
/// completes a message that starts with "the secret".
pub trait Prepare<M>: Fn(&[u8]) -> Result<M, &'static str> {}
impl<M, F: Fn(&[u8]) -> Result<M, &'static str>> Prepare<M> for F {}

impl Section<'_> {
    /// Reads the key under `secret`, `secretFile` or `secretEnv`, the list under `keys`, or each
    /// tenant's keys under `keyDirectory`. `prepare` must capture nothing.
    pub fn secrets<M: Send + Sync + 'static>(
        &self,
        prepare: impl Prepare<M> + Send + Sync + 'static,
    ) -> Option<Keys<M>> {
        self.secrets_with((), move |(), secret| prepare(secret))
    }

    /// Works like [`Section::secrets`], for keys whose form depends on other options. `prepare` gets
    /// those as `settings`.
    pub fn secrets_with<S: Settings, M: Send + Sync + 'static>(
        &self,
        settings: S,
        prepare: impl Fn(&S, &[u8]) -> Result<M, &'static str> + Send + Sync + 'static,
    ) -> Option<Keys<M>> {
        let option = match self.has(&KEY_DIRECTORY) {
            true => self.one_of(&[&SECRET, &SECRET_FILE, &SECRET_ENV, &KEYS, &KEY_DIRECTORY])?,
            false => self.one_of(&[&SECRET, &SECRET_FILE, &SECRET_ENV, &KEYS])?,
        };
        let read = |key: &Self| key.secret(&|secret: &[u8]| prepare(&settings, secret));
        match option.name {
            name if name == KEYS.name => self.keys(&KEYS, read),
            name if name == KEY_DIRECTORY.name => {
                self.key_directory(KeyNames::Optional, settings, move |settings, key| {
                    prepare(settings, key.secret()?)
                })
            }
            _ => Some(Keys::listed([Key { name: None, material: read(self)? }])),
        }
    }

    /// Reads the option [`SECRET_ENCODING`].
    pub fn secret_encoding(&self) -> SecretEncoding {
        match self.choice(&SECRET_ENCODING) {
            Some("hex") => SecretEncoding::Hex,
            Some("base64") => SecretEncoding::Base64,
            _ => SecretEncoding::Text,
        }
    }

    /// Reads the list of keys under [`NAMED_KEYS`], or each tenant's named keys under
    /// `keyDirectory`. `prepare` must capture nothing.
    pub fn named_secrets<M: Send + Sync + 'static, F: Prepare<M> + Send + Sync + 'static>(
        &self,
        prepare: F,
    ) -> Option<Keys<M>> {
        if !self.has(&KEY_DIRECTORY) {
            return self.keys(&NAMED_KEYS, |key| key.secret(&prepare));
        }
        self.one_of(&[&NAMED_KEYS, &KEY_DIRECTORY])?;
        self.key_directory(KeyNames::Required, (), move |(), key| prepare(key.secret()?))
    }

    /// Reads the list of keys under `option`, and checks their names. `read` reads the key from
    /// each item's mapping.
    pub fn keys<M>(
        &self,
        option: &OptionSpec,
        read: impl Fn(&Self) -> Option<M>,
    ) -> Option<Keys<M>> {
        self.keys_named(option, KeyNames::Optional, read)
    }

    /// Works like [`Section::keys`], with the rules of `names` for the keys' names.
    pub fn keys_named<M>(
        &self,
        option: &OptionSpec,
        names: KeyNames,
        read: impl Fn(&Self) -> Option<M>,
    ) -> Option<Keys<M>> {
        let Kind::Keys(options) = option.kind else { return None };
        let items = self.items(option)?;
        if !(1..=MAX_KEYS).contains(&items.len()) {
            return self.fail(option, format_args!("must list from 1 to {MAX_KEYS} keys"));
        }
        let mut keys: Vec<Key<M>> = Vec::with_capacity(items.len());
        for key in items.iter().filter_map(|&item| Self::open(self.loader, item)) {
            key.check_keys(&[options], None);
            let name = key.text(&KEY_NAME);
            if let Some(Err(rule)) = name.map(|name| names.check(name)) {
                key.report_error(&KEY_NAME, rule);
            } else if names != KeyNames::Accounts
                && name.is_some()
                && keys.iter().any(|other| other.name.as_deref() == name)
            {
                key.report_error(&KEY_NAME, "another key has this name");
            }
            keys.extend(read(&key).map(|material| Key { name: name.map(Into::into), material }));
        }
        (keys.len() == items.len()).then(|| Keys::listed(keys))
    }

    /// Returns the one of `options` that the section has. Reports an error if it has none, or more
    /// than one.
    pub fn one_of<'o>(&self, options: &[&'o OptionSpec]) -> Option<&'o OptionSpec> {
        let names = || options.iter().map(|option| option.name).collect::<Vec<_>>().join(", ");
        let mut present = options.iter().copied().filter(|option| self.has(option));
        match (present.next(), present.next()) {
            (Some(only), None) => Some(only),
            (Some(_), Some(second)) => {
                self.fail(second, format_args!("give only one of {}", names()))
            }
            _ => {
                let cause = format!("a key is required: give one of {}", names());
                self.loader.error(self.loader.document.position_of(self.node), cause);
                None
            }
        }
    }

    /// Reads the key under `secret`, `secretFile` or `secretEnv`, and warns if it is weak or looks
    /// like a mistake.
    pub fn secret<M>(&self, prepare: &impl Prepare<M>) -> Option<M> {
        let option = self.one_of(&[&SECRET, &SECRET_FILE, &SECRET_ENV])?;
        let value = self.text(option)?;
        let secret: SecretBytes = if option.name == SECRET.name {
            if value.starts_with(['“', '‘', '„']) {
                self.warn(option, "starts with a typographic quote, which counts as part of it");
            }
            Zeroizing::new(value.as_bytes().into())
        } else if !self.loader.options.reads_secrets {
            self.placeholder_secret(option, value)?
        } else if option.name == SECRET_ENV.name {
            let secret = environment::secret(self.loader.options.environment, value);
            secret.map_err(|cause| self.report_error(option, cause)).ok()?
        } else {
            self.secret_file(value).map_err(|cause| self.report_error(option, cause)).ok()?
        };
        if secret.len() > MAX_SECRET_LEN {
            return self
                .fail(option, format_args!("the secret is longer than {MAX_SECRET_LEN} bytes"));
        }
        white_space_warning(&secret).inspect(|warning| self.warn(option, warning));
        // The secret is overridden only to test for a signer's mistake. The warnings of such a load
        // are never shown, so the file check is skipped.
        let is_file_name = option.name == SECRET.name
            && self.loader.overrides.secret.is_none()
            && is_file_in_policy_directory(self.loader, value);
        let weakness = if is_file_name { Some(Weakness::Path) } else { Weakness::of(&secret) };
        let secret = self.loader.overrides.secret.map_or(secret.clone(), |edit| edit(&secret));
        let material = prepare(&secret)
            .map_err(|cause| self.report_error(option, format_args!("the secret {cause}")));
        // If the algorithm has refused the secret, its error says more than "too short" would.
        if let Some(weakness) =
            weakness.filter(|&weakness| weakness != Weakness::Short || material.is_ok())
        {
            self.warn(option, weakness.message());
        }
        self.loader.secrets.borrow_mut().push((self.line_of(option), secret));
        material.ok()
    }

    fn secret_file(&self, name: &str) -> Result<SecretBytes, String> {
        let secret = secret_in_file(&self.loader.file(name)?);
        secret.ok_or_else(|| format!("{} is empty", self.loader.resolve(name).display()))
    }

    /// Returns what stands for the secret in the file or variable `name` when that is not read. Every
    /// algorithm accepts it as a key, and two placeholders are equal only for the same name.
    fn placeholder_secret(&self, option: &OptionSpec, name: &str) -> Option<SecretBytes> {
        if option.name == SECRET_ENV.name {
            environment::check_name(name).map_err(|cause| self.report_error(option, cause)).ok()?;
        }
        // `key`, `./key` and the absolute path are one file.
        let path = self.loader.resolve(name);
        let path: PathBuf = std::path::absolute(&path).unwrap_or(path).components().collect();
        let digest = Sha256::digest(format!("{} {}", option.name, path.display()));
        Some(Zeroizing::new(const_hex::encode(digest).into_bytes().into()))
    }
}

/// Returns the secret in a file's bytes, without one final line ending. Returns `None` if it is empty.
pub(super) fn secret_in_file(bytes: &[u8]) -> Option<SecretBytes> {
    // A file without a byte-order mark may be binary, so it is not decoded.
    let decoded = text::has_byte_order_mark(bytes).then(|| text::decode(bytes).ok()).flatten();
    match decoded.as_ref().map_or(bytes, |text| text.as_bytes()) {
        b"" | b"\n" | b"\r\n" => None,
        [secret @ .., b'\r', b'\n'] | [secret @ .., b'\n'] | secret => {
            Some(Zeroizing::new(secret.into()))
        }
    }
}

pub(super) fn white_space_warning(secret: &[u8]) -> Option<&'static str> {
    let has_white_space = secret.trim_ascii().len() != secret.len() && secret.is_ascii();
    has_white_space
        .then_some("the secret starts or ends with white space, which counts as part of it")
}
