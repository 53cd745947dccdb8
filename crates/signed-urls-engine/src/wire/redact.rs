//! Finds and redacts signatures anywhere in a URL, however many times they were percent-encoded.
//!
//! A signature is replaced with its digest. The redacted URL grants no access, and different URLs
//! stay different, so it is still a safe cache key even if the redacted value belonged to the
//! application and was not a signature.

use arrayvec::ArrayVec;
use sha2::{Digest, Sha256};

use super::arena::Arena;
use super::bytes::{Buffer, offset, split_at};
use super::encoding::{escaped_byte, is_unreserved};

/// The length of an MD5 digest in base64. No algorithm accepts a shorter signature.
pub const MIN_SIGNATURE_LEN: usize = 22;
/// Only this many leading bytes of a parameter's name are compared.
pub const MAX_NAME_LEN: usize = 64;

/// The prefix of the text that replaces a signature. It is followed by 32 hex digits.
pub const MARKER: &[u8] = b"redacted-";
const REPLACEMENT_LEN: usize = MARKER.len() + 32;

// A replacement must be long enough to count as a signature, so that it is redacted again if a
// client sends it. Otherwise the client could use it to reach another URL's cache entry.
const _: () = assert!(REPLACEMENT_LEN >= MIN_SIGNATURE_LEN);
// `redact` relies on this for the size of its buffer.
const _: () = assert!(REPLACEMENT_LEN <= 2 * MIN_SIGNATURE_LEN);

/// One byte of a text, after every layer of percent-encoding has been decoded.
struct DecodedByte {
    byte: u8,
    /// The number of times that the byte was percent-encoded.
    depth: usize,
    /// The length of the encoded form in the text.
    len: usize,
}

/// Returns `text` with each of `signatures` replaced by its digest. The signatures must be
/// subslices of `text`, in order, each at least [`MIN_SIGNATURE_LEN`] bytes long. If there are
/// none, `text` is returned without being copied.
pub fn redact<'a>(
    arena: &'a (impl Arena + ?Sized),
    text: &'a [u8],
    signatures: impl Iterator<Item = &'a [u8]>,
) -> &'a [u8] {
    let (mut redacted, mut copied) = (None, 0);
    for signature in signatures {
        let buffer = redacted.get_or_insert_with(|| Buffer::new(arena, 2 * text.len()));
        let start = offset(text, signature);
        let digest = Sha256::digest(signature).first_chunk().copied().unwrap_or_default();
        buffer.push(text.get(copied..start).unwrap_or_default());
        buffer.push(MARKER);
        buffer.push(const_hex::Buffer::<16>::new().format(&digest).as_bytes());
        copied = start + signature.len();
    }
    redacted.map_or(text, |mut buffer| {
        buffer.push(split_at(text, copied).1);
        buffer.finish()
    })
}

/// Returns the parameter values in `text` that are long enough to be a signature and whose name
/// `is_signature` accepts. `text` is a path or one `name=value` pair of a query. A parameter may be
/// nested in the value of another.
pub fn signature_values(
    text: &[u8],
    is_signature: impl Fn(&[u8]) -> bool,
) -> impl Iterator<Item = &[u8]> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let mut name = ArrayVec::<u8, MAX_NAME_LEN>::new();
        let mut is_nested = rest.len() != text.len();
        while rest.len() > MIN_SIGNATURE_LEN {
            let next = decode_first(rest)?;
            rest = split_at(rest, next.len).1;
            if is_unreserved(next.byte) {
                name.extend((!name.is_full()).then_some(next.byte));
                continue;
            }
            // Gson writes `=` as `\u003d`.
            let after_escape = rest.strip_prefix(b"u003d").filter(|_| next.byte == b'\\');
            rest = after_escape.unwrap_or(rest);
            let is_equals = next.byte == b'=' || after_escape.is_some();
            // Some JSON encoders write `&` as `\u0026`, which leaves `u0026` in front of the name.
            if is_equals && is_signature(name.strip_prefix(b"u0026").unwrap_or(&name)) {
                // A quote also ends a nested value, because JSON and CMCD (Common Media Client
                // Data) put a nested URL in quotes.
                let is_end = |decoded: &DecodedByte| {
                    decoded.depth <= next.depth
                        && (decoded.byte == b'&' || is_nested && decoded.byte == b'"')
                };
                let (value, after) = split_before(rest, is_end);
                if value.len() >= MIN_SIGNATURE_LEN {
                    rest = after;
                    return Some(value);
                }
            }
            name.clear();
            is_nested = true;
        }
        None
    })
}

