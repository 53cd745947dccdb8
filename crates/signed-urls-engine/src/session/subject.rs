//! The subject of a playlist grant: a URL's path and query, normalized so that it does not depend
//! on how a player encodes them. docs/formats.md specifies it. Grants already issued depend on it,
//! so it must not change.

use arrayvec::ArrayVec;

use crate::wire::arena::Arena;
use crate::wire::bytes::{Buffer, concat, lower_case};
use crate::wire::encoding::{form_decode, is_unreserved, percent_encode};
use crate::wire::origin::Origin;
use crate::wire::query::{name_and_value, pairs};

/// The name of the query parameter that contains the grant.
pub const PARAMETER: &str = "su-grant";

const MAX_PAIRS: usize = 64;

/// Returns a URL's subject: the decoded path, followed by `\0&name=value` for each pair of the
/// query. Players re-encode a query and may sort it, so the pairs get one encoding and are sorted
/// by name. Returns `None` if there are more than [`MAX_PAIRS`] pairs.
pub fn subject<'a>(
    arena: &'a (impl Arena + ?Sized),
    served: &'a [u8],
    query: &'a [u8],
) -> Option<&'a [u8]> {
    let normalize = |text| percent_encode(arena, form_decode(arena, text), is_unreserved);
    let mut signed_pairs = ArrayVec::<_, MAX_PAIRS>::new();
    for (position, pair) in pairs(query).filter(|pair| !is_added_by_player(pair)).enumerate() {
        let (name, value) = name_and_value(pair);
        signed_pairs.try_push((normalize(name), position, normalize(value))).ok()?;
    }
    if signed_pairs.is_empty() {
        return Some(served);
    }
    // Pairs with the same name keep their order, because an origin may read either the first or the
    // last.
    signed_pairs.sort_unstable();
    let len: usize = signed_pairs.iter().map(|(name, _, value)| name.len() + value.len() + 3).sum();
    let mut subject = Buffer::new(arena, served.len() + len);
    subject.push(served);
    for &(name, _, value) in &signed_pairs {
        [b"\0&", name, b"=", value].iter().for_each(|part| subject.push(part));
    }
    Some(subject.finish())
}

/// Returns the host that a grant is bound to, in lower case and with its port unless that is the
/// default.
pub fn host<'a>(arena: &'a (impl Arena + ?Sized), origin: &Origin<'a>) -> &'a [u8] {
    match origin.host_and_port(origin.authority) {
        (host, b"") if !host.iter().any(u8::is_ascii_uppercase) => host,
        (host, port) => concat(arena, &[lower_case(arena, host), port]),
    }
}

/// Returns true for an empty pair, or a parameter that players add by themselves. A pair with a `;`
/// does not count, because some origins split a query there and would see another parameter.
pub fn is_added_by_player(pair: &[u8]) -> bool {
    let name = name_and_value(pair).0;
    let is_known = name.starts_with(b"_HLS_") || name.starts_with(b"_DASH_") || name == b"CMCD";
    pair.is_empty() || is_known && !pair.contains(&b';')
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::arena::HeapArena;

    fn subject_of(query: &str) -> Option<String> {
        let arena = HeapArena::default();
        Some(subject(&arena, b"/a b", query.as_bytes())?.escape_ascii().to_string())
    }

    #[test]
    fn a_player_may_encode_sort_and_add_parameters() {
        assert_eq!(subject_of("b=x%20y&a&c=~,").unwrap(), r"/a b\x00&a=\x00&b=x%20y\x00&c=~%2C");
        assert_eq!(
            subject_of("_HLS_msn=4&a=&CMCD=d%3D4&b=x+y&&c=%7E%2c&_DASH_pathway=z"),
            subject_of("b=x%20y&a&c=~,")
        );
        assert_eq!(subject_of("_HLS_part=1").unwrap(), "/a b");
    }

    #[test]
    fn queries_that_an_origin_reads_differently_have_different_subjects() {
        for (first, second) in [
            ("a=1&a=2", "a=2&a=1"),
            ("a=1&b=2", "a=1%26b=2"),
            ("a=+", "a=%2B"),
            ("", "CMCD=x;id=2"),
            ("", "cmcd=x"),
        ] {
            assert_ne!(subject_of(first), subject_of(second), "{first} and {second}");
        }
    }

    #[test]
    fn a_query_with_too_many_pairs_has_no_subject() {
        assert!(
            subject_of(&"a=1&".repeat(64)).is_some() && subject_of(&"a=1&".repeat(65)).is_none()
        );
    }
}
