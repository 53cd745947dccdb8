//! An index that finds the first rule matching a path without trying every rule.

use arrayvec::ArrayVec;
use rustc_hash::FxHashMap;

use super::filter_list::{Candidate, FilterList};
use super::selector::Selector;
use super::trie::Trie;
use crate::wire::arena::Arena;
use crate::wire::bytes::split_at;
use crate::wire::extension::{MAX_EXTENSION_LEN, extension};

/// The maximum number of pairs of a pattern and an extension that one rule adds to the index. An
/// entry for every pair would let a rule with two long lists exhaust memory.
const MAX_PAIRS: usize = 64;

/// The rules' positions in the policy, indexed by path prefix, then by file extension, and then by
/// the literal parts of their patterns.
#[derive(Default)]
pub struct Index(Trie<Bucket>);

/// The rules that share one path prefix.
#[derive(Default)]
struct Bucket {
    any_extension: FilterList,
    by_extension: FxHashMap<Box<[u8]>, FilterList>,
}

impl Index {
    /// Adds the rule at position `rule`. Rules must be added in the policy's order. `selector_of`
    /// returns the selector of the rule at a position.
    pub fn add<'s>(&mut self, rule: usize, selector_of: impl Fn(usize) -> Option<&'s Selector>) {
        let Some(selector) = selector_of(rule) else { return };
        let glob_of = |candidate: Candidate| selector_of(candidate.rule)?.glob(candidate.filter);
        let needs_extension_check = selector.filters.len() * selector.extensions.len() > MAX_PAIRS;
        for filter in 0..selector.filters.len().max(1) {
            let candidate = Candidate { rule, filter, needs_extension_check };
            for prefix in selector.path_prefixes(filter) {
                let bucket = self.0.entry(&prefix);
                if selector.extensions.is_empty() || needs_extension_check {
                    bucket.any_extension.push(candidate, glob_of);
                    continue;
                }
                for extension in &selector.extensions {
                    let list = bucket.by_extension.entry(extension.clone()).or_default();
                    list.push(candidate, glob_of);
                }
            }
        }
    }

    /// Returns the position of the first rule that matches the decoded path `served`.
    pub fn first_match<'s>(
        &self,
        arena: &(impl Arena + ?Sized),
        served: &[u8],
        selector_of: impl Fn(usize) -> Option<&'s Selector>,
    ) -> Option<usize> {
        let matches = |candidate: Candidate| {
            selector_of(candidate.rule).is_some_and(|selector| {
                (!candidate.needs_extension_check || has_extension_of(selector, served))
                    && selector.filter_matches(candidate.filter, served)
            })
        };
        let mut lowest = usize::MAX;
        for (bucket, len) in self.0.prefixes(served) {
            let rest = split_at(served, len).1;
            lowest = bucket.any_extension.first_match_before(arena, lowest, rest, &matches);
            if !bucket.by_extension.is_empty()
                && let Some(list) = bucket.for_extension_of(served)
            {
                lowest = list.first_match_before(arena, lowest, rest, &matches);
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
        self.0.prefixes(selector.path_prefixes(0).first()?).find_map(|(bucket, _)| {
            let same_extension =
                selector.extensions.first().and_then(|first| bucket.by_extension.get(first));
            let lists = [Some(&bucket.any_extension), same_extension].into_iter().flatten();
            lists.flat_map(|list| list.rules().take(32)).find(|&number| covers(number))
        })
    }
}

impl Bucket {
    #[cold]
    fn for_extension_of(&self, served: &[u8]) -> Option<&FilterList> {
        self.by_extension.get(lower_case_extension(served).as_slice())
    }
}

#[cold]
fn has_extension_of(selector: &Selector, served: &[u8]) -> bool {
    let extension = lower_case_extension(served);
    selector.extensions.binary_search_by(|listed| (**listed).cmp(&extension)).is_ok()
}

/// Returns the extension of the file at `served`. The result is empty if there is none, or if it is
/// longer than a rule's extension can be.
fn lower_case_extension(served: &[u8]) -> ArrayVec<u8, MAX_EXTENSION_LEN> {
    let end = split_at(served, served.len().saturating_sub(MAX_EXTENSION_LEN + 1)).1;
    let mut key: ArrayVec<u8, MAX_EXTENSION_LEN> =
        extension(end).unwrap_or_default().try_into().unwrap_or_default();
    key.make_ascii_lowercase();
    key
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{select, subsequence};
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::glob::{Escapes, Glob};
    use crate::wire::testing::FakeRequest;
    use crate::wire::url::merge_slashes;

    fn selector(path: &str, filters: &[String], extensions: &[&str]) -> Selector {
        let arena = FakeRequest::default();
        let compile = |filter: &String| {
            let glob = Glob::compile(&arena, filter.as_bytes(), Escapes::Decoded).unwrap();
            merge_slashes(&arena, glob.compiled()).into()
        };
        Selector {
            path: path.as_bytes().into(),
            filters: filters.iter().map(compile).collect(),
            extensions: extensions.iter().map(|extension| extension.as_bytes().into()).collect(),
        }
    }

    fn index_of(selectors: &[Selector]) -> Index {
        let mut index = Index::default();
        (0..selectors.len()).for_each(|rule| index.add(rule, |rule| selectors.get(rule)));
        index
    }

    /// Returns the first rule that matches `path`, and how many patterns were tried.
    fn look_up(selectors: &[Selector], path: &str) -> (Option<usize>, usize) {
        let tried = Cell::new(0);
        let selector_of = |rule| {
            tried.set(tried.get() + 1);
            selectors.get(rule)
        };
        let arena = FakeRequest::default();
        (index_of(selectors).first_match(&arena, path.as_bytes(), selector_of), tried.get())
    }

    /// Matches `path` as docs/policy.md describes it, with no index.
    fn matches_plainly(selector: &Selector, path: &[u8]) -> bool {
        let Some(rest) = path.strip_prefix(&*selector.path) else { return false };
        let rest = rest.strip_prefix(b"/").unwrap_or(rest);
        let mut globs = selector.filters.iter().map(|filter| Glob::from_compiled(filter));
        let is_listed = |found| selector.extensions.iter().any(|e| e.eq_ignore_ascii_case(found));
        (selector.extensions.is_empty() || extension(path).is_some_and(is_listed))
            && (selector.filters.is_empty()
                || globs.any(|glob| glob.matches(rest) || glob.matches(&[b"/", rest].concat())))
    }

    fn numbered_patterns(pattern: &str) -> Vec<String> {
        (0..1000).map(|number| pattern.replace('N', &number.to_string())).collect()
    }

    fn numbered_rules(pattern: &str) -> Vec<Selector> {
        numbered_patterns(pattern).chunks(1).map(|filter| selector("/v/", filter, &[])).collect()
    }

    #[test]
    fn few_of_a_thousand_rules_are_tried() {
        for pattern in ["*/cN/*", "*/cN/*/segments/*.ts", "*/c*/cN/*"] {
            let rules = numbered_rules(pattern);
            for (folder, expected) in [("c777", Some(777)), ("other", None)] {
                let (found, tried) = look_up(&rules, &format!("/v/ch/{folder}/hd/segments/1.ts"));
                assert_eq!(found, expected, "{pattern}");
                assert!(tried <= 3, "{tried} patterns like {pattern} were tried");
            }
        }
    }

    #[test]
    fn one_of_a_thousand_patterns_of_a_rule_is_tried() {
        for pattern in ["*/cN/*", "cN/*"] {
            let rules = [selector("/v/", &numbered_patterns(pattern), &["ts"])];
            assert_eq!(look_up(&rules, "/v/c777/1.ts"), (Some(0), 1), "{pattern}");
            assert_eq!(look_up(&rules, "/v/c777/1.mp4"), (None, 1), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_is_tried_once_however_often_the_path_repeats_its_literal() {
        let folders: String = (100..200).map(|number| format!("xc{number}/")).collect();
        let path = format!("/v/{}", folders.repeat(10));
        assert_eq!(look_up(&numbered_rules("*/cN/*"), &path), (None, 100));
        assert_eq!(look_up(&numbered_rules("*/cN/*"), &format!("{path}c199/")), (Some(199), 100));
    }

    fn any_selector() -> impl Strategy<Value = Selector> {
        let pattern = || "[*?/]{0,2}[abc/é]{1,4}([*?][abc/]{0,3}){0,2}\\*?";
        let filters =
            prop_oneof![1 => Just(vec![]), 60 => vec(pattern(), 1..3), 4 => vec(pattern(), 33)];
        let extensions =
            prop_oneof![3 => Just(vec![]), 1 => subsequence(vec!["a", "b", "c"], 1..3)];
        (select(&["/", "/a", "/a/"][..]), filters, extensions)
            .prop_map(|(path, filters, extensions)| selector(path, &filters, &extensions))
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 300, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default()
        })]

        #[test]
        fn lookup_agrees_with_a_linear_search(
            selectors in vec(any_selector(), 0..80),
            paths in vec("(/[abcé]{1,5}){1,5}(/|\\.[abB])?", 100),
        ) {
            let (index, arena) = (index_of(&selectors), FakeRequest::default());
            for path in &paths {
                let found = index.first_match(&arena, path.as_bytes(), |rule| selectors.get(rule));
                let expected = selectors.iter().position(|rule| matches_plainly(rule, path.as_bytes()));
                prop_assert_eq!(found, expected, "{}", path);
            }
        }
    }
}
