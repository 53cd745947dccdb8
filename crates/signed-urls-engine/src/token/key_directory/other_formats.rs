//! Recognizes key files that are neither PEM nor a secret.
//!
//! Any file that is not PEM would otherwise count as a secret. If its content is public, as that of
//! a public key or a certificate is, anyone could then sign links with it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use memchr::memmem;
use zeroize::Zeroizing;

use crate::crypto::der::{INTEGER, SEQUENCE, split_element};

/// Text that occurs in a JWK, in .NET's XML, and in the public keys of SSH.
const MARKERS: [&str; 6] =
    ["\"kty\"", "<RSAKeyValue>", "ssh-rsa AAAA", "ssh-ed25519 AAAA", "ecdsa-sha2-", "BEGIN SSH2"];
/// The length of the shortest key in DER, which is a public Ed25519 key.
const MIN_DER_LEN: usize = 44;

/// Returns why a file is not a secret, if it is in a known format. `text` is the file's `bytes`
/// without a byte-order mark or a final line ending.
pub fn recognize(bytes: &[u8], text: &[u8]) -> Option<&'static str> {
    // The last byte of DER may happen to be that of a line ending.
    if is_der(bytes) || is_der(text) {
        return Some(
            "it is a key or a certificate in DER; convert it to a PEM public key with openssl",
        );
    }
    if is_utf_16(text) {
        return Some("it is UTF-16 without a byte-order mark; save it as UTF-8");
    }
    if has_marker(text) {
        return Some("it is a JWK, SSH or XML key; convert it to a PEM public key");
    }
    let is_key = |bytes: Zeroizing<Vec<u8>>| {
        is_der(&bytes) || has_marker(&bytes) || memmem::find(&bytes, b"-----BEGIN ").is_some()
    };
    let digits = digits_of(text);
    let decoded = [STANDARD_NO_PAD.decode(&*digits).ok(), const_hex::decode(&*digits).ok()];
    let is_encoded_key = decoded.into_iter().flatten().map(Zeroizing::new).any(is_key);
    is_encoded_key.then_some(
        "it is a key or a certificate in base64 or hex; give a PEM public key, which starts with \
        -----BEGIN PUBLIC KEY-----",
    )
}

/// Returns `text` without white space or padding, and with base64url turned into base64.
fn digits_of(text: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len()));
    digits.extend(text.iter().filter_map(|&byte| match byte {
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        _ => (byte != b'=' && !byte.is_ascii_whitespace()).then_some(byte),
    }));
    digits
}

fn has_marker(text: &[u8]) -> bool {
    MARKERS.iter().any(|marker| memmem::find(text, marker.as_bytes()).is_some())
}

/// Returns true if `text` is ASCII in UTF-16, of either byte order.
fn is_utf_16(text: &[u8]) -> bool {
    text.len() >= 4 && text.windows(2).all(|pair| matches!(pair, [0, 1..0x80] | [1..0x80, 0]))
}

/// Returns true if `bytes` are exactly one ASN.1 SEQUENCE of several SEQUENCEs, INTEGERs or other
/// elements, as every key and certificate is. A random secret is practically never one.
fn is_der(bytes: &[u8]) -> bool {
    let Some((SEQUENCE, mut rest, [])) = split_element(bytes) else { return false };
    // Text never is DER, which has control characters for tags.
    let is_text = bytes.iter().all(u8::is_ascii_graphic);
    if is_text || bytes.len() < MIN_DER_LEN || !matches!(rest, [SEQUENCE | INTEGER, ..]) {
        return false;
    }
    while let Some((_, _, after)) = split_element(rest) {
        rest = after;
    }
    rest.is_empty()
}
