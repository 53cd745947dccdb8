//! Groups the changes that have been found, and turns the most important into warnings.

use std::collections::{BTreeMap, BTreeSet};

use super::budget::Undecided;
use super::change::{Change, Kind};
use super::pairs::Pair;
use super::version::Version;
use crate::document::tree::Position;
use crate::policy::Rule;

/// The maximum number of findings that are shown.
const MAX_FINDINGS: usize = 50;
/// The maximum number of examples that are shown for one finding.
const MAX_EXAMPLES: usize = 3;

/// What a comparison has found so far.
#[derive(Default)]
pub struct Report<'p> {
    /// The findings, by their kind, the new rule's number, their text and the group that undoes them.
    findings: BTreeMap<(Kind, Option<usize>, String, Option<String>), Finding<'p>>,
    /// The new rules whose comparison with some old rule is undecided, by their numbers.
    undecided: BTreeMap<usize, (&'p Rule, Undecided)>,
    /// True if the comparison has stopped before it reached every pair of rules.
    pub is_cut_short: bool,
}

/// One change under one new rule, with an example for each old rule that had its paths.
struct Finding<'p> {
    rule: Option<&'p Rule>,
    examples: Vec<String>,
    omitted_examples: usize,
}

impl<'p> Report<'p> {
    /// Records `change`, with the encoded `path` for its example.
    pub fn add(&mut self, pair: Pair<'p>, change: Change, path: &str) {
        let example = change.example(path);
        let new = Some(pair.new).filter(|_| !change.is_policy_wide);
        let key = (change.kind, new.map(|new| new.number), change.text, change.group);
        let empty =
            Finding { rule: new.map(|new| new.rule), examples: Vec::new(), omitted_examples: 0 };
        let finding = self.findings.entry(key).or_insert(empty);
        if finding.examples.len() == MAX_EXAMPLES {
            finding.omitted_examples += 1;
        } else if !finding.examples.contains(&example) {
            finding.examples.push(example);
        }
    }

    pub fn add_undecided(&mut self, pair: Pair<'p>, cause: Undecided) {
        self.undecided.entry(pair.new.number).or_insert((pair.new.rule, cause));
    }

    /// Gives the findings that are shown to the loader of `new`, as warnings.
    pub fn warn_of_findings(&self, old: &Version, new: &Version) {
        let old_rules = old.policy.rule_set.rules.iter().chain([&old.policy.rule_set.default]);
        let old_ids: BTreeSet<_> =
            old_rules.flat_map(Rule::sessions).map(|session| session.id()).collect();
        for ((_, number, text, group), finding) in self.findings.iter().take(MAX_FINDINGS) {
            let mut message = text.clone();
            if let Some(group) = group {
                message += &format!("; \"group: {group}\" in this rule's session would keep them");
                let needs_other_group = self.findings.keys().any(|(_, other_number, _, other)| {
                    other_number == number && other.as_ref().is_some_and(|other| other != group)
                });
                if needs_other_group
                    || finding
                        .rule
                        .into_iter()
                        .flat_map(Rule::sessions)
                        .any(|session| old_ids.contains(session.id()))
                {
                    message += ", but not the sessions of any other group or rule";
                }
            }
            message += &format!("; for example, {}", finding.examples.join(", "));
            if finding.omitted_examples > 0 {
                message += &format!(", and {} more", finding.omitted_examples);
            }
            warn(new, finding.rule, &message);
        }
    }

    /// Warns about whatever the findings that are shown leave out.
    pub fn warn_of_omissions(&self, new: &Version) {
        if self.findings.len() > MAX_FINDINGS {
            let omitted = || self.findings.keys().skip(MAX_FINDINGS);
            let widening = omitted().filter(|(kind, ..)| *kind <= Kind::Widened).count();
            let message = format!(
                "only {MAX_FINDINGS} changes are shown; left out: {}, of which {widening} let more requests pass",
                omitted().count()
            );
            warn(new, None, &message);
        }
        if let Some((rule, cause)) = self.undecided.values().next() {
            let cause = match cause {
                Undecided::TooMuchWork => "the patterns are too complex",
                Undecided::Unconfirmed => {
                    "no example could be confirmed, perhaps because a path looks like a token"
                }
            };
            let others = match self.undecided.len() - 1 {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            let message = format!(
                "the comparison is incomplete for this rule{others}, so a change may be missing: {cause}"
            );
            warn(new, Some(rule), &message);
        }
        if self.is_cut_short {
            let message =
                "the comparison is incomplete, so a change may be missing: too many rules overlap";
            warn(new, None, message);
        }
    }
}

fn warn(new: &Version, rule: Option<&Rule>, message: &str) {
    let document = new.loader.document;
    // The default rule of the `algorithms` layout is not written anywhere, and has no line.
    let position = match rule.filter(|rule| rule.line != 0) {
        Some(rule) => document.position_of(rule.first.source),
        None => Position { line: 0, node: document.root, key: "" },
    };
    new.loader.warn(position, message);
}
