//! Slicing and joining byte strings without a panic or the heap.

use super::arena::Arena;

/// A set of bytes, as a table.
pub struct ByteSet([bool; 256]);

impl ByteSet {
    /// Letters, digits and `others`.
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

    /// `text` from its first byte on that is not in the set.
    pub fn skip<'t>(&self, text: &'t [u8]) -> &'t [u8] {
        split_at(text, text.iter().take_while(|&&byte| self.contains(byte)).count()).1
    }

    pub fn contains(&self, byte: u8) -> bool {
        self.0.get(usize::from(byte)) == Some(&true)
    }
}

/// Where `byte` first stands.
pub fn find(text: &[u8], byte: u8) -> Option<usize> {
    memchr::memchr(byte, text)
}

/// Like `==`, and at once for a text that was handed on unchanged.
pub fn is_same(left: &[u8], right: &[u8]) -> bool {
    std::ptr::eq(left, right) || left == right
}

/// Splits around the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    split_around(text, find(text, separator)?)
}

/// Splits around the last `separator`.
pub fn rsplit_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    split_around(text, memchr::memrchr(separator, text)?)
}

/// What stands before and after the byte at `at`.
pub fn split_around(text: &[u8], at: usize) -> Option<(&[u8], &[u8])> {
    Some((text.get(..at)?, text.get(at + 1..)?))
}

/// Splits at `at`, or at the end if that comes first.
pub fn split_at(text: &[u8], at: usize) -> (&[u8], &[u8]) {
    text.split_at(at.min(text.len()))
}

/// Like `slice::split`, and quicker on long pieces.
pub fn split(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let halves = split_once(text, separator);
        rest = halves.map(|(_, tail)| tail);
        Some(halves.map_or(text, |(head, _)| head))
    })
}

/// Where `part`, a slice of `whole`, starts in it.
pub fn offset(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr().wrapping_sub(whole.as_ptr().addr())
}

/// Joins `parts` in scratch memory.
pub fn concat<'a>(arena: &'a (impl Arena + ?Sized), parts: &[&[u8]]) -> &'a [u8] {
    let mut joined = Buffer::new(arena, parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| joined.push(part));
    joined.finish()
}

/// A copy in scratch memory, in lower case.
pub fn lower_case<'a>(arena: &'a (impl Arena + ?Sized), text: &[u8]) -> &'a [u8] {
    let copy = arena.alloc_bytes(text.len());
    copy.copy_from_slice(text);
    copy.make_ascii_lowercase();
    copy
}

/// Scratch memory that is filled from the front.
pub struct Buffer<'a> {
    bytes: &'a mut [u8],
    len: usize,
}

impl<'a> Buffer<'a> {
    /// `capacity` must cover all that will be pushed.
    pub fn new(arena: &'a (impl Arena + ?Sized), capacity: usize) -> Self {
        Self { bytes: arena.alloc_bytes(capacity), len: 0 }
    }

    /// Running out of room is a bug. It panics, which refuses the request, since a shortened
    /// path or message could let one in.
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
    use crate::wire::testing::{Fake, text, texts};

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
        let request = Fake::default();
        let mut buffer = Buffer::new(&request, 4);
        buffer.push(b"ab");
        assert_eq!(text(buffer.finish()), "ab");
    }

    #[test]
    #[should_panic = "sized too small"]
    fn a_full_buffer_panics_instead_of_truncating() {
        Buffer::new(&Fake::default(), 1).push(b"ab");
    }
}
