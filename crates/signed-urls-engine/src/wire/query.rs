//! Finds a token's parameters in a query string, and removes them.

use super::arena::Arena;
use super::bytes::{Buffer, concat, offset, split, split_at, split_once};

/// The name of a query parameter or a cookie. When parameters are removed, a trailing `*` matches
/// any suffix.
pub type Name = Box<str>;

pub fn names<const N: usize>(names: [&str; N]) -> [Name; N] {
    names.map(Name::from)
}

/// Returns the `name=value` pairs of a query, without decoding them.
pub fn pairs(query: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    split(query, b'&')
}

/// Splits a pair into its name and value. The value is empty if there is no `=`.
pub fn name_and_value(pair: &[u8]) -> (&[u8], &[u8]) {
    split_once(pair, b'=').unwrap_or(split_at(pair, pair.len()))
}

/// Returns the value of `pair` if its name is exactly `name`.
pub fn value_of<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (head, rest) = pair.split_at_checked(name.len())?;
    let value = match rest {
        [b'=', value @ ..] => value,
        [] => rest,
        _ => return None,
    };
    (head == name.as_bytes()).then_some(value)
}

pub fn has(query: &[u8], name: &str) -> bool {
    pairs(query).any(|pair| value_of(pair, name).is_some())
}

/// Splits `query` into three parts: the text before a sequence of parameters (including the `&`),
/// the sequence itself, and the text after it. `sequence` gives each parameter's name and its value
/// as a subslice of `query`; a parameter whose value is `None` is skipped. Returns `None` unless
/// the parameters are adjacent, in that order and not empty.
pub fn split_around_params<'a>(
    query: &'a [u8],
    sequence: &[(&str, Option<&'a [u8]>)],
) -> Option<[&'a [u8]; 3]> {
    let mut span: Option<(usize, usize)> = None;
    for &(name, value) in sequence {
        let Some(value) = value else { continue };
        let start = offset(query, value).checked_sub(name.len() + 1)?;
        if value.is_empty() || span.is_some_and(|(_, end)| start != end + 1) {
            return None;
        }
        span = Some((span.map_or(start, |(first, _)| first), offset(query, value) + value.len()));
    }
    let (start, end) = span?;
    Some([query.get(..start)?, query.get(start..end)?, query.get(end..)?])
}

/// Returns true if the name of `pair` matches one of `names`.
pub fn is_named(pair: &[u8], names: &[Name]) -> bool {
    names.iter().any(|name| match name.strip_suffix('*') {
        Some(prefix) => pair.starts_with(prefix.as_bytes()),
        None => value_of(pair, name).is_some(),
    })
}

/// Returns `query` without the parameters that match `names`. All other bytes are unchanged.
pub fn without<'a>(arena: &'a (impl Arena + ?Sized), query: &'a [u8], names: &[Name]) -> &'a [u8] {
    retain(arena, query, |pair| !is_named(pair, names))
}

/// Joins two queries with `&`, unless one of them is empty.
pub fn join<'a>(arena: &'a (impl Arena + ?Sized), first: &'a [u8], second: &'a [u8]) -> &'a [u8] {
    match (first, second) {
        (only, []) | ([], only) => only,
        _ => concat(arena, &[first, b"&", second]),
    }
}

/// Returns `path?query`, or just `path` if `query` is empty.
pub fn path_with_query<'a>(
    arena: &'a (impl Arena + ?Sized),
    path: &'a [u8],
    query: &[u8],
) -> &'a [u8] {
    if query.is_empty() { path } else { concat(arena, &[path, b"?", query]) }
}

/// Applies the changes that turned the query `sent` into `kept` to `args`, a query that the server
/// may have rewritten. Pairs that were removed from `sent` are removed from `args`, and pairs that
/// were appended are appended. Whole pairs are compared, so a parameter that the server added is
/// kept even if it has the same name as a token's.
pub fn apply_difference<'a>(
    arena: &'a (impl Arena + ?Sized),
    args: &'a [u8],
    sent: &[u8],
    kept: &'a [u8],
) -> &'a [u8] {
    let mut rest = pairs(kept).peekable();
    // A client decides how many pairs are removed, so they are sorted and found by binary search.
    // An arena provides only bytes, so each pair is stored as its start and end in `sent`.
    type StoredRange = [[u8; size_of::<usize>()]; 2];
    let bytes = arena.alloc_bytes(pairs(sent).count() * size_of::<StoredRange>());
    let ranges: &mut [StoredRange] = bytes.as_chunks_mut().0.as_chunks_mut().0;
    let missing = pairs(sent).filter(|pair| rest.next_if_eq(pair).is_none() && !pair.is_empty());
    let mut count = 0;
    for (pair, range) in missing.zip(&mut *ranges) {
        let start = offset(sent, pair);
        *range = [start, start + pair.len()].map(usize::to_ne_bytes);
        count += 1;
    }
    let pair_at = |range: &StoredRange| {
        let [start, end] = range.map(usize::from_ne_bytes);
        sent.get(start..end).unwrap_or_default()
    };
    let removed = ranges.get_mut(..count).unwrap_or_default();
    removed.sort_unstable_by_key(pair_at);

    let added = split_at(kept, rest.next().map_or(kept.len(), |pair| offset(kept, pair))).1;
    let remaining = match removed.is_empty() {
        true => args,
        false => retain(arena, args, |pair| {
            removed.binary_search_by(|range| pair_at(range).cmp(pair)).is_err()
        }),
    };
    // A policy that ran earlier for this request may already have appended these pairs.
    match remaining.strip_suffix(added) {
        Some([] | [.., b'&']) => remaining,
        _ => join(arena, remaining, added),
    }
}

