//! Compares generated pairs of policies. The oracle is `Policy::judge`, on requests with and without
//! a link.

use std::net::IpAddr;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select, subsequence};
use proptest::test_runner::RngSeed;

use super::OldPolicy;
use crate::document::source::ParsedPolicyFile;
use crate::load::{self, VOCABULARY};
use crate::policy::Policy;
use crate::token::signing::Signing;
use crate::tools::url_request::UrlRequest;
use crate::wire::request::Request;
use crate::wire::status::Status;

const NOW: u64 = 1_800_000_000;
const METHODS: &[&str] = &["GET", "HEAD", "PUT", "OPTIONS", "POST", "DELETE"];
const CLIENTS: &[&str] = &["192.0.2.1", "192.0.2.200", "198.51.100.1", "2001:db8::1"];

#[derive(Clone, Debug)]
struct Draft {
    /// The default protection, or `None` for the `algorithms` layout.
    default: Option<String>,
    /// Each rule's selector and protection.
    rules: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Open,
    ListedAddress,
    NeedsLink,
    Refused,
}

impl Draft {
    fn text(&self) -> String {
        let rules = self
            .rules
            .iter()
            .map(|(selector, protection)| format!("\n  {{ {selector}, {protection} }},"));
        let rules: String = rules.collect();
        match &self.default {
            Some(default) => format!("default: {{ {default} }}\nexceptions: [{rules} ]"),
            None => format!("# The rules start on line 3.\nalgorithms: [{rules} ]"),
        }
    }

    fn load(&self) -> Policy {
        Policy::parse(self.text().as_bytes(), "policy.yaml").unwrap()
    }
}

/// Returns each warning's line, which is 0 if it has none, and its text.
fn warnings(old: &Draft, new: &Draft) -> Vec<(u32, String)> {
    let path = Path::new("policy.yaml");
    let parse =
        |draft: &Draft| ParsedPolicyFile::parse(draft.text().as_bytes(), path, VOCABULARY).unwrap();
    let source = parse(new);
    let loader = source.loader();
    let policy = load::policy(&source, &loader, None).unwrap();
    let warnings =
        OldPolicy { path, source: parse(old) }.compare(path, &source, &loader, policy).unwrap();
    warnings
        .iter()
        .map(|warning| (warning.source_line().map_or(0, |(line, _)| line), warning.to_string()))
        .collect()
}

fn outcome(policy: &Policy, method: &str, path: &str, client: Option<IpAddr>) -> Outcome {
    let status = |url: &str| {
        policy.judge(&UrlRequest::new(url).with_method(method).with_client_ip(client), NOW).status()
    };
    let signing = Signing::until(NOW + 60).with_method(method);
    match status(path) {
        Status::Open => Outcome::Open,
        Status::Valid if outcome(policy, method, path, None) == Outcome::Open => Outcome::Open,
        Status::Valid => Outcome::ListedAddress,
        _ if policy
            .sign(path, &signing, NOW)
            .is_ok_and(|link| status(link.url()) == Status::Valid) =>
        {
            Outcome::NeedsLink
        }
        _ => Outcome::Refused,
    }
}

/// Returns true if `warning` says that a request went from the outcome `old` to `new`.
fn describes(warning: &str, old: Outcome, new: Outcome) -> bool {
    use Outcome::*;
    let says = |words| warning.contains(words);
    match (old, new) {
        (NeedsLink, Open) => says("no longer need a link"),
        (Refused, Open) => says("that were refused are now open"),
        (Refused, NeedsLink) => says("that were refused now pass with a link"),
        (Open, NeedsLink) => says("that were open now need a link"),
        (Open, Refused) => says("that were open are now refused"),
        (NeedsLink, Refused) => says("that passed with a link are now refused"),
        (NeedsLink | Refused, ListedAddress) => says("now pass without a link from addresses"),
        (ListedAddress, NeedsLink | Refused) => {
            says("no longer pass without a link from addresses")
        }
        _ => false,
    }
}

/// Returns true if the requests that `warning` is about include those with `method`.
fn covers(warning: &str, method: &str) -> bool {
    let statement = warning.split("; for example").next().unwrap();
    let is_named = statement.contains(method);
    if statement.contains("some requests") { !is_named } else { is_named }
}

fn line_for(policy: &Policy, path: &str) -> u32 {
    let request = UrlRequest::new(path);
    assert!(policy.route(&request).url_error.is_none(), "{}", request.target().escape_ascii());
    policy.route(&request).rule.line
}

fn any_selector() -> impl Strategy<Value = String> {
    let path = "/(a|b|é|%61|%E9|\\.a|a/|b/){0,2}";
    let filters = prop_oneof![2 => Just(vec![]), 1 => vec("(a|b|é|/|\\.a|\\*|\\*|\\?){1,4}", 1..3)];
    let extensions = prop_oneof![3 => Just(vec![]), 1 => subsequence(vec!["a", "B", "ab"], 1..3)];
    (path, filters, extensions).prop_map(|(path, filters, extensions)| {
        let mut selector = format!("path: \"{path}\"");
        if !filters.is_empty() {
            selector += &format!(", pathFilter: {filters:?}");
        }
        if !extensions.is_empty() {
            selector += &format!(", extensions: {extensions:?}");
        }
        selector
    })
}

