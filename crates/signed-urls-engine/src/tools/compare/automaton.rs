//! A rule's selector as a nondeterministic finite automaton over the bytes of a decoded path.

use crate::policy::selector::Selector;
use crate::wire::glob::{ANY_CHARACTER, ANY_SEQUENCE, Glob};

/// Accepts the paths that a selector matches.
pub struct Automaton {
    /// The alternatives for `path` and `pathFilter`, and then those for `extensions`. Each ends
    /// with [`Token::End`].
    tokens: Vec<Token>,
    /// The position in `tokens` at which the alternatives for `extensions` start.
    extensions_start: usize,
    start: State,
}

/// The automaton's threads, sorted and without duplicates.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct State(Vec<Thread>);

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Byte(u8),
    /// A byte in either letter case.
    Caseless(u8),
    /// The `/` that is skipped, if it is there, between `path` and `pathFilter`.
    OptionalSlash,
    /// The wildcard `?`.
    Character,
    /// The wildcard `*` before text that has a `?`, where [`Glob`] advances by whole characters.
    Characters,
    /// Any other `*`.
    Bytes,
    End,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Thread {
    position: usize,
    sequence: Sequence,
}

/// A character is a UTF-8 sequence, or else a single byte. The first byte does not tell which, so a
/// wildcard starts a thread for each case, and the bytes that follow end one of them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Sequence {
    None,
    /// This many continuation bytes must follow, and the wildcard consumes them.
    Complete(u8),
    /// Fewer than this many continuation bytes must follow.
    Truncated(u8),
}

impl Automaton {
    pub fn new(selector: &Selector) -> Self {
        let mut automaton =
            Self { tokens: Vec::new(), extensions_start: 0, start: State::default() };
        let path = || selector.path.iter().copied().map(Token::Byte);
        if selector.filters.is_empty() {
            automaton.add(path().chain([Token::Bytes]));
        }
        for glob in selector.filters.iter().map(|filter| Glob::from_compiled(filter)) {
            for glob in std::iter::once(glob).chain(glob.after_slash()) {
                automaton.add(path().chain([Token::OptionalSlash]).chain(glob_tokens(glob)));
            }
        }
        automaton.extensions_start = automaton.tokens.len();
        // An extension has no `.` or `/`, so a path has it exactly if the path ends with it.
        for extension in &selector.extensions {
            let letters = extension.iter().copied().map(Token::Caseless);
            automaton.add([Token::Bytes, Token::Byte(b'.')].into_iter().chain(letters));
        }
        automaton
    }

    /// Returns an upper bound for the number of tokens in the automaton of `selector`.
    pub fn size_of(selector: &Selector) -> usize {
        let filters =
            selector.filters.iter().map(|glob| 2 * (selector.path.len() + glob.len() + 2));
        let extensions = selector.extensions.iter().map(|extension| extension.len() + 3);
        filters.chain(extensions).fold(selector.path.len() + 2, usize::saturating_add)
    }

    fn add(&mut self, alternative: impl Iterator<Item = Token>) {
        self.start.0.push(Thread { position: self.tokens.len(), sequence: Sequence::None });
        self.tokens.extend(alternative.chain([Token::End]));
    }

    pub fn start(&self) -> State {
        self.start.clone()
    }

    /// Returns the state after `byte`.
    pub fn step(&self, state: &State, byte: u8) -> State {
        let mut next = Vec::new();
        for &Thread { position, sequence } in &state.0 {
            match (sequence, byte.leading_ones() == 1) {
                (Sequence::Complete(_), false) | (Sequence::Truncated(1), true) => {}
                (Sequence::Complete(1), true) => {
                    next.push(Thread { position, sequence: Sequence::None })
                }
                (Sequence::Complete(left), true) => {
                    next.push(Thread { position, sequence: Sequence::Complete(left - 1) })
                }
                (Sequence::Truncated(left), true) => {
                    self.consume(position, Sequence::Truncated(left - 1), byte, &mut next)
                }
                _ => self.consume(position, Sequence::None, byte, &mut next),
            }
        }
        next.sort_unstable();
        next.dedup();
        State(next)
    }

    /// Adds to `next` the threads in which a token from `start` on has consumed `byte`.
    fn consume(&self, start: usize, sequence: Sequence, byte: u8, next: &mut Vec<Thread>) {
        for (position, token) in self.reachable(start) {
            let after = Thread { position: position + 1, sequence };
            match token {
                Token::Byte(wanted) if byte == wanted => next.push(after),
                Token::Caseless(wanted) if byte.eq_ignore_ascii_case(&wanted) => next.push(after),
                Token::OptionalSlash if byte == b'/' => return next.push(after),
                Token::Bytes => next.push(Thread { position, sequence }),
                Token::Character => consume_character(after, byte, next),
                Token::Characters => consume_character(Thread { position, sequence }, byte, next),
                _ => {}
            }
        }
    }

