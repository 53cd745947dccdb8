//! The key that a link is tried with, and how a policy names it.

use std::path::Path;

use zeroize::Zeroizing;

use super::draft::{FILE, yaml_scalar};
use super::vendors::{needs_key_name, takes_key};
use crate::algorithms::ALGORITHMS;
use crate::algorithms::for_detect::{ANY_PUBLIC_KEY, ANY_SECRET};
use crate::crypto::signature::SecretBytes;
use crate::document::diagnostic::LoadError;
use crate::document::source::ParsedPolicyFile;
use crate::document::text;
use crate::load;
use crate::token::algorithm::Spec;
use crate::token::key_ring::JWKS_FILE;
use crate::token::public_keys::PUBLIC_KEY_FILE;
use crate::token::secrets::{SECRET, SECRET_ENV, SECRET_FILE};
use crate::wire::bytes::split_once;

/// Where `detect` reads the key from.
#[derive(Clone, Copy)]
pub enum KeySource<'a> {
    /// A file that contains a secret.
    SecretFile(&'a Path),
    /// The name of an environment variable that contains a secret.
    SecretEnv(&'a str),
    /// A file that contains a public key in PEM, or a JWK set.
    PublicKeyFile(&'a Path),
}

/// A key, with the option and the value by which a policy refers to it.
pub struct Key {
    pub(super) option: &'static str,
    /// The option's value, in YAML.
    pub(super) value: String,
    /// The secret as a policy reads it, or `None` for a public key.
    pub(super) secret: Option<SecretBytes>,
}

impl Key {
    /// Wraps a secret that is in no file or variable. Drafts contain a placeholder for it, so they
    /// can be described but not printed as a working policy.
    pub fn from_secret(secret: &[u8]) -> Self {
        let secret = Some(Zeroizing::new(secret.into()));
        Self { option: SECRET.name, value: "stand-in".into(), secret }
    }

    /// Reads the key by loading a policy that names it, so that it is read exactly as nginx will
    /// read it.
    pub(super) fn read(source: KeySource) -> Result<Self, String> {
        let (algorithm, option, value) = match source {
            KeySource::SecretEnv(name) => (&ANY_SECRET, SECRET_ENV.name, name.into()),
            KeySource::SecretFile(path) => (&ANY_SECRET, SECRET_FILE.name, absolute_path(path)?),
            KeySource::PublicKeyFile(path) => {
                let name = absolute_path(path)?;
                let content = text::read(path).ok().and_then(|bytes| text::decode(&bytes).ok());
                let is_jwk_set = content.is_some_and(|text| text.trim_start().starts_with('{'));
                (
                    &ANY_PUBLIC_KEY,
                    if is_jwk_set { JWKS_FILE.name } else { PUBLIC_KEY_FILE.name },
                    name,
                )
            }
        };
        let value = yaml_scalar(&value);
        // Some algorithms accept more forms of a key than the usual one, such as a certificate.
        let secret = load_key(algorithm, option, &value).or_else(|error| {
            let mut specs = ALGORITHMS.iter().filter(|spec| takes_key(spec, option));
            specs.find_map(|spec| load_key(spec, option, &value).ok()).ok_or(error)
        })?;
        if secret.as_ref().is_some_and(|secret| secret.trim_ascii().starts_with(b"-----BEGIN ")) {
            return Err("the secret is a key in PEM; give its public half as --public-key".into());
        }
        Ok(Self { option, value, secret })
    }

    /// Returns the secret that must replace the placeholder when a draft is loaded, if there is
    /// one.
    pub(super) fn placeholder_secret(&self) -> Option<&SecretBytes> {
        self.secret.as_ref().filter(|_| self.option == SECRET.name)
    }

    /// Returns the secrets that the signer may have read from the same text, each with advice for
    /// the user.
    pub(super) fn variants(&self) -> Vec<(Self, &'static str)> {
        let Some(secret) = &self.secret else { return Vec::new() };
        let trimmed = secret.trim_ascii();
        let is_name = |name: &[u8]| {
            let name = name.strip_prefix(b"export ").unwrap_or(name);
            name.iter().all(|&b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'_')
        };
        let assignment = split_once(trimmed, b'=').filter(|(name, _)| is_name(name));
        let bare = match assignment.map_or(trimmed, |(_, value)| value) {
            [b'"', inside @ .., b'"'] | [b'\'', inside @ .., b'\''] | inside => inside,
        };
        let mut variants = Vec::new();
        if bare.len() < secret.len() && !bare.is_empty() {
            let advice = "your key has white space, quotes or a NAME= around it that the \
                signer's lacks. Remove that";
            variants.push((Self::from_secret(bare), advice));
        }
        let advice = "the signer's key ends with a line end. Trim it where the signer reads it, \
            or end your key's file with an empty line";
        variants.push((Self::from_secret(&Zeroizing::new([secret, &b"\n"[..]].concat())), advice));
        variants
    }
}

/// Loads a policy in which the algorithm `spec` has the key `option: value`, and returns the secret
/// if the key is one.
fn load_key(spec: &Spec, option: &str, value: &str) -> Result<Option<SecretBytes>, String> {
    let key = match needs_key_name(spec) {
        true => format!("keys:\n    - name: key\n      {option}: {value}"),
        false => format!("{option}: {value}"),
    };
    let policy = format!("default:\n  algorithm: {}\n  {key}\n", spec.name);
    let cause = |error: LoadError| {
        let message = error.to_string();
        let prefix = format!("default.{option}: ");
        format!("the key: {}", message.split_once(&prefix).map_or(&*message, |(_, rest)| rest))
    };
    let source = ParsedPolicyFile::parse(policy.as_bytes(), Path::new(FILE), load::VOCABULARY)
        .map_err(cause)?;
    let loader = source.loader();
    load::policy(&source, &loader, None).map_err(cause)?;
    Ok(loader.secrets.take().pop().map(|(_, secret)| secret))
}

/// Returns the file's absolute path, so that the policy finds it wherever the policy is saved. No
/// error shows the path, because the user may have typed the key itself in its place.
fn absolute_path(path: &Path) -> Result<String, String> {
    let read_error =
        |error| format!("cannot read the key's file: {}", text::io_error_message(&error));
    let absolute = std::path::absolute(path).map_err(read_error)?;
    let is_descriptor = absolute.starts_with("/dev/fd") || absolute == Path::new("/dev/stdin");
    if is_descriptor || !path.metadata().map_err(read_error)?.is_file() {
        return Err("the key must be in a regular file, which the policy can name".into());
    }
    absolute.into_os_string().into_string().map_err(|_| "the key's path is not UTF-8".into())
}
