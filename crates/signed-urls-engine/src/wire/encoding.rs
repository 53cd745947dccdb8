//! Percent-encoding and percent-decoding (RFC 3986).

use super::arena::Arena;
use super::bytes::{Buffer, find, split_at};

/// Returns true if `byte` is one of RFC 3986's unreserved characters.
pub fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// Decodes the `%XX` escape at the start of `text`, if there is one.
pub fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? << 4 | digit(low)?).ok()
}

/// Returns true if `text` contains a valid `%XX` escape, so that decoding would change it.
pub fn has_escape(text: &[u8]) -> bool {
    memchr::memchr_iter(b'%', text).any(|at| escaped_byte(split_at(text, at).1).is_some())
}

/// Decodes `%XX` escapes and turns `+` into a space, as in HTML form data.
pub fn form_decode<'a>(arena: &'a (impl Arena + ?Sized), text: &'a [u8]) -> &'a [u8] {
    let with_spaces = arena.alloc_bytes(text.len());
    for (slot, &byte) in with_spaces.iter_mut().zip(text) {
        *slot = if byte == b'+' { b' ' } else { byte };
    }
    percent_decode(arena, with_spaces)
}

/// Decodes `%XX` escapes. A `+` and an invalid escape are left unchanged.
pub fn percent_decode<'a>(arena: &'a (impl Arena + ?Sized), text: &'a [u8]) -> &'a [u8] {
    find(text, b'%').map_or(text, |_| decode_escapes(arena, text))
}

fn decode_escapes<'a>(arena: &'a (impl Arena + ?Sized), mut text: &[u8]) -> &'a [u8] {
    let mut decoded = Buffer::new(arena, text.len());
    while let Some(at) = find(text, b'%') {
        let (plain, escape) = split_at(text, at);
        let (byte, width) = escaped_byte(escape).map_or((b'%', 1), |byte| (byte, 3));
        if at > 0 {
            decoded.push(plain);
        }
        decoded.push(&[byte]);
        text = split_at(escape, width).1;
    }
    decoded.push(text);
    decoded.finish()
}

/// Percent-encodes `text`. Each byte is written as the byte that `literal_for` returns or, if that
/// is `None`, as an escape with the given hex `digits`. The `percent_encoding` crate is too slow
/// for a path in which every byte needs an escape (see `bench/worst-case.pl`).
pub fn percent_encode_with<'a>(
    arena: &'a (impl Arena + ?Sized),
    text: &[u8],
    digits: &[u8; 16],
    literal_for: impl Fn(u8) -> Option<u8>,
) -> &'a [u8] {
    let mut encoded = Buffer::new(arena, text.len() * 3);
    let digit = |value: u8| digits.get(usize::from(value)).copied().unwrap_or_default();
    for &byte in text {
        match literal_for(byte) {
            Some(plain) => encoded.push(&[plain]),
            None => encoded.push(&[b'%', digit(byte >> 4), digit(byte & 15)]),
        }
    }
    encoded.finish()
}

/// Percent-encodes every byte for which `keep` returns false, with upper-case hex digits.
pub fn percent_encode<'a>(
    arena: &'a (impl Arena + ?Sized),
    text: &[u8],
    keep: impl Fn(u8) -> bool,
) -> &'a [u8] {
    percent_encode_with(arena, text, b"0123456789ABCDEF", |byte| keep(byte).then_some(byte))
}

/// Returns `text` for use in a log or a header. Control characters and the bytes that `also` selects
/// are percent-encoded. So is any `%` that looks like an escape, so that the result decodes to `text`.
pub fn escape_for_log(text: &[u8], also: fn(u8) -> bool) -> impl Iterator<Item = u8> + Clone {
    text.iter().enumerate().flat_map(move |(at, &byte)| {
        let must_escape = byte.is_ascii_control()
            || also(byte)
            || text.get(at..).and_then(escaped_byte).is_some();
        let escape = percent_encoding::percent_encode_byte(byte).bytes();
        escape.take(if must_escape { 3 } else { 0 }).chain((!must_escape).then_some(byte))
    })
}

/// Percent-encodes a query parameter's value for a signer. Only unreserved characters are kept.
#[cfg(any(test, feature = "tools"))]
pub fn query_value(text: impl AsRef<[u8]>) -> String {
    use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encoding::percent_encode(text.as_ref(), RESERVED).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text};

    #[test]
    fn an_escape_is_two_hex_digits_in_either_case() {
        assert_eq!(
            [b"%00", b"%aF", b"%Ff"].map(|escape| escaped_byte(escape)),
            [Some(0), Some(0xAF), Some(0xFF)]
        );
        for broken in ["", "%", "%4", "%4g", "%g4", "%+4", "% 4", "a%41", "%é"] {
            assert_eq!(escaped_byte(broken.as_bytes()), None, "{broken}");
        }
        assert!(has_escape(b"%%41") && !has_escape(b"100%4"));
    }

    #[test]
    fn decoding_is_done_once_and_keeps_plus_and_invalid_escapes() {
        let request = FakeRequest::default();
        for (sent, decoded) in [
            ("%41b%43d", "AbCd"),
            ("%2541", "%41"),
            ("a+b", "a+b"),
            ("%%41%4", "%A%4"),
            ("%c3%A9", "é"),
        ] {
            assert_eq!(text(percent_decode(&request, sent.as_bytes())), decoded);
        }
    }

    #[test]
    fn in_a_form_only_a_raw_plus_is_a_space() {
        assert_eq!(text(form_decode(&FakeRequest::default(), b"a+b%2Bc%20")), "a b+c ");
    }

    #[test]
    fn encoding_uses_the_given_hex_digits_and_literals() {
        let request = FakeRequest::default();
        assert_eq!(text(percent_encode(&request, b"\0\xAF/", is_unreserved)), "%00%AF%2F");
        let literal_for = |byte| (byte == b' ').then_some(b'+');
        assert_eq!(
            text(percent_encode_with(&request, b"/ ", b"0123456789abcdef", literal_for)),
            "%2f+"
        );
    }

    #[test]
    fn a_query_value_keeps_just_the_unreserved_characters() {
        let kept: Vec<u8> = (0..=255).filter(|&byte| is_unreserved(byte)).collect();
        assert_eq!(
            text(&kept),
            "-.0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz~"
        );
        assert_eq!(query_value(&kept), text(&kept));
        assert_eq!(query_value("+ &=%*é"), "%2B%20%26%3D%25%2A%C3%A9");
    }
}
