//! The parts of AWS Signature Version 4 that the `s3` and `gcs` verifiers and the signer for buckets
//! share.

mod day_keys;

use sha2::{Digest, Sha256};

pub use self::day_keys::{DayKey, Secret};
use crate::wire::arena::Arena;
use crate::wire::bytes::ByteSet;
use crate::wire::encoding::percent_encode;

pub const SCHEME: &str = "AWS4-HMAC-SHA256";
/// The end of a credential's scope, which follows the day and the region.
pub const SCOPE_SUFFIX: &str = "/s3/aws4_request";
/// The text that is signed in place of the hash of a body that is not known in advance.
pub const UNSIGNED_PAYLOAD: &[u8] = b"UNSIGNED-PAYLOAD";

/// The names that differ between the services that use Signature Version 4.
pub struct Service {
    /// The name of the scheme that signs with an HMAC.
    pub hmac_scheme: &'static str,
    /// The end of a credential's scope: `/SERVICE/REQUEST_TYPE`.
    pub scope_suffix: &'static str,
    /// The text before the secret, in the key from which signing keys are derived.
    key_prefix: &'static str,
}

pub static S3: Service =
    Service { hmac_scheme: SCHEME, scope_suffix: SCOPE_SUFFIX, key_prefix: "AWS4" };

pub static CLOUD_STORAGE: Service = Service {
    hmac_scheme: "GOOG4-HMAC-SHA256",
    scope_suffix: "/storage/goog4_request",
    key_prefix: "GOOG4",
};

/// The bytes that a canonical path leaves unescaped. Unlike AWS's other services, S3 neither merges
/// slashes nor encodes a path twice.
static UNESCAPED_IN_PATH: ByteSet = ByteSet::alphanumeric_and(b"-._~/");

/// AWS's canonical request, which is the normalized form of a request that gets signed. It lacks
/// the host, which a verifier tries in several forms, and the hash of the body.
pub struct CanonicalRequest<'a> {
    pub method: &'a [u8],
    /// The result of [`encode_path`].
    pub path: &'a [u8],
    pub query: &'a [u8],
    /// The header lines before the host's value, and those after it up to the empty line.
    pub headers: (&'a [u8], &'a [u8]),
    /// The names of the signed headers, sorted and joined by `;`.
    pub signed_headers: &'a [u8],
}

impl<'a> CanonicalRequest<'a> {
    /// Returns the parts of the whole canonical request, for this host and this hash of the body.
    pub fn parts(&self, host: &'a [u8], payload: &'a [u8]) -> [&'a [u8]; 12] {
        let (before, after) = self.headers;
        let (method, path, query, names) =
            (self.method, self.path, self.query, self.signed_headers);
        [method, b"\n", path, b"\n", query, b"\n", before, host, after, names, b"\n", payload]
    }
}

/// Percent-encodes a decoded path in the one way that S3 signs.
pub fn encode_path<'a>(arena: &'a (impl Arena + ?Sized), path: &'a [u8]) -> &'a [u8] {
    match UNESCAPED_IN_PATH.contains_all(path) {
        true => path,
        false => percent_encode(arena, path, |byte| UNESCAPED_IN_PATH.contains(byte)),
    }
}

/// Returns the SHA-256 of a canonical request's parts, in hex.
pub fn digest(parts: &[&[u8]]) -> [u8; 64] {
    let mut hash = Sha256::new();
    parts.iter().for_each(|part| hash.update(part));
    to_hex(hash.finalize().into())
}

/// Returns a SHA-256 or an HMAC-SHA256 in lower-case hex.
pub fn to_hex(bytes: [u8; 32]) -> [u8; 64] {
    let mut hex = [0; 64];
    let Ok(()) = const_hex::encode_to_slice(bytes, &mut hex) else {
        unreachable!("32 bytes have 64 hex digits")
    };
    hex
}

impl Service {
    /// Returns the parts of what AWS calls the string to sign.
    pub fn string_to_sign<'m>(
        &self,
        scheme: &'m str,
        date: &'m [u8],
        day_and_region: &'m [u8],
        digest: &'m [u8],
    ) -> [&'m [u8]; 8] {
        let suffix = self.scope_suffix.as_bytes();
        [scheme.as_bytes(), b"\n", date, b"\n", day_and_region, suffix, b"\n", digest]
    }
}
