//! The form in which a link and its grants carry the values of `$signed_urls_claim_NAME`.
//!
//! It is a query string, such as `plan=gold&org_id=7`. It needs no escape in JSON, so both kinds of
//! grant contain the same bytes. Each value has its name, so a grant stays right when the policy's
//! `exposeClaims` changes.

use crate::wire::arena::Arena;
use crate::wire::bytes::concat;
use crate::wire::encoding::{percent_decode, percent_encode};
use crate::wire::query::{name_and_value, pairs};

/// Returns `exposed` with one more variable.
pub fn append<'a>(
    arena: &'a (impl Arena + ?Sized),
    exposed: &[u8],
    name: &str,
    value: &[u8],
) -> &'a [u8] {
    let keep = |byte: u8| byte.is_ascii_graphic() && !b"\"%&\\".contains(&byte);
    let separator: &[u8] = if exposed.is_empty() { b"" } else { b"&" };
    concat(arena, &[exposed, separator, name.as_bytes(), b"=", percent_encode(arena, value, keep)])
}

/// Returns the name and the value of each variable in `exposed`. nginx never writes a value with a
/// control character, but an application may make grants too, so such a value is left out.
pub fn entries<'a>(
    arena: &'a (impl Arena + ?Sized),
    exposed: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let decoded = pairs(exposed)
        .map(name_and_value)
        .map(|(name, value)| (name, percent_decode(arena, value)));
    decoded.filter(|(_, value)| !value.is_empty() && !value.iter().any(u8::is_ascii_control))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::arena::HeapArena;

    #[test]
    fn a_value_cannot_add_a_variable_or_end_a_json_string() {
        let (arena, value) = (HeapArena::default(), "a&role=admin\"\\%41 \u{E9}".as_bytes());
        let exposed = append(&arena, b"", "plan", value);
        assert_eq!(exposed, b"plan=a%26role=admin%22%5C%2541%20%C3%A9");
        assert_eq!(Vec::from_iter(entries(&arena, exposed)), [(&b"plan"[..], value)]);
    }

    #[test]
    fn a_value_with_a_control_character_is_left_out() {
        let arena = HeapArena::default();
        assert_eq!(Vec::from_iter(entries(&arena, b"a=x%0Ay&b=1")), [(&b"b"[..], &b"1"[..])]);
    }
}
