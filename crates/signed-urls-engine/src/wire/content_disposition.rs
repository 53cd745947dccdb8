//! Writes the `Content-Disposition` header of a download (RFC 6266).

use super::arena::Arena;
use super::bytes::{Buffer, concat};
use super::encoding::{is_unreserved, percent_encode};

/// Returns the header's value for a download that is saved as `name`. It is printable ASCII.
///
/// `filename` has `_` for each character that clients read differently, as appendix D advises. If
/// there is one, `filename*` follows with the exact name.
pub fn attachment<'a>(arena: &'a (impl Arena + ?Sized), name: &str) -> &'a [u8] {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !b"\"%;\\".contains(byte);
    let mut fallback = Buffer::new(arena, name.len());
    for character in name.chars() {
        fallback.push(&[u8::try_from(character).ok().filter(is_plain).unwrap_or(b'_')]);
    }
    let fallback = fallback.finish();
    let [parameter, exact]: [&[u8]; 2] = match fallback == name.as_bytes() {
        true => [b"", b""],
        false => [b"; filename*=UTF-8''", percent_encode(arena, name.as_bytes(), is_unreserved)],
    };
    concat(arena, &[b"attachment; filename=\"", fallback, b"\"", parameter, exact])
}