    /// Returns the tokens from `start` up to and including the first that cannot match empty text.
    fn reachable(&self, start: usize) -> impl Iterator<Item = (usize, Token)> {
        let mut may_skip = true;
        let tokens = self.tokens.get(start..).unwrap_or_default().iter().copied();
        (start..).zip(tokens).take_while(move |(_, token)| {
            let is_optional =
                matches!(token, Token::OptionalSlash | Token::Characters | Token::Bytes);
            std::mem::replace(&mut may_skip, is_optional)
        })
    }

    /// Returns true if the selector matches the path that led to `state`.
    pub fn accepts(&self, state: &State) -> bool {
        self.both_parts(state, |thread| {
            !matches!(thread.sequence, Sequence::Complete(_))
                && self.reachable(thread.position).any(|(_, token)| token == Token::End)
        })
    }

    /// Returns false if the selector matches no path that starts with the one that led to `state`.
    pub fn may_accept(&self, state: &State) -> bool {
        self.both_parts(state, |_| true)
    }

    /// Returns true if the selector matches every path that starts with the one that led to `state`.
    pub fn always_accepts(&self, state: &State) -> bool {
        self.both_parts(state, |&Thread { position, sequence }| {
            sequence == Sequence::None
                && self.tokens.get(position..position + 2) == Some(&[Token::Bytes, Token::End])
        })
    }

    /// Returns true if `test` holds for a thread of the path and, if the selector has `extensions`,
    /// for a thread of those.
    fn both_parts(&self, state: &State, test: impl Fn(&Thread) -> bool) -> bool {
        let split = state.0.partition_point(|thread| thread.position < self.extensions_start);
        let (path, extensions) = state.0.split_at(split);
        path.iter().any(&test)
            && (self.extensions_start == self.tokens.len() || extensions.iter().any(&test))
    }

    /// Adds to `bytes` those that some thread of `state` could match literally.
    pub fn add_expected_bytes(&self, state: &State, bytes: &mut Vec<u8>) {
        for (_, token) in state.0.iter().flat_map(|thread| self.reachable(thread.position)) {
            match token {
                Token::Byte(byte) => bytes.push(byte),
                Token::Caseless(byte) => bytes.extend([byte, byte.to_ascii_uppercase()]),
                _ => {}
            }
        }
    }
}

impl State {
    pub fn thread_count(&self) -> usize {
        self.0.len()
    }
}

/// Adds the threads in which a wildcard takes `byte` as the start of a character.
fn consume_character(thread: Thread, byte: u8, next: &mut Vec<Thread>) {
    let continuation_len = match byte {
        0xC0..=0xDF => 1,
        0xE0..=0xEF => 2,
        0xF0..=0xF7 => 3,
        _ => return next.push(thread),
    };
    let sequences = [Sequence::Complete(continuation_len), Sequence::Truncated(continuation_len)];
    next.extend(sequences.map(|sequence| Thread { sequence, ..thread }));
}

fn glob_tokens(glob: Glob) -> Vec<Token> {
    let mut tokens = Vec::new();
    for (number, piece) in glob.compiled().split(|&byte| byte == ANY_SEQUENCE).enumerate() {
        if number > 0 {
            // A run of `*` becomes one token.
            if tokens.last() == Some(&Token::Bytes) {
                tokens.pop();
            }
            tokens.push(if piece.contains(&ANY_CHARACTER) {
                Token::Characters
            } else {
                Token::Bytes
            });
        }
        let token =
            |&byte| if byte == ANY_CHARACTER { Token::Character } else { Token::Byte(byte) };
        tokens.extend(piece.iter().map(token));
    }
    tokens
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::arena::HeapArena;
    use crate::wire::glob::Escapes;
    use crate::wire::url::merge_slashes;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_the_selector_even_on_bytes_that_are_not_utf_8(
            path in select(&["/", "/a", "/a/"][..]),
            filter in "([a/é*?*?]|%E9|%C3|%A9){1,5}",
            rests in vec(vec(select(&b"aa//\xC3\xC3\xA9\xA9\xE9\xF0\xFF"[..]), 0..7), 100),
        ) {
            let arena = HeapArena::default();
            let glob = Glob::compile(&arena, filter.as_bytes(), Escapes::Decoded).unwrap();
            let selector = Selector {
                path: path.as_bytes().into(),
                filters: [merge_slashes(&arena, glob.compiled()).into()].into(),
                ..Selector::default()
            };
            let automaton = Automaton::new(&selector);
            for rest in rests {
                let served = [path.as_bytes(), &rest].concat();
                let served = merge_slashes(&arena, &served);
                let state = served.iter().fold(automaton.start(), |state, &byte| automaton.step(&state, byte));
                prop_assert_eq!(automaton.accepts(&state), selector.filter_matches(0, served), "{}", served.escape_ascii());
            }
        }
    }
}
