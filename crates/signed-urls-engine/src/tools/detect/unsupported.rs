//! Recognizes the signed values of web frameworks that no algorithm can verify, so that the user is
//! not sent to check a key that may well be right.
//!
//! Each of them derives its signing key from the application's secret, and signs a value that only
//! the application can relate to a file.

use super::link::{Field, FieldSource, Link};
use crate::crypto::signature::Part::{Secret, Text};
use crate::crypto::signature::{Hash, KeyedHash, Mac, Signature, Signer};
use crate::wire::base64;
use crate::wire::request::Request;

/// The Unix times from 2011 to 2100, in which a token's time of issue must lie.
const PLAUSIBLE_TIMES: std::ops::Range<u64> = 1_293_840_000..4_102_444_800;
const HASHES: [Hash; 4] = [Hash::Sha1, Hash::Sha256, Hash::Sha384, Hash::Sha512];

/// A field whose value has a framework's format.
pub struct UnsupportedToken<'l> {
    pub field: &'l Field<'l>,
    /// The format's name, such as "Django's format".
    pub format: &'static str,
    /// False if only the layout fits, which an application's own format could have too.
    pub is_certain: bool,
}

/// Returns the first field of `link` that has a framework's format.
pub fn find<'l>(link: &'l Link<'l>, secret: Option<&[u8]>) -> Option<UnsupportedToken<'l>> {
    // A browser sends the application's session cookie along with links of every format.
    let is_in_url = |field: &Field| field.source == FieldSource::Query || field.segment().is_some();
    let has_url_token = link.fields.iter().any(|it| is_in_url(it) && it.may_contain_signature());
    let fields = link.fields.iter().filter(|field| {
        field.source != FieldSource::Variable && (is_in_url(field) || !has_url_token)
    });
    // A signature that is joined to a Unix time belongs to a supported format.
    let unknown =
        fields.filter(|field| field.token().is_none() && link.token_format(field).is_none());
    let found = unknown.filter_map(|field| {
        let (request, text) = (link.request, field.text.as_str());
        let (format, is_certain) = (is_rails(request, text).then_some(("Rails' format", true)))
            .or_else(|| Some(("Django's format", DJANGO.matches(request, text, secret)?)))
            .or_else(|| {
                Some(("itsdangerous' format", ITSDANGEROUS.matches(request, text, secret)?))
            })?;
        Some(UnsupportedToken { field, format, is_certain })
    });
    found.min_by_key(|token| !token.is_certain)
}

/// `ActiveSupport::MessageVerifier`, which Active Storage uses too, writes `DATA--HMAC`. The data is
/// JSON or Ruby's Marshal format in base64, and the HMAC is in hex.
fn is_rails(request: &dyn Request, text: &str) -> bool {
    const MARSHAL_VERSION: [u8; 2] = [4, 8];
    let Some((data, digest)) = text.rsplit_once("--") else { return false };
    HASHES.into_iter().any(|hash| Signature::from_hex(digest.as_bytes(), hash).is_ok())
        && base64::decode(request, data.as_bytes())
            .is_some_and(|data| data.starts_with(&MARSHAL_VERSION) || is_json(data))
}

/// A value, an optional time and an HMAC in unpadded base64url, with a separator between them.
struct PythonSigner {
    separator: char,
    parse_time: fn(&dyn Request, &str) -> Option<u64>,
    /// The salt of a signer that has not been given one.
    default_salt: &'static [u8],
}

/// `django.core.signing` writes its time in base 62.
const DJANGO: PythonSigner = PythonSigner {
    separator: ':',
    parse_time: |_, time| {
        const DIGITS: &[u8] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
        let digit = |byte| u64::try_from(memchr::memchr(byte, DIGITS)?).ok();
        time.bytes().try_fold(0, |time: u64, byte| time.checked_mul(62)?.checked_add(digit(byte)?))
    },
    default_salt: b"django.core.signing.Signer",
};

/// itsdangerous, which Flask uses, writes its time's bytes in base64.
const ITSDANGEROUS: PythonSigner = PythonSigner {
    separator: '.',
    parse_time: |request, time| {
        Some(u32::from_be_bytes(base64::decode(request, time.as_bytes())?.try_into().ok()?).into())
    },
    default_salt: b"itsdangerous.Signer",
};

impl PythonSigner {
    /// Returns `None` if `text` has another layout, and otherwise whether the match is certain. It is
    /// if `text` has a time or a serialized value, or if `secret` has signed it with the default salt.
    fn matches(&self, request: &dyn Request, text: &str, secret: Option<&[u8]>) -> Option<bool> {
        let (value, encoded) = text.rsplit_once(self.separator)?;
        // Hex of some lengths is also valid base64.
        let is_hex = encoded.bytes().all(|byte| byte.is_ascii_hexdigit());
        if value.is_empty() || is_hex || encoded.contains(['+', '/', '=']) {
            return None;
        }
        let decode = |hash| Some((hash, Signature::from_base64(encoded.as_bytes(), hash).ok()?));
        let (hash, signature) = HASHES.into_iter().find_map(decode)?;
        let has_signed = |secret| {
            let salted = [Text(self.default_salt), Text(b"signer"), Secret];
            let key = Mac::new(hash, KeyedHash::new(hash, secret).sign(&salted).as_bytes());
            key.is_ok_and(|key| key.sign(&[Text(value.as_bytes())]) == signature)
        };
        let time = value.rsplit_once(self.separator);
        let time = time.and_then(|(_, time)| (self.parse_time)(request, time));
        Some(
            time.is_some_and(|time| PLAUSIBLE_TIMES.contains(&time))
                || is_serialized(request, value)
                || secret.is_some_and(has_signed),
        )
    }
}

/// Returns true for a JSON object or array in base64, or for a dot and then zlib's output in base64.
fn is_serialized(request: &dyn Request, value: &str) -> bool {
    let decode = |text| base64::decode(request, str::as_bytes(text)).unwrap_or_default();
    const ZLIB_HEADER: [u8; 2] = [0x78, 0x9C];
    match value.strip_prefix('.') {
        Some(compressed) => decode(compressed).starts_with(&ZLIB_HEADER),
        None => matches!(decode(value), json @ [b'{' | b'[', ..] if is_json(json)),
    }
}

fn is_json(data: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Value>(data).is_ok()
}
