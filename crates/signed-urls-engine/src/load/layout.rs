//! Reads the top-level keys of a policy, and its rules. A policy has one of two layouts: an
//! `algorithms` list, or a `default` with `exceptions`.

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::bucket::{BUCKETS, read_buckets};
use super::protection::{ALGORITHM, COMMON, NAME, read_chain};
use super::selector::{EXTENSIONS, PATH, PATH_FILTER, read_selector};
use super::tenants::read_tenants;
use crate::algorithms::{self, ALGORITHMS};
use crate::document::loader::Loader;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::document::tree::{NodeId, Position, Value};
use crate::policy::admit::{REVOCATIONS, RevocationList};
use crate::policy::last_use::TimeAfterExpiry;
use crate::policy::limits::Methods;
use crate::policy::selector::Selector;
use crate::policy::tenants::TENANT;
use crate::policy::{Policy, Protection, Rule, RuleSet};
use crate::revocation::Revocations;

const MAX_RULES: usize = 100_000;

pub const ALGORITHMS_OPTION: OptionSpec = OptionSpec::new(
    "algorithms",
    Kind::TaggedList,
    "Rules in order: the first whose path matches decides, and no match means open.",
);
pub const DEFAULT: OptionSpec =
    OptionSpec::new("default", Kind::Tagged, "The protection when no exception matches.");
pub const EXCEPTIONS: OptionSpec =
    OptionSpec::new("exceptions", Kind::TaggedList, "Rules in order: the first match decides.");
pub const SCHEMA: OptionSpec =
    OptionSpec::new("$schema", Kind::Text, "Where editors find this schema.");
const TOP_LEVEL_OPTIONS: &[OptionSpec] =
    &[ALGORITHMS_OPTION, DEFAULT, EXCEPTIONS, TENANT, REVOCATIONS, BUCKETS, SCHEMA];

/// The keys that a rule has in one of the two policy layouts.
pub struct Layout {
    /// The keys that may name the algorithm.
    pub algorithm_keys: &'static [OptionSpec],
    /// The keys that select which paths the rule covers.
    pub selector: &'static [OptionSpec],
}

pub const ALGORITHMS_LAYOUT: Layout = Layout {
    algorithm_keys: &[NAME, ALGORITHM],
    selector: &[PATH.required(), PATH_FILTER, EXTENSIONS],
};
pub const EXCEPTIONS_LAYOUT: Layout =
    Layout { algorithm_keys: &[ALGORITHM], selector: &[PATH, PATH_FILTER, EXTENSIONS] };

/// Returns every option that can appear anywhere in a policy. Some are returned more than once.
pub fn known_options() -> impl Iterator<Item = &'static OptionSpec> {
    fn with_nested(option: &'static OptionSpec) -> impl Iterator<Item = &'static OptionSpec> {
        let nested = match option.kind {
            Kind::Section(nested) | Kind::NamedSections(nested) | Kind::Keys(nested) => nested,
            _ => &[],
        };
        std::iter::once(option).chain(nested)
    }
    let general =
        [TOP_LEVEL_OPTIONS, ALGORITHMS_LAYOUT.algorithm_keys, ALGORITHMS_LAYOUT.selector, COMMON];
    let per_algorithm = ALGORITHMS.iter().flat_map(|spec| [spec.keys, spec.options]);
    general.into_iter().chain(per_algorithm).flatten().flat_map(with_nested).flat_map(with_nested)
}

/// Reads the loader's document as a policy. Errors are reported to `loader`, and the result must
/// not be used if there are any.
pub fn read_policy(loader: &Loader, previous: Option<&Policy>) -> Option<Policy> {
    const EXPECTED: &str = "it needs \"default\" or \"algorithms\"";
    if matches!(loader.document.value(loader.document.root), Value::Null | Value::Map([])) {
        let position = Position { line: 1, node: loader.document.root, key: "" };
        loader.error(position, format!("the policy is empty; {EXPECTED}"));
        return None;
    }
    let top = Section::open(loader, loader.document.root)?;
    top.check_keys(&[TOP_LEVEL_OPTIONS], None);

    let (default, list, layout) = if top.has(&ALGORITHMS_OPTION) {
        if top.has(&DEFAULT) || top.has(&EXCEPTIONS) {
            return top.fail(
                &ALGORITHMS_OPTION,
                "a policy has this, or \"default\" and \"exceptions\"; not both layouts",
            );
        }
        (None, &ALGORITHMS_OPTION, &ALGORITHMS_LAYOUT)
    } else {
        if !top.has(&DEFAULT) {
            top.report_error(
                &DEFAULT,
                "is required; write default: {algorithm: deny} to refuse what no rule covers",
            );
        }
        (
            top.node(&DEFAULT).and_then(|node| read_default(loader, node)),
            &EXCEPTIONS,
            &EXCEPTIONS_LAYOUT,
        )
    };

    let rules = match top.node(list).map(|node| loader.document.value(node)) {
        None | Some(Value::Null) => &[],
        Some(_) => top.items(list)?,
    };
    if rules.len() > MAX_RULES {
        return top.fail(list, "a policy has at most 100,000 rules");
    }
    if rules.is_empty() && top.has(&ALGORITHMS_OPTION) {
        top.warn(&ALGORITHMS_OPTION, "lists no rule, so everything is open");
    }

    // An invalid `default` has already been reported as an error, so the open rule that replaces it
    // here never handles a request.
    let mut rule_set = RuleSet::new(default.unwrap_or_else(allow_all_rule));
    let mut shared_secrets = SharedSecrets::default();
    shared_secrets.check(loader, &rule_set.default);
    for &node in rules {
        let Some(rule) = read_rule(loader, node, layout) else { continue };
        // Skip this warning after an error, because the substitute for an invalid value could make
        // any rule look unreachable.
        if let Some(earlier) =
            rule_set.find_shadowing_rule(&rule.selector).filter(|_| !loader.has_errors())
        {
            let message = format!(
                "this rule is never used: the rule on line {} ({}) matches all it does",
                earlier.line,
                loader.document.key_path(earlier.first.source)
            );
            loader.warn(loader.document.position_of(node), message);
        }
        shared_secrets.check(loader, &rule);
        rule_set.push(rule);
    }
    rule_set.check_groups(loader);
    rule_set.use_revocation_list(read_revocation_list(&top));
    rule_set.buckets = read_buckets(&top);
    Some(Policy { tenants: read_tenants(&top, previous).map(Box::new), ..Policy::new(rule_set) })
}

