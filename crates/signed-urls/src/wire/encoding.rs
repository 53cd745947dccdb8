//! Percent-encoding.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

use super::bytes::{Buffer, find, split_at};
use crate::request::Request;

/// Everything but RFC 3986's unreserved characters.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The byte that `text` starts with, if it starts with a `%XX` escape.
pub fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? << 4 | digit(low)?).ok()
}

/// Decodes `%XX`. A `+` stays a plus, and a broken escape stays as it is.
#[inline]
pub fn percent_decode<'a>(request: &'a dyn Request, text: &'a [u8]) -> &'a [u8] {
    find(text, b'%').map_or(text, |_| decode_escapes(request, text))
}

#[inline(never)]
fn decode_escapes<'a>(request: &'a dyn Request, mut text: &[u8]) -> &'a [u8] {
    let mut decoded = Buffer::new(request, text.len());
    while let Some(at) = find(text, b'%') {
        let (plain, escape) = split_at(text, at);
        let (byte, width) = escaped_byte(escape).map_or((b'%', 1), |byte| (byte, 3));
        decoded.push(plain);
        decoded.push(&[byte]);
        text = split_at(escape, width).1;
    }
    decoded.push(text);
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
