//! The regular expressions in tokens. Compile one only after its token's signature has been verified.
//!
//! The signer chooses the expression and the client chooses the text. A search takes time in
//! proportion to the product of their sizes, and the request's work budget is charged for that
//! beforehand. The charges do not depend on the cache, so neither does a verdict.

use std::cell::RefCell;
use std::rc::Rc;

use hashlink::LruCache;
use regex_automata::Input;
use regex_automata::hybrid::dfa::{self, DFA};
use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::nfa::thompson::{self, NFA};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, ClassBytes, ClassBytesRange, Hir, HirKind, Look};

use crate::algorithms::prelude::*;
use crate::wire::bytes::concat;

const MAX_PATTERN_LEN: usize = 1024;
const MAX_NESTING: u32 = 32;
const MAX_GROUPS: usize = 16;
/// The maximum size in bytes of a compiled expression, and also of the states that its searches keep.
const MAX_SIZE: usize = 32 * 1024;
/// The number of expressions that each thread keeps compiled.
const MAX_CACHED: usize = 256;

/// The charge for compiling an expression, without the charge for each of its bytes and states.
const COMPILE_COST: usize = 2048;
/// How many steps of a search, each for one state and one byte, are charged as one byte hashed.
const STEPS_PER_UNIT: usize = 4;

/// Stands for the `?` that starts a query. No normalized URL contains this byte.
const QUERY_MARK: u8 = b'\n';
/// A class of at most this many bytes, such as `[?&]`, names each of them.
const MAX_EXPLICIT_CLASS_LEN: usize = 4;

const INVALID: Reason = malformed!("the token's regular expression is invalid or too large");
const TOO_COSTLY: Reason =
    malformed!("the token's regular expression is too costly for this request");

/// The key is the anchoring in one byte, and then the pattern. Invalid patterns are cached too.
type Cache = LruCache<Box<[u8]>, Option<Rc<Regex>>>;

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::new(LruCache::new(MAX_CACHED));
}

/// What an expression must match.
#[derive(Clone, Copy)]
pub enum Anchoring {
    /// Any part of the text.
    Anywhere,
    /// All of a URL. The expression's groups are not kept.
    WholeUrl,
}

pub struct Regex {
    dfa: DFA,
    states: RefCell<dfa::Cache>,
    shape: Shape,
}

/// What the syntax of an expression shows about the texts that it matches.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Shape {
    /// It matches exactly one text.
    Literal,
    /// If it matches a text, it matches whatever starts with that text. Where it ends in `.+`, it
    /// `needs_byte` after that text, and any byte will do.
    Prefix {
        needs_byte: bool,
    },
    Other,
}

impl Regex {
    /// Compiles `pattern`, or takes it from the cache.
    pub fn get(view: &View, pattern: &[u8], anchoring: Anchoring) -> CheckResult<Rc<Self>> {
        if pattern.len() > MAX_PATTERN_LEN {
            return Err(INVALID);
        }
        charge(view, COMPILE_COST + 8 * pattern.len())?;
        let key = concat(view.request, &[&[anchoring as u8], pattern]);
        let regex = CACHE.with_borrow_mut(|cache| {
            cache.get(key).cloned().unwrap_or_else(|| {
                let regex = Self::compile(pattern, anchoring).map(Rc::new);
                cache.insert(key.into(), regex.clone());
                regex
            })
        });
        let regex = regex.ok_or(INVALID)?;
        charge(view, 8 * regex.nfa().states().len())?;
        Ok(regex)
    }

    pub fn is_match(&self, view: &View, text: &[u8]) -> CheckResult<bool> {
        self.charge_for_search(view, text, 1)?;
        let input = Input::new(text).earliest(true);
        let found = self.dfa.try_search_fwd(&mut self.states.borrow_mut(), &input);
        found.map(|end| end.is_some()).map_err(|_| TOO_COSTLY)
    }