fn any_protection() -> impl Strategy<Value = String> {
    let algorithm = select(
        &[
            "allow",
            "allow",
            "deny",
            "cloudflare, secret: right-secret",
            "cloudflare, secret: right-secret",
            "searchbots, ranges: [192.0.2.0/25]",
            "searchbots, ranges: [192.0.2.0/24, '2001:db8::/32']",
        ][..],
    );
    let methods =
        select(&["", "", ", methods: [GET]", ", methods: [OPTIONS]", ", methods: [head, PUT]"][..]);
    vec((algorithm, methods), 1..3).prop_map(|chain| {
        let chain =
            chain.iter().map(|(algorithm, methods)| format!("algorithm: {algorithm}{methods}"));
        chain
            .rev()
            .reduce(|fallback, first| format!("{first}, fallback: {{ {fallback} }}"))
            .unwrap()
    })
}

fn any_policy() -> impl Strategy<Value = Draft> {
    (
        proptest::option::weighted(0.8, any_protection()),
        vec((any_selector(), any_protection()), 0..5),
    )
        .prop_map(|(default, rules)| Draft { default, rules })
}

/// Generates two unrelated policies, or a policy and one that differs from it by one edit.
fn any_change() -> impl Strategy<Value = (Draft, Draft)> {
    let edit = (0..7, any::<[Index; 2]>(), any_selector(), any_protection());
    (any_policy(), any_policy(), edit).prop_map(|(old, other, (kind, at, selector, protection))| {
        let mut new = old.clone();
        let [first, second] = at.map(|at| at.index(old.rules.len().max(1)));
        match kind {
            0 => new.rules.insert(first, (selector, protection)),
            _ if kind > 4 || old.rules.is_empty() => new = other,
            1 => new.rules[first].0 = selector,
            2 => new.rules[first].1 = protection,
            3 => new.rules.swap(first, second),
            _ => drop(new.rules.remove(first)),
        }
        (old, new)
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_difference_is_reported_and_every_example_is_true(
        (old, new) in any_change(),
        requests in vec(
            ("/(a|a|b|x|é|%61|%E9|%C3|/|/|%2F|\\.a|\\.b|\\.A|\\.aB){0,6}", select(METHODS), proptest::option::weighted(0.3, select(CLIENTS))),
            150,
        ),
    ) {
        let warnings = warnings(&old, &new);
        let policies = [old.load(), new.load()];
        let outcomes = |method: &str, path: &str, client| policies.each_ref().map(|policy| outcome(policy, method, path, client));

        for (line, warning) in &warnings {
            let (_, examples) = warning.split_once("; for example, ").expect(warning);
            for example in examples.split(", ").filter(|example| !example.starts_with("and ")) {
                let words: Vec<_> = example.split(' ').collect();
                let [old, new] = outcomes(words[0], words[1], words.get(3).map(|client| client.parse().unwrap()));
                prop_assert!(describes(warning, old, new), "{example} went from {old:?} to {new:?}: {warning}");
                prop_assert!(covers(warning, words[0]), "{warning}");
                prop_assert_eq!(*line, line_for(&policies[1], words[1]), "{}", warning);
            }
        }
        for (path, method, client) in &requests {
            let [old, new] = outcomes(method, path, client.map(|client| client.parse().unwrap()));
            // A listed address needs no link, just as nobody does on an open path.
            let is_free = |outcome| matches!(outcome, Outcome::Open | Outcome::ListedAddress);
            if old == new || is_free(old) && is_free(new) {
                continue;
            }
            let rule_line = line_for(&policies[1], path);
            let is_reported = warnings.iter().any(|(line, warning)| {
                *line == rule_line && describes(warning, old, new) && covers(warning, method)
            });
            prop_assert!(is_reported, "{method} {path} from {client:?} went from {old:?} to {new:?}: {warnings:#?}");
        }
    }

    #[test]
    fn a_policy_does_not_differ_from_itself(policy in any_policy()) {
        prop_assert_eq!(warnings(&policy, &policy), []);
    }

    #[test]
    fn the_order_of_disjoint_rules_does_not_matter(policy in any_policy()) {
        let mut old = policy;
        for (number, (selector, _)) in old.rules.iter_mut().enumerate() {
            *selector = match selector.split_once(", extensions") {
                Some((start, _)) => format!("{start}, extensions: [e{number}]"),
                None => format!("{selector}, extensions: [e{number}]"),
            };
        }
        let new = Draft { rules: old.rules.iter().rev().cloned().collect(), ..old.clone() };
        prop_assert_eq!(warnings(&old, &new), []);
    }
}
