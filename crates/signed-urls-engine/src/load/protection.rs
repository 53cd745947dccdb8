//! Reads a protection, and the chain of fallbacks behind it.

use crate::algorithms::ALGORITHMS;
use crate::document::options::{Kind, OptionSpec, is_safe_to_quote, suggestion};
use crate::document::section::Section;
use crate::document::tree::Value;
use crate::policy::Protection;
use crate::policy::admit::StoreChecks;
use crate::policy::count_limits::{CountLimits, IDLE_TIMEOUT, MAX_CLIENTS, RESUME_WINDOW};
use crate::policy::last_use::TimeAfterExpiry;
use crate::policy::limits::{MAX_TTL, METHODS, Methods};
use crate::policy::remove_params::{REMOVE_PARAMS, RemoveParams};
use crate::policy::response_headers::{RESPONSE_HEADERS, ResponseHeaders};
use crate::policy::viewer::ViewerSource;
use crate::session::options::{SESSION, read_session};
use crate::token::algorithm::{Admits, Capabilities, Spec};
use crate::token::limits::{MAX_STREAMS, MAX_USES};
use crate::token::link::VIEWER;

const MAX_CHAIN_LEN: usize = 8;

const OPEN_FALLBACK: &str = "allow with no methods lets in every request that the rule would \
    otherwise refuse, so no link is needed; to try a policy out, use \"signed_urls monitor\"";

pub const ALGORITHM: OptionSpec =
    OptionSpec::new("algorithm", Kind::Tag, "The kind of token to ask for.");
/// The name that the `algorithms` layout uses for the `algorithm` option.
pub const NAME: OptionSpec = OptionSpec::new("name", Kind::Tag, "The algorithm.");
const FALLBACK: OptionSpec =
    OptionSpec::new("fallback", Kind::Tagged, "A whole protection, tried when this one refuses.");
const DENY_CODE: OptionSpec = OptionSpec::new(
    "denyCode",
    Kind::Number(400, 499),
    "The HTTP status of a refusal. Default: 403.",
);
const REWRITE_PATH: OptionSpec =
    OptionSpec::new("rewritePath", Kind::Flag, "Removes the token from the URL. Default: true.");
const LEEWAY: OptionSpec = OptionSpec::new(
    "leeway",
    Kind::Number(0, 86_400),
    "Seconds of clock difference forgiven. Default: 0.",
);

/// The options that every protection accepts, in addition to those of its algorithm.
pub const COMMON: &[OptionSpec] = &[
    FALLBACK,
    METHODS,
    MAX_TTL,
    MAX_CLIENTS,
    MAX_STREAMS,
    IDLE_TIMEOUT,
    MAX_USES,
    RESUME_WINDOW,
    VIEWER,
    DENY_CODE,
    REWRITE_PATH,
    REMOVE_PARAMS,
    LEEWAY,
    SESSION,
    RESPONSE_HEADERS,
];

/// A rule's protection, its fallbacks and its `denyCode`.
pub type Chain = (Protection, Box<[Protection]>, u16);

/// Reads a rule's protection and its fallbacks. `algorithm_keys` are the options that may name the
/// algorithm, and `rule_options` are the other options that the rule itself accepts.
pub fn read_chain(
    rule: &Section,
    algorithm_keys: &[OptionSpec],
    rule_options: &[OptionSpec],
    rule_id: &dyn Fn() -> String,
) -> Option<Chain> {
    let mut chain = Vec::new();
    let mut deny_code = 403;
    let mut fallback: Option<Section> = None;
    loop {
        let section = fallback.as_ref().unwrap_or(rule);
        let spec = read_algorithm(section, algorithm_keys);
        let rule_options = if chain.is_empty() { rule_options } else { &[] };
        match spec {
            Some(spec) => section.check_keys(
                &[algorithm_keys, rule_options, COMMON, spec.keys, spec.options],
                Some(spec.name),
            ),
            None => section.check_keys_without_algorithm(),
        }
        let allows_all =
            spec.is_some_and(|spec| spec.admits == Admits::Everyone) && !section.has(&METHODS);
        if allows_all && !chain.is_empty() {
            section.loader.warn(section.loader.document.position_of(section.node), OPEN_FALLBACK);
        }
        deny_code = read_deny_code(section).unwrap_or(deny_code);
        chain.push(spec.and_then(|spec| read_protection(section, spec, rule_id)));

        let document = section.loader.document;
        let next =
            section.node(&FALLBACK).filter(|&node| !matches!(document.value(node), Value::Null));
        let Some(next) = next else { break };
        if chain.len() == MAX_CHAIN_LEN {
            let max = MAX_CHAIN_LEN - 1;
            return section.fail(&FALLBACK, format_args!("a rule has at most {max} fallbacks"));
        }
        if allows_all {
            section.warn_no_effect(&FALLBACK, "after allow, which refuses nothing");
        }
        fallback = Some(Section::open(rule.loader, next)?);
    }
    let mut chain = chain.into_iter();
    Some((chain.next()??, chain.collect::<Option<_>>()?, deny_code))
}

