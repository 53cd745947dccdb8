//! Finds the shortest path that some selectors match and others do not, by a breadth-first search
//! of the product of their automata.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::automaton::{Automaton, State};
use super::budget::{Budget, Undecided};

/// The classes of bytes that a wildcard can tell apart: whole characters, continuation bytes, and
/// the first bytes of UTF-8 sequences of each length. Readable bytes come first.
const BYTE_CLASSES: [&[RangeInclusive<u8>]; 5] = [
    &[b'x'..=b'z', b'a'..=b'w', b'0'..=b'9', 0x01..=0x7F, 0xF8..=0xFF],
    &[0xA9..=0xBF, 0x80..=0xA8],
    &[0xC3..=0xDF, 0xC0..=0xC2],
    &[0xE4..=0xEF, 0xE0..=0xE3],
    &[0xF0..=0xF7],
];
/// The steps that it costs to make and store one automaton's state, apart from its threads.
const STEPS_PER_STATE: usize = 4;

/// The last segment of a path. nginx serves no path that has an empty, `.` or `..` segment, except
/// that the last may be empty.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Segment {
    BeforeRoot,
    Empty,
    Dot,
    TwoDots,
    Name,
}

/// A state of the product. `states` has those of the required automata, and then of the excluded.
#[derive(PartialEq, Eq, Hash)]
struct Node {
    segment: Segment,
    states: Vec<State>,
}

/// Returns the shortest decoded path that nginx can serve, that all of `required` accept, and that
/// none of `excluded` accepts. `None` means that there is no such path.
pub fn shortest_path(
    required: &[Automaton],
    excluded: &[Automaton],
    budget: &mut Budget,
) -> Result<Option<Vec<u8>>, Undecided> {
    let automata = || required.iter().chain(excluded);
    let all = |node: &Node, if_required: Test, unless_excluded: Test| {
        automata().zip(&node.states).enumerate().all(|(number, (automaton, state))| {
            match number < required.len() {
                true => if_required(automaton, state),
                false => !unless_excluded(automaton, state),
            }
        })
    };
    let start =
        Node { segment: Segment::BeforeRoot, states: automata().map(Automaton::start).collect() };
    // Each edge has the number of the edge before it, and its byte.
    let mut edges: Vec<(Option<usize>, u8)> = Vec::new();
    let mut queue = VecDeque::from([(Rc::new(start), None)]);
    let mut seen = FxHashSet::default();
    while let Some((node, edge)) = queue.pop_front() {
        if matches!(node.segment, Segment::Empty | Segment::Name)
            && all(&node, Automaton::accepts, Automaton::accepts)
        {
            return Ok(Some(path_to(edge, &edges)));
        }
        let steps = node.states.iter().map(|state| state.thread_count() + STEPS_PER_STATE).sum();
        let states = || automata().zip(&node.states);
        for byte in alphabet(states()) {
            let Some(segment) = node.segment.step(byte) else { continue };
            budget.spend(steps)?;
            let states = states().map(|(automaton, state)| automaton.step(state, byte)).collect();
            let next = Rc::new(Node { segment, states });
            if all(&next, Automaton::may_accept, Automaton::always_accepts)
                && seen.insert(Rc::clone(&next))
            {
                queue.push_back((next, Some(edges.len())));
                edges.push((edge, byte));
            }
        }
    }
    Ok(None)
}

type Test = fn(&Automaton, &State) -> bool;

/// Returns one byte for each different state that can follow: those that an automaton expects, and
/// one other of each class.
fn alphabet<'a>(states: impl Iterator<Item = (&'a Automaton, &'a State)>) -> Vec<u8> {
    let mut expected = vec![b'/', b'.'];
    states.for_each(|(automaton, state)| automaton.add_expected_bytes(state, &mut expected));
    // No path has a NUL.
    expected.retain(|&byte| byte != 0);
    expected.sort_unstable_by_key(|&byte| (!byte.is_ascii_lowercase(), byte));
    expected.dedup();
    let [character, rest @ ..] = BYTE_CLASSES
        .map(|class| class.iter().cloned().flatten().find(|byte| !expected.contains(byte)));
    character.into_iter().chain(expected).chain(rest.into_iter().flatten()).collect()
}

fn path_to(last_edge: Option<usize>, edges: &[(Option<usize>, u8)]) -> Vec<u8> {
    let edge = |number: Option<usize>| edges.get(number?);
    let backwards = std::iter::successors(edge(last_edge), |(previous, _)| edge(*previous));
    let mut path: Vec<u8> = backwards.map(|&(_, byte)| byte).collect();
    path.reverse();
    path
}

impl Segment {
    fn step(self, byte: u8) -> Option<Self> {
        match (self, byte) {
            (Self::BeforeRoot | Self::Name, b'/') => Some(Self::Empty),
            (Self::BeforeRoot, _) | (_, b'/') => None,
            (Self::Empty, b'.') => Some(Self::Dot),
            (Self::Dot, b'.') => Some(Self::TwoDots),
            _ => Some(Self::Name),
        }
    }
}
