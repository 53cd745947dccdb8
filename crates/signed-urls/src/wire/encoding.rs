//! Percent-encoding, base64 and hex, as leniently as tokens need them.

use base64::Engine;
use base64::alphabet::{self, Alphabet};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use zeroize::Zeroizing;

use super::bytes::{Buffer, split_at};
use crate::request::Request;

/// Everything but RFC 3986's unreserved characters.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// An engine that writes padding and reads text with or without it.
pub const fn base64_engine(alphabet: &Alphabet) -> GeneralPurpose {
    let config = GeneralPurposeConfig::new();
    GeneralPurpose::new(alphabet, config.with_decode_padding_mode(DecodePaddingMode::Indifferent))
}

static BASE64_URL: GeneralPurpose = base64_engine(&alphabet::URL_SAFE);

/// The byte that `text` starts with, if it starts with a `%XX` escape.
pub fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? << 4 | digit(low)?).ok()
}

/// Decodes `%XX`. A `+` stays a plus, and a broken escape stays as it is.
pub fn percent_decode<'a>(request: &'a dyn Request, text: &'a [u8]) -> &'a [u8] {
    if memchr::memchr(b'%', text).is_none() {
        return text;
    }
    let mut decoded = Buffer::new(request, text.len());
    percent_encoding::percent_decode(text).for_each(|byte| decoded.push(&[byte]));
    decoded.finish()
}

/// Percent-encodes the bytes in `set`, in upper case.
pub fn percent_encode<'a>(
    request: &'a dyn Request,
    text: &[u8],
    set: &'static AsciiSet,
) -> &'a [u8] {
    let mut encoded = Buffer::new(request, text.len() * 3);
    percent_encoding::percent_encode(text, set).for_each(|run| encoded.push(run.as_bytes()));
    encoded.finish()
}

/// A value for a query that a signer writes.
pub fn query_value(text: impl AsRef<[u8]>) -> String {
    percent_encoding::percent_encode(text.as_ref(), RESERVED).to_string()
}

/// Padded base64url.
pub fn base64_url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL.encode(bytes)
}

/// Decodes base64 in either alphabet, padded or not, percent-encoded or not.
pub fn base64_decode<'a>(request: &'a dyn Request, text: &[u8]) -> Option<&'a [u8]> {
    let bytes = request.scratch(base64::decoded_len_estimate(text.len()));
    let len = base64_decode_into(request, text, bytes)?;
    bytes.get(..len)
}

/// Like [`base64_decode`], into `bytes`. Returns how many it filled.
#[inline]
pub fn base64_decode_into(request: &dyn Request, text: &[u8], bytes: &mut [u8]) -> Option<usize> {
    BASE64_URL.decode_slice(text, bytes).ok().or_else(|| {
        let respelt = request.scratch(text.len());
        let mut len = 0;
        for (slot, byte) in respelt.iter_mut().zip(percent_encoding::percent_decode(text)) {
            *slot = match byte {
                b'+' => b'-',
                b'/' => b'_',
                other => other,
            };
            len += 1;
        }
        BASE64_URL.decode_slice(split_at(respelt, len).0, bytes).ok()
    })
}

/// The bytes of a key that the policy writes in base64.
pub fn base64_key(secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let decoded = [BASE64_URL.decode(secret), base64_engine(&alphabet::STANDARD).decode(secret)];
    let key = decoded.map(|bytes| bytes.map(Zeroizing::new)).into_iter().flatten().next();
    key.filter(|key| !key.is_empty()).ok_or("must be the key's bytes in base64")
}
