//! Interprets the name and the content of one key file.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use memchr::memmem;
use zeroize::Zeroizing;

use crate::crypto::public_key::PublicKey;
use crate::crypto::signature::SecretBytes;
use crate::document::key_files::KeyFile;
use crate::document::section::{INVALID_NAME_MESSAGE, is_url_safe_name};
use crate::document::weak_secret::Weakness;
use crate::token::secrets::{MAX_SECRET_LEN, secret_in_file, white_space_warning};
use crate::wire::bytes::rsplit_once;
use crate::wire::tenant::TenantName;

/// The extensions that editors, package managers and download tools give to copies and unfinished
/// files. A copy of a key must not count, or else it would keep a withdrawn key in force.
const COPY_EXTENSIONS: &str = "bak backup bk old orig rej swp swo tmp temp part partial dpkg-old \
    dpkg-new dpkg-dist dpkg-tmp rpmnew rpmsave rpmorig ucf-old ucf-new ucf-dist";
/// These extensions are top-level domains too, so they mark a copy only after a key's name.
const COPY_EXTENSIONS_OF_KEY_NAMES: &str = "new save download";
const USUAL_EXTENSIONS: &str = "pem key txt secret crt json";

/// What is wrong with a key file.
pub enum Finding {
    /// The file gives no key, for this reason.
    Fault(String),
    /// The file gives a key, but probably not the one that was meant.
    Warning(&'static str),
}

/// The key in a file.
pub enum FileKey {
    Secret(SecretBytes),
    Public(PublicKey),
}

/// Checks the two parts of a key file's name, and returns the key's name if it has one.
pub fn key_name<'n>(
    (tenant, key): (&'n [u8], Option<&'n [u8]>),
    warn: impl FnOnce(&'static str),
) -> Result<Option<&'n str>, String> {
    let last = key.unwrap_or(tenant);
    let extension = rsplit_once(last, b'.').map_or(&b""[..], |(_, extension)| extension);
    let is_among =
        |list: &str| list.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(extension));
    if matches!(last, [.., b'~' | b'#'])
        || is_among(COPY_EXTENSIONS)
        || key.is_some() && is_among(COPY_EXTENSIONS_OF_KEY_NAMES)
    {
        return Err("it looks like a backup or a temporary file".into());
    }
    TenantName::parse(tenant)?;
    let name = key.map(|name| str::from_utf8(name).unwrap_or_default());
    if name.is_some_and(|name| name.is_empty() || !is_url_safe_name(name)) {
        return Err(format!("a key's name, after the __, is not empty and {INVALID_NAME_MESSAGE}"));
    }
    if is_among(USUAL_EXTENSIONS) {
        warn("its extension counts as part of the name; name the file TENANT or TENANT__NAME");
    }
    Ok(name)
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
        } else if is_public_key_in_other_format(&secret) {
            // As a secret, it would let anyone who knows the public key sign links.
            Err("it is a public key that is not in PEM; convert it with openssl pkey".into())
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

/// Returns true for a JWK, an OpenSSH public key, or a public key in DER with or without base64.
fn is_public_key_in_other_format(content: &[u8]) -> bool {
    // A SubjectPublicKeyInfo is an ASN.1 SEQUENCE, which starts with 0x30, and with M in base64.
    let is_der = |bytes: &[u8]| match *bytes {
        [0x30, len, 0x30, ..] if usize::from(len) + 2 == bytes.len() => is_public_key(bytes),
        [0x30, 0x81 | 0x82, ..] => is_public_key(bytes),
        _ => false,
    };
    let is_der_in_base64 = || {
        let digits = content.iter().copied().filter(|byte| !byte.is_ascii_whitespace());
        let decoded = STANDARD.decode(&*Zeroizing::new(digits.collect::<Vec<_>>()));
        decoded.is_ok_and(|bytes| is_der(&Zeroizing::new(bytes)))
    };
    memmem::find(content, br#""kty""#).is_some()
        || ["ssh-rsa ", "ssh-ed25519 ", "ecdsa-sha2-"]
            .iter()
            .any(|start| content.starts_with(start.as_bytes()))
        || is_der(content)
        || content.starts_with(b"M") && is_der_in_base64()
}

fn is_public_key(der: &[u8]) -> bool {
    // Any 32 bytes would pass as a raw Ed25519 key.
    der.len() > 32 && PublicKey::from_bytes(der).is_ok_and(|key| key.is_usable())
}