/// Returns the path segments of any URLs nested in `text`, whose slashes may be percent-encoded.
/// Text that is not a URL is split in the same way.
pub fn nested_segments(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let (segment, after) =
            split_before(rest?, |decoded| matches!(decoded.byte, b'/' | b'?' | b'"' | b'\\'));
        rest = decode_first(after).map(|separator| {
            let next = split_at(after, separator.len).1;
            // PHP's JSON encoder writes a slash as `\/`.
            let slash = decode_first(next).filter(|slash| [separator.byte, slash.byte] == *b"\\/");
            split_at(next, slash.map_or(0, |slash| slash.len)).1
        });
        Some(segment)
    })
}

/// Returns `text` with every layer of percent-encoding decoded.
pub fn decode_fully<'a>(arena: &'a (impl Arena + ?Sized), mut text: &'a [u8]) -> &'a [u8] {
    if !text.contains(&b'%') {
        return text;
    }
    let mut decoded = Buffer::new(arena, text.len());
    while let Some(next) = decode_first(text) {
        decoded.push(&[next.byte]);
        text = split_at(text, next.len).1;
    }
    decoded.finish()
}

fn split_before(text: &[u8], is_end: impl Fn(&DecodedByte) -> bool) -> (&[u8], &[u8]) {
    let mut len = 0;
    while let Some(next) = decode_first(split_at(text, len).1).filter(|next| !is_end(next)) {
        len += next.len;
    }
    split_at(text, len)
}

/// Decodes the first byte of `text` through every layer of percent-encoding. Each additional layer
/// only inserts `25`, so `%3D` becomes `%253D`.
fn decode_first(text: &[u8]) -> Option<DecodedByte> {
    let mut first = DecodedByte { byte: *text.first()?, depth: 0, len: 1 };
    while first.byte == b'%'
        && let [high, low, ..] = *split_at(text, first.len).1
        && let Some(byte) = escaped_byte(&[b'%', high, low])
    {
        first = DecodedByte { byte, depth: first.depth + 1, len: first.len + 2 };
    }
    Some(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text, texts};

    const SIGNATURE: &str = "0123456789abcdefghijkl";

    /// The values of `sig` in `pattern`, in which `#` stands for a signature.
    fn found(pattern: &str) -> String {
        let pair = pattern.replace('#', SIGNATURE);
        let values = signature_values(pair.as_bytes(), |name| name == b"sig");
        texts(values).join(" ").replace(SIGNATURE, "#")
    }

    #[test]
    fn a_value_is_found_at_any_depth_and_ends_where_its_url_does() {
        for pattern in [
            "sig=#",
            "a=1;sig=#",
            r"a=1\u0026sig=#",
            r#"j={"u":"/a?b\u003d1\u0026sig\u003d#"}"#,
            r#"CMCD=nor="7.ts?sig=#",ot=v"#,
            "CMCD=nor%3D%227.ts%3Fsig%3D#%22%2Cot%3Dv",
            "CMCD=nor%3D%227.ts%253Fsig%253D#%2526a%253D1%22",
            "next=%25253F%73ig%25253d#",
        ] {
            assert_eq!(found(pattern), "#", "{pattern}");
        }
        assert_eq!(found("a=%3Fsig%3D#%26sig%3D#"), "# #");
        assert_eq!(found("sig=a%26b\"#"), "a%26b\"#");
    }

    #[test]
    fn another_name_or_a_short_value_is_not_a_signature() {
        for pattern in ["xsig=#", "sigs=#", "a=sig#", "sig=123456789012345678901", "a=?sig=1&b=#"] {
            assert_eq!(found(pattern), "", "{pattern}");
        }
    }

    #[test]
    fn a_replacement_is_the_start_of_a_sha256() {
        let request = FakeRequest::default();
        let whole = SIGNATURE.as_bytes();
        // printf 0123456789abcdefghijkl | sha256sum
        assert_eq!(
            text(redact(&request, whole, [whole].into_iter())),
            "redacted-26594ba2c73ebc172047f2305663bc2c"
        );
    }
}
