//! Finds the first match in a list of `pathFilter` patterns without trying each of them.
//!
//! A path can match a pattern only if it contains every literal part of that pattern. So a long
//! list is indexed by one literal of each pattern, and only the patterns whose literal occurs in the
//! path are tried. In the worst case that is still all of them, once each: if they have no literal,
//! if they all have the same ones, or if the path contains the literals of all.

use std::cmp::Reverse;

use arrayvec::ArrayVec;

use super::trie::Trie;
use crate::wire::arena::Arena;
use crate::wire::bytes::split_at;
use crate::wire::glob::Glob;

/// The maximum length of a list that is searched in order. For so few patterns, an index saves little
/// on a short path, and costs more on a long one.
const MAX_UNINDEXED_LEN: usize = 4;
/// The maximum number of bytes of a literal that are indexed. It bounds the work for each byte of
/// a path.
const MAX_LITERAL_LEN: usize = 256;

/// One way in which a rule can match: by one of its patterns, or by its `path` if it has none.
#[derive(Clone, Copy)]
pub struct Candidate {
    /// The rule's position in the policy.
    pub rule: usize,
    /// The pattern's position among the rule's filters.
    pub filter: usize,
    /// True if the rule has `extensions` that the lookup has not yet compared with the path.
    pub needs_extension_check: bool,
}

/// Candidates in the order of their rules.
#[derive(Default)]
pub struct FilterList {
    candidates: Vec<Candidate>,
    index: Option<Box<LiteralIndex>>,
}

#[derive(Default)]
struct LiteralIndex {
    /// For each literal, the position of its candidates in `lists`.
    literals: Trie<usize>,
    lists: Vec<Vec<Candidate>>,
    without_literal: Vec<Candidate>,
}

/// The literals that have been found in one path, by their positions in [`LiteralIndex::lists`].
#[derive(Default)]
struct FoundLiterals<'a> {
    first_few: ArrayVec<usize, 16>,
    /// A bit for each literal of the index, allocated only when `first_few` is full.
    bits: Option<&'a mut [u8]>,
}

impl FilterList {
    /// Appends `candidate`. `glob_of` returns the pattern of any candidate in the list.
    pub fn push<'g>(
        &mut self,
        candidate: Candidate,
        glob_of: impl Fn(Candidate) -> Option<Glob<'g>>,
    ) {
        // Most lists never get a second entry, and a `Vec` would otherwise make room for four.
        self.candidates.reserve_exact(usize::from(self.candidates.is_empty()));
        self.candidates.push(candidate);
        if let Some(index) = &mut self.index {
            index.add(candidate, glob_of(candidate));
        } else if self.candidates.len() > MAX_UNINDEXED_LEN {
            let index = self.index.insert(Box::default());
            self.candidates.iter().for_each(|&candidate| index.add(candidate, glob_of(candidate)));
        }
    }

    /// Returns the position of the first rule below `lowest` that has a candidate for which
    /// `matches` returns true, or else `lowest`. `rest` is the part of the path after the prefix
    /// that all of the list's candidates share.
    #[inline]
    pub fn first_match_before(
        &self,
        arena: &(impl Arena + ?Sized),
        lowest: usize,
        rest: &[u8],
        matches: &impl Fn(Candidate) -> bool,
    ) -> usize {
        match &self.index {
            None => search_in_order(&self.candidates, lowest, matches),
            Some(index) => index.first_match_before(arena, lowest, rest, matches),
        }
    }

    /// Returns the positions of the rules in the list, each once.
    pub fn rules(&self) -> impl Iterator<Item = usize> {
        let rule_at = |at: usize| Some(self.candidates.get(at)?.rule);
        std::iter::successors(rule_at(0), move |&rule| {
            rule_at(self.candidates.partition_point(|candidate| candidate.rule <= rule))
        })
    }
}

impl LiteralIndex {
    /// Adds `candidate` under the literal of `glob` that has the fewest candidates so far, and
    /// among those the longest. A literal that many patterns share is thereby avoided.
    fn add(&mut self, candidate: Candidate, glob: Option<Glob>) {
        let literals = glob.into_iter().flat_map(Glob::literals_after_wildcards);
        // A pattern may match a leading `/` that the path does not have. See
        // `Selector::filter_matches`.
        let literals = literals
            .map(|literal| literal.strip_prefix(b"/").unwrap_or(literal))
            .filter(|literal| !literal.is_empty())
            .map(|literal| split_at(literal, MAX_LITERAL_LEN).0);
        let rarest = literals.min_by_key(|literal| {
            (self.list_of(literal).map_or(0, |list| list.len()), Reverse(literal.len()))
        });
        let Some(literal) = rarest else { return self.without_literal.push(candidate) };
        match self.list_of(literal) {
            Some(list) => list.push(candidate),
            None => {
                *self.literals.entry(literal) = self.lists.len();
                self.lists.push(vec![candidate]);
            }
        }
    }

    fn list_of(&mut self, literal: &[u8]) -> Option<&mut Vec<Candidate>> {
        let (&position, _) =
            self.literals.prefixes(literal).find(|&(_, len)| len == literal.len())?;
        self.lists.get_mut(position)
    }

    #[inline(never)]
    fn first_match_before(
        &self,
        arena: &(impl Arena + ?Sized),
        lowest: usize,
        rest: &[u8],
        matches: &impl Fn(Candidate) -> bool,
    ) -> usize {
        let mut lowest = search_in_order(&self.without_literal, lowest, matches);
        let mut found = FoundLiterals::default();
        for start in 0..rest.len() {
            for (&position, _) in self.literals.prefixes(split_at(rest, start).1) {
                // A literal's patterns are tried only once, however often a path repeats it.
                if found.insert(arena, position, self.lists.len())
                    && let Some(list) = self.lists.get(position)
                {
                    lowest = search_in_order(list, lowest, matches);
                }
            }
        }
        lowest
    }
}

impl<'a> FoundLiterals<'a> {
    /// Records the literal at `position`, which is below `count`. Returns true if it is new.
    fn insert(&mut self, arena: &'a (impl Arena + ?Sized), position: usize, count: usize) -> bool {
        if self.first_few.contains(&position) {
            return false;
        }
        if self.first_few.try_push(position).is_ok() {
            return true;
        }
        let bits = self.bits.get_or_insert_with(|| {
            let bits = arena.alloc_bytes(count.div_ceil(8));
            bits.fill(0);
            bits
        });
        let bit = 1 << (position % 8);
        bits.get_mut(position / 8)
            .is_none_or(|byte| std::mem::replace(byte, *byte | bit) & bit == 0)
    }
}

fn search_in_order(
    candidates: &[Candidate],
    lowest: usize,
    matches: &impl Fn(Candidate) -> bool,
) -> usize {
    for &candidate in candidates {
        if candidate.rule >= lowest || matches(candidate) {
            return candidate.rule.min(lowest);
        }
    }
    lowest
}
