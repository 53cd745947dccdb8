//! Helpers that split and join byte strings without unchecked indexing or heap allocation.

use super::arena::Arena;

/// A set of byte values, stored as a lookup table.
pub struct ByteSet([bool; 256]);

impl ByteSet {
    /// Creates the set of ASCII letters, ASCII digits and the bytes in `others`.
    #[expect(clippy::indexing_slicing, reason = "it runs at compile time")]
    pub const fn alphanumeric_and(mut others: &[u8]) -> Self {
        let (mut set, mut byte) = ([false; 256], 0_u8);
        while byte < 128 {
            set[byte as usize] = byte.is_ascii_alphanumeric();
            byte += 1;
        }
        while let [first, rest @ ..] = others {
            (set[*first as usize], others) = (true, rest);
        }
        Self(set)
    }

    pub fn contains_all(&self, text: &[u8]) -> bool {
        text.iter().fold(true, |all, &byte| all & self.contains(byte))
    }

    /// Returns `text` without its leading bytes that are in the set.
    pub fn skip<'t>(&self, text: &'t [u8]) -> &'t [u8] {
        split_at(text, text.iter().take_while(|&&byte| self.contains(byte)).count()).1
    }

    pub fn contains(&self, byte: u8) -> bool {
        self.0.get(usize::from(byte)) == Some(&true)
    }
}

/// Returns the index of the first `byte` in `text`.
pub fn find(text: &[u8], byte: u8) -> Option<usize> {
    memchr::memchr(byte, text)
}

/// Compares two byte strings like `==`, but skips the comparison if both are the same slice in
/// memory.
pub fn is_same(left: &[u8], right: &[u8]) -> bool {
    std::ptr::eq(left, right) || left == right
}

/// Returns the parts of `text` before and after the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    split_around(text, find(text, separator)?)
}

/// Returns the parts of `text` before and after the last `separator`.
pub fn rsplit_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    split_around(text, memchr::memrchr(separator, text)?)
}

/// Returns the parts of `text` before and after the byte at index `at`.
pub fn split_around(text: &[u8], at: usize) -> Option<(&[u8], &[u8])> {
    Some((text.get(..at)?, text.get(at + 1..)?))
}

/// Splits `text` at index `at`, or at its end if `at` is out of range.
pub fn split_at(text: &[u8], at: usize) -> (&[u8], &[u8]) {
    text.split_at(at.min(text.len()))
}

/// Splits `text` like `slice::split`, but uses `memchr`, which is faster for long pieces.
pub fn split(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let halves = split_once(text, separator);
        rest = halves.map(|(_, tail)| tail);
        Some(halves.map_or(text, |(head, _)| head))
    })
}

/// Returns the index in `whole` at which `part` starts. `part` must be a subslice of `whole`.
pub fn offset(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr().wrapping_sub(whole.as_ptr().addr())
}

/// Concatenates `parts` into a buffer from `arena`.
pub fn concat<'a>(arena: &'a (impl Arena + ?Sized), parts: &[&[u8]]) -> &'a [u8] {
    let mut joined = Buffer::new(arena, parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| joined.push(part));
    joined.finish()
}

/// Returns an ASCII lower-case copy of `text`, allocated from `arena`.
pub fn lower_case<'a>(arena: &'a (impl Arena + ?Sized), text: &[u8]) -> &'a [u8] {
    let copy = arena.alloc_bytes(text.len());
    copy.copy_from_slice(text);
    copy.make_ascii_lowercase();
    copy
}

/// An append-only buffer of fixed capacity, allocated from an arena.
pub struct Buffer<'a> {
    bytes: &'a mut [u8],
    len: usize,
}

impl<'a> Buffer<'a> {
    /// Creates an empty buffer. `capacity` must be enough for everything that will be pushed.
    pub fn new(arena: &'a (impl Arena + ?Sized), capacity: usize) -> Self {
        Self { bytes: arena.alloc_bytes(capacity), len: 0 }
    }

    /// Appends `more`, and panics if it does not fit, which is a bug in the caller. A panic refuses
    /// the request, whereas a truncated path or signed message could admit it wrongly.
    pub fn push(&mut self, more: &[u8]) {
        let Some(target) = self.bytes.get_mut(self.len..self.len + more.len()) else {
            unreachable!("a scratch buffer was sized too small");
        };
        target.copy_from_slice(more);
        self.len += more.len();
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn finish(self) -> &'a [u8] {
        split_at(self.bytes, self.len).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text, texts};

    #[test]
    fn splitting_keeps_empty_pieces() {
        assert_eq!(texts(split(b"&a&&b&", b'&')), ["", "a", "", "b", ""]);
        assert_eq!(texts(split(b"", b'&')), [""]);
    }

    #[test]
    fn a_separator_at_either_end_leaves_an_empty_half() {
        let halves = |(a, b)| (text(a), text(b));
        assert_eq!(split_once(b".a.", b'.').map(halves), Some(("", "a.")));
        assert_eq!(rsplit_once(b".a.", b'.').map(halves), Some((".a", "")));
        assert_eq!(split_once(b"a", b'.'), None);
    }

    #[test]
    fn an_index_past_the_end_does_not_panic() {
        assert_eq!(split_at(b"ab", 3), (&b"ab"[..], &b""[..]));
        assert_eq!(split_around(b"ab", 2), None);
    }

    #[test]
    fn a_buffer_returns_only_what_was_pushed() {
        let request = FakeRequest::default();
        let mut buffer = Buffer::new(&request, 4);
        buffer.push(b"ab");
        assert_eq!(text(buffer.finish()), "ab");
    }

    #[test]
    #[should_panic = "sized too small"]
    fn a_full_buffer_panics_instead_of_truncating() {
        Buffer::new(&FakeRequest::default(), 1).push(b"ab");
    }
}
