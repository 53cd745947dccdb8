//! Interprets the name and the content of one key file.

use memchr::memmem;

use super::{KeyNames, other_formats};
use crate::crypto::public_key::PublicKey;
use crate::crypto::signature::SecretBytes;
use crate::document::key_files::KeyFile;
use crate::document::weak_secret::Weakness;
use crate::token::secrets::{MAX_SECRET_LEN, secret_in_file, white_space_warning};
use crate::wire::bytes::{rsplit_once, split_at};
use crate::wire::tenant::TenantName;

/// The extensions that editors, package managers and download tools give to copies and unfinished
/// files. A copy of a key must not count, or else it would keep a withdrawn key in force.
const COPY_EXTENSIONS: &str = "bak backup bk old orig rej swp swo tmp temp part partial dpkg-old \
    dpkg-new dpkg-dist dpkg-tmp rpmnew rpmsave rpmorig ucf-old ucf-new ucf-dist";
/// These extensions are top-level domains too, so they mark a copy only after a key's name.
const COPY_EXTENSIONS_OF_KEY_NAMES: &str = "new save download";
const USUAL_EXTENSIONS: &str = "pem key txt secret crt json";

/// What is wrong with a key file.
#[derive(PartialEq)]
pub enum Finding {
    /// The file gives no key, for this reason.
    Fault(String),
    /// The file gives a key, but probably not the one that was meant.
    Warning(&'static str),
}

impl Finding {
    /// Returns the message about the file at `path`.
    pub fn describe(&self, path: &str) -> String {
        match self {
            Self::Fault(cause) => format!("{path} is not used: {cause}"),
            Self::Warning(cause) => format!("{path}: {cause}"),
        }
    }
}

/// The key in a file.
pub enum FileKey {
    Secret(SecretBytes),
    Public(PublicKey),
}

/// Checks the two parts of a key file's name, and returns the key's name if it has one.
pub fn key_name<'n>(
    (tenant, key): (&'n [u8], Option<&'n [u8]>),
    names: KeyNames,
    warn: impl FnOnce(&'static str),
) -> Result<Option<&'n str>, String> {
    let last = key.unwrap_or(tenant);
    let extension = rsplit_once(last, b'.').map_or(&b""[..], |(_, extension)| extension);
    if matches!(last, [.., b'~' | b'#'])
        || is_among(extension, COPY_EXTENSIONS)
        || key.is_some_and(is_copy_of_named_key)
    {
        return Err("it looks like a backup or a temporary file".into());
    }
    TenantName::parse(tenant)?;
    let name = key.map(|name| str::from_utf8(name).unwrap_or_default());
    if let Some(name) = name {
        // No name may have a space, so this gives an empty name the message for an invalid one.
        let checked = names.check(if name.is_empty() { " " } else { name });
        checked.map_err(|rule| format!("a key's name, after the __, is not empty and {rule}"))?;
    }
    if is_among(extension, USUAL_EXTENSIONS) {
        warn("its extension counts as part of the name; name the file TENANT or TENANT__NAME");
    }
    Ok(name)
}

/// Returns true if any extension of a key's name marks a copy, even with a number or a date after
/// it, as in `k1.bak2` or `k1.old.2027-01-01`.
fn is_copy_of_named_key(name: &[u8]) -> bool {
    name.split(|&byte| byte == b'.').skip(1).any(|extension| {
        let len = extension.iter().rposition(u8::is_ascii_alphabetic).map_or(0, |last| last + 1);
        let word = split_at(extension, len).0;
        is_among(word, COPY_EXTENSIONS) || is_among(word, COPY_EXTENSIONS_OF_KEY_NAMES)
    })
}

fn is_among(extension: &[u8], list: &str) -> bool {
    list.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
}

impl FileKey {
    /// Reads a secret or a PEM public key. An error says why the file has neither.
    pub fn read(file: &KeyFile) -> Result<Self, String> {
        let bytes = file.content.as_ref().map_err(|cause| format!("cannot read it: {cause}"))?;
        let secret = secret_in_file(bytes).filter(|secret| !secret.trim_ascii().is_empty());
        let secret = secret.ok_or("it is empty")?;
        if memmem::find(&secret, b"-----BEGIN ").is_some() {
            let key = PublicKey::from_pem(&secret);
            key.map(Self::Public).map_err(|cause| format!("the key {cause}"))
        } else if let Some(cause) = other_formats::recognize(bytes, &secret) {
            Err(cause.into())
        } else if secret.len() > MAX_SECRET_LEN {
            Err(format!("the secret is longer than {MAX_SECRET_LEN} bytes"))
        } else {
            Ok(Self::Secret(secret))
        }
    }

    /// Returns the secret, for an algorithm that cannot use a public key.
    pub fn secret(&self) -> Result<&[u8], &'static str> {
        match self {
            Self::Secret(secret) => Ok(secret),
            Self::Public(_) => Err("is a public key, and this algorithm needs a secret"),
        }
    }

    /// Returns the public key, for an algorithm that cannot use a secret.
    pub fn public(self) -> Result<PublicKey, &'static str> {
        match self {
            Self::Public(key) => Ok(key),
            Self::Secret(_) => Err("is not PEM; it starts with -----BEGIN PUBLIC KEY-----"),
        }
    }

    /// Returns a warning if the key is a secret that is easy to guess, or that looks like a mistake.
    pub(super) fn warning(&self) -> Option<&'static str> {
        let secret = self.secret().ok()?;
        let has_several_lines = secret.is_ascii() && secret.trim_ascii().contains(&b'\n');
        (Weakness::of(secret).map(Weakness::message))
            .or(has_several_lines.then_some("the secret has several lines, which all count"))
            .or_else(|| white_space_warning(secret))
    }
}
