//! Glob patterns, in which `*` matches any sequence of characters and `?` matches one character.

use super::arena::Arena;
use super::bytes::{Buffer, split_at};
use super::encoding::escaped_byte;

// A compiled pattern stores its wildcards as the control bytes 0 and 1, so that `%2A` and `%3F` can
// mean a literal `*` and `?`. A pattern that contains either byte is refused. In the text being
// matched, these bytes have no special meaning.
pub const ANY_SEQUENCE: u8 = 0;
pub const ANY_CHARACTER: u8 = 1;

/// Whether `%XX` in a pattern is decoded, or matched as three literal characters.
#[derive(Clone, Copy, PartialEq)]
pub enum Escapes {
    Decoded,
    Literal,
}

/// A compiled glob pattern.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Glob<'a>(&'a [u8]);

impl<'a> Glob<'a> {
    /// Compiles `pattern`. Returns `None` if it contains the byte 0 or 1.
    pub fn compile(
        arena: &'a (impl Arena + ?Sized),
        pattern: &[u8],
        escapes: Escapes,
    ) -> Option<Self> {
        let mut compiled = Buffer::new(arena, pattern.len());
        let mut rest = pattern;
        while let Some(&first) = rest.first() {
            let escaped = escaped_byte(rest).filter(|_| escapes == Escapes::Decoded);
            compiled.push(&[match (escaped.unwrap_or(first), escaped) {
                (ANY_SEQUENCE | ANY_CHARACTER, _) => return None,
                (b'*', None) => ANY_SEQUENCE,
                (b'?', None) => ANY_CHARACTER,
                (byte, _) => byte,
            }]);
            rest = split_at(rest, if escaped.is_some() { 3 } else { 1 }).1;
        }
        Some(Self(compiled.finish()))
    }

    /// Returns the compiled bytes, which can be stored and later passed to [`Glob::from_compiled`].
    pub fn compiled(self) -> &'a [u8] {
        self.0
    }

    pub fn from_compiled(compiled: &'a [u8]) -> Self {
        Self(compiled)
    }

    /// Returns the part of the pattern before its first wildcard.
    pub fn literal_prefix(self) -> &'a [u8] {
        split_at(self.0, self.0.iter().take_while(|&&b| b > ANY_CHARACTER).count()).0
    }

    /// Returns the literal text after each wildcard, up to the next one. Some may be empty.
    pub fn literals_after_wildcards(self) -> impl Iterator<Item = &'a [u8]> {
        self.0.split(|&b| b <= ANY_CHARACTER).skip(1)
    }

    /// Returns the rest of the pattern after the `/` or `?` that can match a `/` at the start of a
    /// text. Any `*` before it then matches nothing.
    pub fn after_slash(self) -> Option<Self> {
        let stars = self.0.iter().take_while(|&&b| b == ANY_SEQUENCE).count();
        match split_at(self.0, stars).1 {
            [b'/' | ANY_CHARACTER, rest @ ..] => Some(Self(rest)),
            _ => None,
        }
    }

    pub fn matches_anything(self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|&b| b == ANY_SEQUENCE)
    }

    /// Returns true if the pattern has no wildcard.
    pub fn is_literal(self) -> bool {
        self.literal_prefix().len() == self.0.len()
    }

    /// Returns true if the pattern matches every text that starts with `start`.
    pub fn matches_all_with_prefix(self, start: &[u8]) -> bool {
        self.0.last() == Some(&ANY_SEQUENCE) && self.matches(start)
    }

    /// Returns true if the pattern matches the whole of `text`. Each piece between two `*` is
    /// matched at its first occurrence, so the search never backtracks over a `*`.
    pub fn matches(self, text: &[u8]) -> bool {
        let mut pieces = self.0.split(|&b| b == ANY_SEQUENCE);
        let Some(mut rest) = pieces.next().and_then(|first| strip_piece(text, first)) else {
            return false;
        };
        let Some(last) = pieces.next_back() else { return rest.is_empty() };
        for piece in pieces {
            match after_piece(rest, piece) {
                Some(after) => rest = after,
                None => return false,
            }
        }
        if !last.contains(&ANY_CHARACTER) {
            return rest.ends_with(last);
        }
        // The last piece must match at the end of the text. Each `?` matches at most four bytes,
        // and starting three bytes earlier is enough to find a UTF-8 character boundary.
        suffixes(split_at(rest, rest.len().saturating_sub(last.len() * 4 + 3)).1)
            .filter(|tail| tail.len() <= last.len() * 4)
            .any(|tail| strip_piece(tail, last).is_some_and(<[u8]>::is_empty))
    }
}