/// Returns the pairs of `query` for which `keep` returns true.
pub fn retain<'a>(
    arena: &'a (impl Arena + ?Sized),
    query: &[u8],
    keep: impl Fn(&[u8]) -> bool,
) -> &'a [u8] {
    let mut kept = Buffer::new(arena, query.len());
    for (index, pair) in pairs(query).filter(|pair| keep(pair)).enumerate() {
        if index > 0 {
            kept.push(b"&");
        }
        kept.push(pair);
    }
    kept.finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text};

    #[test]
    fn a_name_must_match_exactly_without_decoding() {
        let value = |pair: &'static str| value_of(pair.as_bytes(), "sig").map(text);
        assert_eq!(["sig=a=b", "sig=", "sig"].map(value), [Some("a=b"), Some(""), Some("")]);
        assert_eq!(["sigs=a", "xsig=a", "Sig=a", "%73ig=a", "si", ""].map(value), [None; 6]);
        assert!(has(b"a&sig", "sig") && !has(b"a=sig;sig=1", "sig"));
    }

    #[test]
    fn removing_names_leaves_every_other_byte() {
        let (request, names) = (FakeRequest::default(), names(["t", "x-*"]));
        for (query, remaining) in [
            ("t=1", ""),
            ("a=%2f+&t=1&b&t", "a=%2f+&b"),
            ("&a&&t=1&", "&a&&"),
            ("tt=1&x-a=2&x-&x=3", "tt=1&x=3"),
        ] {
            assert_eq!(text(without(&request, query.as_bytes(), &names)), remaining);
        }
    }

    #[test]
    fn a_sequence_must_be_in_order_and_adjacent() {
        let sequence = |query: &'static str| {
            let value = |name| pairs(query.as_bytes()).find_map(|pair| value_of(pair, name));
            let sequence = ["a", "b", "c"].map(|name| (name, value(name)));
            split_around_params(query.as_bytes(), &sequence).map(|parts| parts.map(text))
        };
        assert_eq!(sequence("x&a=1&b=2&c=3&y"), Some(["x&", "a=1&b=2&c=3", "&y"]));
        assert_eq!(sequence("a=1&c=3"), Some(["", "a=1&c=3", ""]));
        assert_eq!(
            ["b=2&a=1", "a=1&x&b=2", "a=1&&b=2", "a=&b=2", "a", "x"].map(sequence),
            [None; 6]
        );
    }

    #[test]
    fn an_empty_query_adds_no_separator() {
        let request = FakeRequest::default();
        let joined = [("a", "b"), ("a", ""), ("", "b")]
            .map(|(a, b)| text(join(&request, a.as_bytes(), b.as_bytes())));
        assert_eq!(joined, ["a&b", "a", "b"]);
        assert_eq!(text(path_with_query(&request, b"/p", b"")), "/p");
        assert_eq!(text(path_with_query(&request, b"/p", b"a")), "/p?a");
    }

    #[test]
    fn rewritten_args_lose_only_the_clients_own_token() {
        let request = FakeRequest::default();
        let args = apply_difference(&request, b"t=server&a=1&t=client", b"a=1&t=client", b"a=1");
        assert_eq!(text(args), "t=server&a=1");
    }

    #[test]
    fn rewritten_args_lose_any_number_of_pairs() {
        let request = FakeRequest::default();
        let padding: String = (0..2000).map(|number| format!("x={number}&")).collect();
        let sent = format!("{padding}a=1&t=client");
        let args = format!("b=2&{sent}");
        let args = apply_difference(&request, args.as_bytes(), sent.as_bytes(), b"a=1");
        assert_eq!(text(args), "b=2&a=1");
    }

    #[test]
    fn parameters_from_the_token_are_added_to_rewritten_args_once() {
        let request = FakeRequest::default();
        let rewrite = |args: &'static str| {
            text(apply_difference(&request, args.as_bytes(), b"a&t=1", b"a&id=7"))
        };
        assert_eq!(
            ["x&a&t=1", "x&a&id=7", "uid=7"].map(rewrite),
            ["x&a&id=7", "x&a&id=7", "uid=7&id=7"]
        );
    }
}
