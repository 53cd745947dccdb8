//! Removes tokens whose separator was damaged by HTML escaping, JSON escaping or repeated
//! percent-encoding, as in `a=1&amp;sig=x`. Such a token fails verification, but it must stay out
//! of logs, because a reader could repair the link.

use super::arena::Arena;
use super::bytes::{Buffer, split_at};
use super::query::{Name, pairs};

/// The strings that the `&` or `?` before a token may have been turned into.
const SEPARATORS: &[&str] =
    &["amp;", "amp%3B", "%26", "%2526", "\\u0026", "%5Cu0026", "%3F", "%253F", "?", ";", "&"];

/// Returns `query` with each parameter truncated where a damaged token starts, or `None` if there
/// is no damaged token. `names` are the token's parameter names.
pub fn strip_from_query<'a>(
    arena: &'a (impl Arena + ?Sized),
    query: &'a [u8],
    names: &[Name],
) -> Option<&'a [u8]> {
    if pairs(query).all(|pair| text_before_token(pair, names).is_none()) {
        return None;
    }
    let mut kept = Buffer::new(arena, query.len());
    for pair in pairs(query).map(|pair| text_before_token(pair, names).unwrap_or(pair)) {
        if !kept.is_empty() && !pair.is_empty() {
            kept.push(b"&");
        }
        kept.push(pair);
    }
    Some(kept.finish())
}

/// Returns the part of `text` before the first damaged token. A damaged token is one of `names`
/// after a damaged separator or at the start of `text` with its `=`
/// percent-encoded.
pub fn text_before_token<'a>(text: &'a [u8], names: &[Name]) -> Option<&'a [u8]> {
    let strip_separator = |text: &'a [u8]| {
        SEPARATORS.iter().find_map(|separator| {
            let (head, end) = split_at(text, text.len().saturating_sub(separator.len()));
            end.eq_ignore_ascii_case(separator.as_bytes()).then_some(head)
        })
    };
    memchr::memchr2_iter(b'=', b'%', text).find_map(|at| {
        let (head, rest) = split_at(text, at);
        let is_encoded = match rest {
            [b'=', ..] => false,
            [_, b'3', b'D' | b'd', ..] | [_, b'2', b'5', b'3', b'D' | b'd', ..] => true,
            _ => return None,
        };
        let prefix = names.iter().find_map(|name| match head.strip_suffix(name.as_bytes())? {
            nothing @ [] if is_encoded => Some(nothing),
            before => strip_separator(before),
        });
        // The separator may have been escaped more than once, as in `&amp;amp;`.
        std::iter::successors(prefix, |head| strip_separator(head)).last()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::query::names;
    use crate::wire::testing::{FakeRequest, text};

    fn strip_token(query: &str) -> Option<String> {
        let request = FakeRequest::default();
        strip_from_query(&request, query.as_bytes(), &names(["sig"])).map(|left| text(left).into())
    }

    #[test]
    fn a_damaged_token_is_removed_with_its_separator() {
        for query in [
            "a=1?sig=x",
            "a=1;sig=x",
            r"a=1\u0026sig=x",
            "a=1%26sig%3Dx",
            "a=1%3fsig%3dx",
            "a=1%2526sig%253Dx",
            "a=1%253fsig%253dx",
        ] {
            assert_eq!(strip_token(query).as_deref(), Some("a=1"), "{query}");
        }
    }

    #[test]
    fn a_doubly_escaped_separator_is_removed_and_leaves_no_empty_pair() {
        assert_eq!(strip_token("a=1&amp;amp;sig=x&b=2").as_deref(), Some("a=1&b=2"));
    }

    #[test]
    fn a_name_needs_a_separator_before_it_and_an_equals_sign_after() {
        for query in ["sig=x", "a=1&xsig=x", "a=1;sigs=x", "a=1;sig", "a=1;sig%20"] {
            assert_eq!(strip_token(query), None, "{query}");
        }
    }
}