/// Reads one protection of the algorithm `spec`, without its fallback.
pub fn read_protection(
    section: &Section,
    spec: &'static Spec,
    rule_id: &dyn Fn() -> String,
) -> Option<Protection> {
    let leeway = section.number(&LEEWAY).unwrap_or(0);
    let rewrite_path = section.flag(&REWRITE_PATH).unwrap_or(true);
    let first_secret = section.loader.secrets.borrow().len();
    let algorithm = (spec.load)(section);
    let key_format = section.key_format();
    let secrets = first_secret..section.loader.secrets.borrow().len();
    let capabilities = algorithm.as_ref().map(|algorithm| algorithm.capabilities());
    capabilities.iter().for_each(|capabilities| report_session_conflict(section, capabilities));
    let session = read_session(section, spec, section.has(&METHODS), rule_id).map(Box::new);
    // Under `maxUses`, the cookie that is part of some formats is neither set nor accepted.
    let mut session = session.filter(|_| !section.has(&MAX_USES));
    let methods = Methods::read(section, spec.default_methods);
    if let Some(session) = &mut session
        && capabilities.as_ref().is_some_and(|capabilities| capabilities.signs_method)
    {
        session.note_signed_method();
    }
    let has_links = spec.has_links();
    if !has_links {
        for option in [
            &MAX_TTL,
            &MAX_CLIENTS,
            &MAX_STREAMS,
            &IDLE_TIMEOUT,
            &MAX_USES,
            &RESUME_WINDOW,
            &VIEWER,
        ] {
            section.warn_no_effect(option, format_args!("with {}, which has no links", spec.name));
        }
    }
    if spec.admits == Admits::Nobody {
        section.warn_no_effect(
            &METHODS,
            format_args!("with {}, which refuses every method", spec.name),
        );
    }
    let protection = Protection {
        methods,
        max_ttl: section.number(&MAX_TTL).filter(|_| has_links),
        response_headers: ResponseHeaders::read(
            section,
            capabilities.as_ref(),
            spec.default_response_headers,
        ),
        viewer: has_links.then(|| ViewerSource::read(section, capabilities.as_ref())).flatten(),
        store_checks: has_links
            .then(|| CountLimits::read(section, spec.has_native_sessions))
            .flatten()
            .map(StoreChecks::for_limits),
        after_expiry: TimeAfterExpiry::default(),
        key_format,
        spec,
        algorithm: algorithm?,
        capabilities: Box::new(capabilities?),
        session,
        leeway,
        rewrite_path,
        remove_params: None,
        source: section.node,
        secrets,
    };
    Some(Protection { remove_params: RemoveParams::read(section, &protection), ..protection })
}

fn report_session_conflict(section: &Section, capabilities: &Capabilities) {
    match capabilities.session_conflict.as_ref().filter(|_| section.has(&SESSION)) {
        Some(conflict) if conflict.is_error => {
            section.report_error(conflict.option, &conflict.message)
        }
        Some(conflict) => section.warn(conflict.option, &conflict.message),
        None => {}
    }
}

fn read_algorithm(section: &Section, algorithm_keys: &[OptionSpec]) -> Option<&'static Spec> {
    let names = || ALGORITHMS.iter().map(|spec| spec.name);
    let list = || names().collect::<Vec<_>>().join(", ");
    if !algorithm_keys.iter().any(|option| section.has(option)) {
        return section
            .fail(algorithm_keys.first()?, format_args!("is required: one of {}", list()));
    }
    let option = section.one_of(&algorithm_keys.iter().collect::<Vec<_>>())?;
    let written = section.text(option)?.trim();
    ALGORITHMS.iter().copied().find(|spec| spec.name.eq_ignore_ascii_case(written)).or_else(|| {
        let quoted =
            if is_safe_to_quote(written) { format!(" \"{written}\"") } else { String::new() };
        let advice =
            suggestion(written, names()).unwrap_or_else(|| format!("; there are {}", list()));
        section.fail(option, format_args!("unknown algorithm{quoted}{advice}"))
    })
}

fn read_deny_code(section: &Section) -> Option<u16> {
    let code = section.number(&DENY_CODE)?;
    match code {
        408 | 444 | 499 => {
            section.warn(&DENY_CODE, format_args!("nginx answers {code} by closing the connection"))
        }
        494.. => section.warn(
            &DENY_CODE,
            format_args!("nginx keeps {code} for its own use, and sends another status"),
        ),
        _ => {}
    }
    Some(code)
}
