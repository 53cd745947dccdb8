//! Finds the first matching rule without looking at the others.

use arrayvec::ArrayVec;
use rustc_hash::FxHashMap;

use super::selector::Selector;
use super::trie::Trie;
use crate::wire::url::extension;

/// The longest entry of `extensions`, in bytes.
pub const LONGEST_EXTENSION: usize = 32;

/// Rule numbers, filed under how their paths must start and end.
#[derive(Default)]
pub struct Index(Trie<Shelf>);

/// Each list is in the policy's order.
#[derive(Default)]
struct Shelf {
    any_extension: Vec<usize>,
    by_extension: FxHashMap<Box<[u8]>, Vec<usize>>,
}

impl Index {
    /// Rules must be added in order.
    pub fn add(&mut self, number: usize, selector: &Selector) {
        let file = |list: &mut Vec<usize>| {
            if list.last() != Some(&number) {
                list.push(number);
            }
        };
        let mut starts = selector.starts();
        // Filing under every pair would let one rule with long lists fill the memory.
        if starts.len() * selector.extensions.len() > 64 {
            starts = vec![selector.path.to_vec()];
        }
        for start in starts {
            let shelf = self.0.entry(&start);
            if selector.extensions.is_empty() {
                file(&mut shelf.any_extension);
            }
            for extension in &selector.extensions {
                file(shelf.by_extension.entry(extension.clone()).or_default());
            }
        }
    }

    /// The lowest rule whose `path` and `extensions` match `served`, and which `accepts` takes.
    #[inline]
    pub fn first(&self, served: &[u8], accepts: impl Fn(usize) -> bool) -> Option<usize> {
        let mut best = usize::MAX;
        let mut consider = |list: &[usize]| {
            let earlier = list.iter().copied().take_while(|&number| number < best);
            best = earlier.into_iter().find(|&number| accepts(number)).unwrap_or(best);
        };
        let mut lower_case = None;
        self.0.prefixes(served, |shelf, _| {
            consider(&shelf.any_extension);
            if !shelf.by_extension.is_empty() {
                let key = lower_case.get_or_insert_with(|| lower_case_extension(served));
                consider(shelf.by_extension.get(key.as_slice()).map_or(&[], Vec::as_slice));
            }
        });
        (best != usize::MAX).then_some(best)
    }

    /// An earlier rule that leaves nothing for `selector`. It looks at the first few of each
    /// list only, which keeps loading linear.
    pub fn hiding(&self, selector: &Selector, covers: impl Fn(usize) -> bool) -> Option<usize> {
        let mut hiding = None;
        self.0.prefixes(selector.starts().first()?, |shelf, _| {
            let named = selector.extensions.first().and_then(|first| shelf.by_extension.get(first));
            let lists = [Some(&shelf.any_extension), named].into_iter().flatten();
            let mut earlier = lists.flat_map(|list| list.iter().copied().take(32));
            hiding = hiding.or_else(|| earlier.find(|&number| covers(number)));
        });
        hiding
    }
}

/// Empty when there is none, or none that a rule could name.
fn lower_case_extension(served: &[u8]) -> ArrayVec<u8, LONGEST_EXTENSION> {
    let mut key = ArrayVec::try_from(extension(served).unwrap_or_default()).unwrap_or_default();
    key.make_ascii_lowercase();
    key
}