    /// Returns true if the expression matches `text`, and its groups from the first on are `expected`.
    /// `None` accepts any group.
    pub fn has_groups(
        &self,
        view: &View,
        text: &[u8],
        expected: &[Option<&[u8]>],
    ) -> CheckResult<bool> {
        // Each step of this search also copies the positions of the groups.
        self.charge_for_search(view, text, 2)?;
        let engine = PikeVM::new_from_nfa(self.nfa().clone()).map_err(|_| INVALID)?;
        let mut groups = engine.create_captures();
        engine.captures(&mut engine.create_cache(), text, &mut groups);
        let group = |number| text.get(groups.get_group(number)?.range());
        let mut numbered = expected.iter().zip(1..);
        Ok(groups.is_match()
            && numbered.all(|(&wanted, number)| wanted.is_none() || wanted == group(number)))
    }

    /// Returns true if an expression for a [whole URL](Anchoring::WholeUrl) matches `url?query`.
    ///
    /// A client chooses the query freely, so `.*\.ts` must not match `/secret.key?.ts`. The expression
    /// must therefore also match the URL without its query, unless it names the `?` itself.
    pub fn matches_url(&self, view: &View, url: &[u8], query: &[u8]) -> CheckResult<bool> {
        if query.is_empty() {
            return self.is_match(view, url);
        }
        let matches_with = |mark| self.is_match(view, concat(view.request, &[url, &[mark], query]));
        Ok(matches_with(b'?')? && (self.is_match(view, url)? || matches_with(QUERY_MARK)?))
    }

    /// Returns true if the expression matches exactly one text.
    pub fn is_literal(&self) -> bool {
        self.shape == Shape::Literal
    }

    /// Returns true if the expression is certain to match every longer text that starts with `prefix`.
    pub fn matches_all_under(&self, view: &View, prefix: &[u8]) -> CheckResult<bool> {
        match self.shape {
            Shape::Prefix { needs_byte: false } => self.is_match(view, prefix),
            Shape::Prefix { needs_byte: true } => {
                self.is_match(view, concat(view.request, &[prefix, b"x"]))
            }
            Shape::Literal | Shape::Other => Ok(false),
        }
    }

    fn nfa(&self) -> &NFA {
        self.dfa.get_nfa()
    }

    fn charge_for_search(&self, view: &View, text: &[u8], weight: usize) -> CheckResult {
        charge(view, weight * self.nfa().states().len() * (text.len() + 1) / STEPS_PER_UNIT)
    }

    #[cold]
    fn compile(pattern: &[u8], anchoring: Anchoring) -> Option<Self> {
        let mut parser =
            ParserBuilder::new().unicode(false).utf8(false).nest_limit(MAX_NESTING).build();
        let parsed = parser.parse(str::from_utf8(pattern).ok()?).ok()?;
        let anchored = |hir| Hir::concat(vec![Hir::look(Look::Start), hir, Hir::look(Look::End)]);
        let (shape, hir) = match anchoring {
            Anchoring::Anywhere => (Shape::of(&parsed), parsed),
            Anchoring::WholeUrl => {
                (Shape::of(&anchored(parsed.clone())), anchored(with_query_mark(&parsed)))
            }
        };
        if hir.properties().explicit_captures_len() > MAX_GROUPS {
            return None;
        }
        let config = thompson::Config::new().utf8(false).nfa_size_limit(Some(MAX_SIZE));
        let nfa = thompson::Compiler::new().configure(config).build_from_hir(&hir).ok()?;
        let config = DFA::config().cache_capacity(MAX_SIZE).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa).ok()?;
        Some(Self { states: dfa.create_cache().into(), dfa, shape })
    }
}

fn charge(view: &View, cost: usize) -> CheckResult {
    view.budget.spend(cost).map_err(|_| TOO_COSTLY)
}

impl Shape {
    fn of(hir: &Hir) -> Self {
        let all = match hir.kind() {
            HirKind::Concat(parts) => parts.as_slice(),
            _ => std::slice::from_ref(hir),
        };
        let is_look = |part: &Hir, look| *part.kind() == HirKind::Look(look);
        let ends = all.iter().rev().take_while(|part| is_look(part, Look::End)).count();
        let parts = all.get(..all.len() - ends).unwrap_or_default();
        let starts = parts.iter().take_while(|part| is_look(part, Look::Start)).count();
        let parts = parts.get(starts..).unwrap_or_default();
        // Any other assertion, such as `$` or `\b`, may depend on the text that follows.
        if parts.iter().any(|part| !part.properties().look_set().remove(Look::Start).is_empty()) {
            return Self::Other;
        }
        match (parts, parts.last().and_then(wildcard_min_len)) {
            (_, Some(min @ (0 | 1))) => Self::Prefix { needs_byte: min == 1 },
            _ if ends == 0 => Self::Prefix { needs_byte: false },
            ([only], _) if starts > 0 && only.properties().is_literal() => Self::Literal,
            _ => Self::Other,
        }
    }
}

