//! An index that finds the first rule matching a path without trying every rule.

use arrayvec::ArrayVec;
use rustc_hash::FxHashMap;

use super::selector::Selector;
use super::trie::Trie;
use crate::wire::bytes::split_at;
use crate::wire::extension::{MAX_EXTENSION_LEN, extension};

/// The rules' positions in the policy, indexed by path prefix and then by file extension.
#[derive(Default)]
pub struct Index(Trie<Bucket>);

/// The positions of the rules that share one path prefix. Each list is in ascending order.
#[derive(Default)]
struct Bucket {
    any_extension: Vec<usize>,
    by_extension: FxHashMap<Box<[u8]>, Vec<usize>>,
}

impl Index {
    /// Adds the rule at position `number`. Rules must be added in the policy's order.
    pub fn add(&mut self, number: usize, selector: &Selector) {
        let add_to = |list: &mut Vec<usize>| {
            if list.last() != Some(&number) {
                list.push(number);
            }
        };
        let mut prefixes = selector.path_prefixes();
        // An entry for every pair of prefix and extension would let one rule with long lists
        // exhaust memory, so such a rule is indexed by its `path` alone.
        if prefixes.len() * selector.extensions.len() > 64 {
            prefixes = vec![selector.path.to_vec()];
        }
        for prefix in prefixes {
            let bucket = self.0.entry(&prefix);
            if selector.extensions.is_empty() {
                add_to(&mut bucket.any_extension);
            }
            for extension in &selector.extensions {
                add_to(bucket.by_extension.entry(extension.clone()).or_default());
            }
        }
    }

    /// Returns the position of the first rule whose `path` and `extensions` match the path
    /// `served`, and for which `accepts` returns true.
    pub fn first_match(&self, served: &[u8], accepts: impl Fn(usize) -> bool) -> Option<usize> {
        let mut lowest = usize::MAX;
        for (bucket, _) in self.0.prefixes(served) {
            lowest = first_match_before(lowest, &bucket.any_extension, &accepts);
            if !bucket.by_extension.is_empty() {
                lowest = first_match_before(lowest, bucket.for_extension_of(served), &accepts);
            }
        }
        (lowest != usize::MAX).then_some(lowest)
    }

    /// Returns the position of an earlier rule that matches every path that `selector` does. Only
    /// the first 32 rules of each list are tried, so that loading a policy takes linear time.
    pub fn find_shadowing_rule(
        &self,
        selector: &Selector,
        covers: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        self.0.prefixes(selector.path_prefixes().first()?).find_map(|(bucket, _)| {
            let same_extension =
                selector.extensions.first().and_then(|first| bucket.by_extension.get(first));
            let lists = [Some(&bucket.any_extension), same_extension].into_iter().flatten();
            lists.flat_map(|list| list.iter().copied().take(32)).find(|&number| covers(number))
        })
    }
}

impl Bucket {
    #[cold]
    fn for_extension_of(&self, served: &[u8]) -> &[usize] {
        // A rule's extensions are limited in length, so only the end of the path is searched.
        let end = split_at(served, served.len().saturating_sub(MAX_EXTENSION_LEN + 1)).1;
        let mut key: ArrayVec<u8, MAX_EXTENSION_LEN> =
            extension(end).unwrap_or_default().try_into().unwrap_or_default();
        key.make_ascii_lowercase();
        self.by_extension.get(key.as_slice()).map_or(&[], Vec::as_slice)
    }
}

/// Returns the first position in `list` that is below `lowest` and for which `accepts` returns
/// true, or else `lowest`.
fn first_match_before(lowest: usize, list: &[usize], accepts: impl Fn(usize) -> bool) -> usize {
    for &number in list {
        if number >= lowest || accepts(number) {
            return number.min(lowest);
        }
    }
    lowest
}