/// Returns the rest of `text` if it starts with `piece`, a part of a pattern that has no `*`.
fn strip_piece<'t>(text: &'t [u8], piece: &[u8]) -> Option<&'t [u8]> {
    let mut rest = text;
    for wanted in piece {
        rest = match rest.split_first()? {
            _ if *wanted == ANY_CHARACTER => after_character(rest)?,
            (byte, after) if byte == wanted => after,
            _ => return None,
        };
    }
    Some(rest)
}

/// Returns the rest of `text` after the first match of `piece`.
fn after_piece<'t>(text: &'t [u8], piece: &[u8]) -> Option<&'t [u8]> {
    if piece.contains(&ANY_CHARACTER) {
        suffixes(text).find_map(|tail| strip_piece(tail, piece))
    } else {
        text.get(memchr::memmem::find(text, piece)? + piece.len()..)
    }
}

/// Returns each suffix of `text` that starts at a character boundary, longest first.
fn suffixes(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(text), |tail| after_character(tail))
}

/// Returns `text` without its first character. A character is a UTF-8 sequence, or a single byte
/// where the text is not UTF-8.
fn after_character(text: &[u8]) -> Option<&[u8]> {
    let (first, rest) = text.split_first()?;
    if first.is_ascii() {
        return Some(rest);
    }
    let continuation_len = (first.leading_ones() as usize).saturating_sub(1);
    match rest.split_at_checked(continuation_len) {
        Some((tail, after))
            if continuation_len < 4 && tail.iter().all(|b| b.leading_ones() == 1) =>
        {
            Some(after)
        }
        _ => Some(rest),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::arena::HeapArena;

    fn matches(pattern: &str, text: &str) -> bool {
        let arena = HeapArena::default();
        Glob::compile(&arena, pattern.as_bytes(), Escapes::Decoded)
            .unwrap()
            .matches(text.as_bytes())
    }

    fn matches_by_backtracking(pattern: &[char], text: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['*', rest @ ..] => {
                (0..=text.len()).any(|at| matches_by_backtracking(rest, &text[at..]))
            }
            [first, rest @ ..] => {
                text.first().is_some_and(|c| first == c || *first == '?')
                    && matches_by_backtracking(rest, &text[1..])
            }
        }
    }

    #[test]
    fn an_encoded_wildcard_is_literal() {
        assert!(matches("a%2Ab%3F", "a*b?"));
        assert!(!matches("a%2Ab", "axb"));
        assert!(!matches("a%3F", "ax"));
        assert!(Glob::compile(&HeapArena::default(), b"a%00", Escapes::Decoded).is_none());
    }

    #[test]
    fn literal_mode_does_not_decode_percent_escapes() {
        let arena = HeapArena::default();
        let glob = Glob::compile(&arena, b"%2A", Escapes::Literal).unwrap();
        assert!(glob.matches(b"%2A") && !glob.matches(b"*"));
    }

    #[test]
    fn the_two_ends_of_a_pattern_do_not_share_a_character() {
        assert!(matches("/a*a/", "/aa/") && !matches("/a*a/", "/a/"));
    }

    #[test]
    fn a_byte_that_is_not_utf_8_is_one_character() {
        let arena = HeapArena::default();
        let glob = Glob::compile(&arena, b"?/?", Escapes::Decoded).unwrap();
        assert!(glob.matches(b"\xE4/\xFF"));
    }

    #[test]
    fn only_a_final_star_covers_a_directory() {
        let arena = HeapArena::default();
        let covers = |pattern: &str| {
            Glob::compile(&arena, pattern.as_bytes(), Escapes::Decoded)
                .unwrap()
                .matches_all_with_prefix(b"/a/")
        };
        assert_eq!(["*", "/a/*", "/?/*"].map(covers), [true; 3]);
        assert_eq!(["/a/", "*/", "/a/b*", "/a/*.ts"].map(covers), [false; 4]);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_plain_backtracking(pattern in "[a中*?]{0,6}", text in "[ab中🎬]{0,6}|[a中🎬]{20}") {
            let chars = |text: &str| text.chars().collect::<Vec<_>>();
            prop_assert_eq!(matches(&pattern, &text), matches_by_backtracking(&chars(&pattern), &chars(&text)));
        }
    }
}