/// Returns the least number of bytes that `hir` matches, if it is a wildcard such as `.*` or `(.+)`.
fn wildcard_min_len(hir: &Hir) -> Option<u32> {
    match hir.kind() {
        HirKind::Capture(group) => wildcard_min_len(&group.sub),
        HirKind::Repetition(repetition) if repetition.max.is_none() => {
            let HirKind::Class(Class::Bytes(class)) = repetition.sub.kind() else { return None };
            let is_all_printable =
                |range: &ClassBytesRange| range.start() <= b'!' && b'~' <= range.end();
            class.iter().any(is_all_printable).then_some(repetition.min)
        }
        _ => None,
    }
}

/// Returns `hir` without its groups, and changed so that [`QUERY_MARK`] matches just where the
/// expression names a `?`. The parser has limited the depth of the recursion.
fn with_query_mark(hir: &Hir) -> Hir {
    let class_of =
        |bytes: &[u8]| ClassBytes::new(bytes.iter().map(|&byte| ClassBytesRange::new(byte, byte)));
    let marked = |mut class: ClassBytes| {
        let is_explicit =
            class.iter().map(ClassBytesRange::len).sum::<usize>() <= MAX_EXPLICIT_CLASS_LEN;
        if is_explicit && class.iter().any(|range| (range.start()..=range.end()).contains(&b'?')) {
            class.union(&class_of(&[QUERY_MARK]));
        } else {
            class.difference(&class_of(&[QUERY_MARK]));
        }
        Hir::class(Class::Bytes(class))
    };
    match hir.kind() {
        HirKind::Literal(text) if text.0.contains(&b'?') => {
            Hir::concat(text.0.chunks(1).map(class_of).map(marked).collect())
        }
        HirKind::Class(Class::Bytes(class)) => marked(class.clone()),
        // The parser turns an alternation of single characters into a class of this kind.
        HirKind::Class(Class::Unicode(class)) => {
            class.to_byte_class().map_or_else(|| hir.clone(), marked)
        }
        HirKind::Repetition(repetition) => {
            Hir::repetition(repetition.with(with_query_mark(&repetition.sub)))
        }
        HirKind::Capture(group) => with_query_mark(&group.sub),
        HirKind::Concat(parts) => Hir::concat(parts.iter().map(with_query_mark).collect()),
        HirKind::Alternation(parts) => {
            Hir::alternation(parts.iter().map(with_query_mark).collect())
        }
        HirKind::Empty | HirKind::Literal(_) | HirKind::Look(_) => hir.clone(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::token::view::tests::view_of;
    use crate::wire::testing::FakeRequest;

    #[test]
    fn the_cache_is_bounded() {
        let request = FakeRequest::default();
        for number in 0..2 * MAX_CACHED {
            Regex::get(&view_of(&request), number.to_string().as_bytes(), Anchoring::Anywhere)
                .unwrap();
        }
        assert_eq!(CACHE.with_borrow(LruCache::len), MAX_CACHED);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn an_expression_that_covers_a_prefix_matches_all_under_it(
            pattern in r"([ax/^$|.]|\\b|\.[*+]|\(\.[*+]\)|\[\^/\]\*|x\?|\.\{2,\}){1,5}",
            prefix in "[ax/]{0,3}", rest in "[ax/-]{1,3}", is_anchored: bool,
        ) {
            let request = FakeRequest::default();
            let view = view_of(&request);
            let anchoring = if is_anchored { Anchoring::WholeUrl } else { Anchoring::Anywhere };
            let regex = Regex::get(&view, pattern.as_bytes(), anchoring).unwrap();
            if regex.matches_all_under(&view, prefix.as_bytes()).unwrap() {
                prop_assert!(regex.is_match(&view, (prefix + &rest).as_bytes()).unwrap());
            }
        }
    }
}