fn read_revocation_list(top: &Section) -> Option<RevocationList> {
    // The path is made absolute, because workers may have a different working directory.
    let path = top.loader.resolve(top.text(&REVOCATIONS)?);
    let list =
        RevocationList { path: std::path::absolute(&path).unwrap_or(path), table: OnceLock::new() };
    if top.loader.options.reads_lists {
        let fail = |cause| {
            top.report_error(
                &REVOCATIONS,
                format_args!("cannot read {}: {cause}", list.path.display()),
            )
        };
        let (table, report) = Revocations::read(&list.path).map_err(fail).ok()?;
        report.warnings(&list.path).into_iter().for_each(|warning| top.warn(&REVOCATIONS, warning));
        list.table.get_or_init(|| table.into());
    }
    Some(list)
}

/// Returns the rule that allows every request. It is the default in the `algorithms` layout.
pub fn allow_all_rule() -> Rule {
    Rule {
        label: DEFAULT.name.into(),
        line: 0,
        selector: Selector::default(),
        first: Protection {
            spec: &algorithms::ALLOW,
            algorithm: algorithms::allow(),
            session: None,
            response_headers: None,
            methods: Methods::ANY,
            max_ttl: None,
            leeway: 0,
            rewrite_path: true,
            remove_params: None,
            capabilities: Box::default(),
            viewer: None,
            store_checks: None,
            after_expiry: TimeAfterExpiry::default(),
            key_format: None,
            source: 0,
            secrets: 0..0,
        },
        fallbacks: Box::default(),
        deny_code: 403,
    }
}

fn read_default(loader: &Loader, node: NodeId) -> Option<Rule> {
    let section = Section::open(loader, node)?;
    let (first, fallbacks, deny_code) =
        read_chain(&section, &[ALGORITHM], &[], &|| Selector::default().id())?;
    Some(Rule { line: section.line(), first, fallbacks, deny_code, ..allow_all_rule() })
}

fn read_rule(loader: &Loader, node: NodeId, layout: &Layout) -> Option<Rule> {
    let section = Section::open(loader, node)?;
    let selector = read_selector(&section);
    let id = || selector.as_ref().map(Selector::id).unwrap_or_default();
    let (first, fallbacks, deny_code) =
        read_chain(&section, layout.algorithm_keys, layout.selector, &id)?;
    let label = section.text(&PATH).unwrap_or("/").into();
    Some(Rule { label, line: section.line(), selector: selector?, first, fallbacks, deny_code })
}

/// Detects rules that share a secret unsafely. A token that follows its rule's `path` in the URL
/// does not sign that path, so it is also valid under any other such rule with the same secret. The
/// map is from a secret's SHA-256 to the directory and node of the first rule that uses it.
#[derive(Default)]
struct SharedSecrets(FxHashMap<[u8; 32], (Box<[u8]>, NodeId)>);

impl SharedSecrets {
    fn check(&mut self, loader: &Loader, rule: &Rule) {
        use sha2::{Digest, Sha256};
        let secrets = loader.secrets.borrow();
        let omits_rule_path = |protection: &&Protection| {
            protection.capabilities.path_shape.is_some_and(|shape| shape.after_rule_path)
        };
        let used = rule
            .chain()
            .filter(omits_rule_path)
            .filter_map(|protection| secrets.get(protection.secrets.clone()));
        for (_, secret) in used.flatten() {
            let first = self.0.entry(Sha256::digest(secret).into());
            let &mut (ref directory, first_node) =
                first.or_insert_with(|| (rule.directory().into(), rule.first.source));
            if **directory != *rule.directory() {
                let (line, key_path) =
                    (loader.document.line(first_node), loader.document.key_path(first_node));
                let message = format!(
                    "this rule shares a secret with the rule on line {line} ({key_path}), and a token after a rule's path \
                     does not sign that path: a link for one opens the same file name under the other"
                );
                loader.warn(loader.document.position_of(rule.first.source), message);
            }
        }
    }
}
