//! Reads secrets from a policy's `secret`, `secretFile`, `secretEnv` and `keys` options.

use zeroize::Zeroizing;

use crate::crypto::signature::SecretBytes;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::{INVALID_NAME_MESSAGE, Section, is_url_safe_name};
use crate::document::weak_secret::{Weakness, is_file_in_policy_directory};
use crate::document::{environment, text};
use crate::token::keys::{Key, Keys};
use crate::wire::base64;

const MAX_KEYS: usize = 16;
const MAX_SECRET_LEN: usize = 4096;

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
.required();

pub const SECRET_ENCODING: OptionSpec = OptionSpec::new(
    "secretEncoding",
    Kind::Choice(&["text", "hex", "base64"]),
    "How the key's bytes are written. Default: text.",
);

/// A function that decodes a secret into the key's bytes. An error says how the secret must be
/// written.
pub type Decode = fn(&[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str>;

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
    /// Reads the key under `secret`, `secretFile` or `secretEnv`, or the list under `keys`.
    pub fn secrets<M>(&self, prepare: impl Prepare<M>) -> Option<Keys<M>> {
        if self.one_of(&[&SECRET, &SECRET_FILE, &SECRET_ENV, &KEYS])?.name == KEYS.name {
            return self.keys(&KEYS, |key| key.secret(&prepare));
        }
        Some(Keys([Key { name: None, material: self.secret(&prepare)? }].into()))
    }

    /// Returns the decoder that [`SECRET_ENCODING`] selects.
    pub fn secret_encoding(&self) -> Decode {
        match self.choice(&SECRET_ENCODING) {
            Some("hex") => decode_hex_key,
            Some("base64") => base64::decode_key,
            _ => |secret| Ok(Zeroizing::new(secret.into())),
        }
    }

    /// Reads the list of keys under [`NAMED_KEYS`].
    pub fn named_secrets<M>(&self, prepare: impl Prepare<M>) -> Option<Keys<M>> {
        self.keys(&NAMED_KEYS, |key| key.secret(&prepare))
    }

    /// Reads the list of keys under `option`, and checks their names. `read` reads the key from
    /// each item's mapping.
    pub fn keys<M>(
        &self,
        option: &OptionSpec,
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
            if name.is_some_and(|name| !is_url_safe_name(name)) {
                key.report_error(&KEY_NAME, INVALID_NAME_MESSAGE);
            } else if name.is_some() && keys.iter().any(|other| other.name.as_deref() == name) {
                key.report_error(&KEY_NAME, "another key has this name");
            }
            keys.extend(read(&key).map(|material| Key { name: name.map(Into::into), material }));
        }
        (keys.len() == items.len()).then(|| Keys(keys.into()))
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
        } else if option.name == SECRET_ENV.name {
            let secret = environment::secret(self.loader.environment, value);
            secret.map_err(|cause| self.report_error(option, cause)).ok()?
        } else {
            self.secret_file(value).map_err(|cause| self.report_error(option, cause)).ok()?
        };
        if secret.len() > MAX_SECRET_LEN {
            return self
                .fail(option, format_args!("the secret is longer than {MAX_SECRET_LEN} bytes"));
        }
        if secret.trim_ascii().len() != secret.len() && secret.is_ascii() {
            self.warn(
                option,
                "the secret starts or ends with white space, which counts as part of it",
            );
        }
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

    /// Reads a secret from a file, without one final line ending.
    fn secret_file(&self, name: &str) -> Result<SecretBytes, String> {
        let bytes = self.loader.file(name)?;
        // A file without a byte-order mark may be binary, so it is not decoded.
        let decoded =
            text::has_byte_order_mark(&bytes).then(|| text::decode(&bytes).ok()).flatten();
        let bytes = decoded.as_ref().map_or(bytes.as_slice(), |text| text.as_bytes());
        match bytes {
            b"" | b"\n" | b"\r\n" => {
                Err(format!("{} is empty", self.loader.resolve(name).display()))
            }
            [secret @ .., b'\r', b'\n'] | [secret @ .., b'\n'] | secret => {
                Ok(Zeroizing::new(secret.into()))
            }
        }
    }
}
