//! Checks a JWT's payload: its times, its paths, and the claims that the policy requires.

use super::json::{Members, Value};
use crate::algorithms::prelude::*;
use crate::algorithms::separators::require_unambiguous;
use crate::document::tree;
use crate::token::algorithm::SessionConflict;
use crate::token::scope::{Coverage, check_path};
use crate::token::template::{Template, TemplatePart, Variable, VariableInputs, split_template};
use crate::wire::url::merge_slashes;

pub const PATH_CLAIM: OptionSpec = OptionSpec::new(
    "pathClaim",
    Kind::Text,
    "The claim that says what a token opens, or false for all under the rule. Default: path.",
);
/// This option lists no nested options, because a claim may have any name.
pub const CLAIMS: OptionSpec = OptionSpec::new(
    "claims",
    Kind::Section(&[]),
    "Claims that must be equal to a value, or hold it. A value may hold variables.",
);

/// The claims that are read from every token.
const ALWAYS_READ: [&str; 3] = ["exp", "nbf", "aud"];
const MAX_CLAIMS: usize = 16;

pub type Payload<'a> = Members<'a, { ALWAYS_READ.len() + 2 + MAX_CLAIMS }>;

/// The checks that the policy makes on a token's payload.
pub struct PayloadRules {
    path_claim: Option<Name>,
    required: Vec<RequiredClaim>,
    pub viewer: Option<Name>,
    /// The names of all the claims that are read.
    names: Vec<Name>,
    /// True if a required claim contains the client's address.
    binds_client: bool,
}

/// One entry of the `claims` option.
struct RequiredClaim {
    name: Name,
    value: Template,
    /// The variables in the value, each with its name as the policy writes it.
    variables: Vec<(Name, Variable)>,
    decoded_params: Vec<DecodedParam>,
}

/// A `${decoded:arg_NAME}` in a claim's value, with the literal texts that separate it from the
/// variables before and after it.
struct DecodedParam {
    variable: Variable,
    before: Option<Box<str>>,
    after: Option<Box<str>>,
}

impl RequiredClaim {
    /// Returns the value that the claim must have for this request.
    fn expected_value<'a>(&'a self, inputs: &VariableInputs<'a>) -> CheckResult<&'a [u8]> {
        for DecodedParam { variable, before, after } in &self.decoded_params {
            require_unambiguous(before.as_deref(), variable.value(inputs)?, after.as_deref())?;
        }
        self.value.fill(inputs)
    }
}

impl PayloadRules {
    pub fn read(section: &Section) -> Option<Self> {
        let written = section.text(&PATH_CLAIM).unwrap_or("path");
        let path_claim = match written.to_ascii_lowercase().as_str() {
            "false" | "no" | "off" => None,
            "true" | "yes" | "on" => section.fail(&PATH_CLAIM, "must be a claim's name, or false"),
            _ if ALWAYS_READ.contains(&written) => {
                section.fail(&PATH_CLAIM, "exp, nbf and aud have a meaning of their own")
            }
            _ => Some(Name::from(written)),
        };
        let required = read_required(section, path_claim.as_deref())?;
        let variables = || required.iter().flat_map(|claim| &claim.variables);
        let binds_client = variables().any(|(_, variable)| *variable == Variable::RemoteAddr);
        let viewer = section.text(&VIEWER).filter(|name| !name.starts_with('$')).map(Name::from);
        let others = path_claim
            .iter()
            .chain(&viewer)
            .chain(required.iter().map(|claim| &claim.name))
            .cloned();
        let names = names(ALWAYS_READ).into_iter().chain(others).collect();
        Some(Self { path_claim, required, viewer, names, binds_client })
    }

    /// Returns the first required claim that a session's grant could not be bound to.
    pub fn session_conflict(&self) -> Option<SessionConflict> {
        let mut variables = self.required.iter().flat_map(|claim| &claim.variables);
        let (name, _) = variables.find(|(_, variable)| !is_enforced_by_grant(variable))?;
        let message = format!(
            "a session's grant cannot be held to ${name}, so it would open more than the token \
             does; remove session, or let pathClaim say what a token opens"
        );
        Some(SessionConflict { option: &CLAIMS, message, is_error: true })
    }

    pub fn read_payload<'a>(
        &'a self,
        request: &'a dyn Request,
        json: &'a [u8],
    ) -> CheckResult<Payload<'a>> {
        Members::read(request, json, &self.names)
    }

    pub fn check<'a>(
        &'a self,
        claims: UncheckedClaims<'a>,
        view: &View<'a>,
        payload: &Payload<'a>,
    ) -> VerifyResult<'a> {
        let claims = claims.with_viewer(self.viewer.as_ref().and_then(|name| payload.text(name)));
        let (start, expires) = parse_times(payload).map_err(|reason| claims.refuse(reason))?;
        let claims = claims.valid_before(view, expires).valid_from(view, start);
        let claims = match &self.path_claim {
            Some(name) => {
                let paths = payload.get(name).ok_or_else(|| claims.refuse(Reason::NoPathClaim))?;
                claims.matching(match_paths(view, paths))?
            }
            None => claims.for_any_path(),
        };
        if payload.get("aud").is_some() && !self.required.iter().any(|claim| &*claim.name == "aud")
        {
            let reason = refusal!(OutOfScope, "the token has an aud, and claims names no audience");
            return Err(claims.refuse(reason));
        }
        for claim in &self.required {
            let inputs = VariableInputs { query: view.params.rest, ..VariableInputs::of(view) };
            let wanted = claim.expected_value(&inputs).map_err(|reason| claims.refuse(reason))?;
            let mut matches = false;
            if let Some(value) = payload.get(&claim.name) {
                value.for_each_text(view.request, |text| matches |= text == wanted);
            }
            // An unset variable is empty, so an empty value must never match.
            if !matches || wanted.is_empty() {
                let reason =
                    refusal!(OutOfScope, "a claim is missing, or is not what claims asks for");
                return Err(claims.refuse(reason));
            }
        }
        Ok(if self.binds_client { claims.bound_to(view.client_ip()) } else { claims })
    }

    /// Returns the JSON of a payload that passes [`PayloadRules::check`].
    #[cfg(feature = "tools")]
    pub fn payload_for(&self, signing: &SigningRequest) -> SignResult<String> {
        use crate::wire::encoding::percent_decode;
        use crate::wire::url::Url;

        let request = signing.request;
        let (url, _) = Url::new(request, signing.path.as_bytes(), signing.query.as_bytes());
        let mut payload = serde_json::Map::new();
        payload.insert("exp".into(), signing.expires.into());
        let mut put = |name: &str, text: &[u8]| {
            let text = str::from_utf8(text)
                .or_else(|_| sign_error(format!("the claim {name} can hold only UTF-8")));
            text.map(|text| drop(payload.insert(name.into(), text.into())))
        };
        match (&self.path_claim, signing.prefix()?) {
            (None, None) => {}
            (None, Some(_)) => return sign_error("with pathClaim: false, a token has no prefix"),
            (Some(name), Some(prefix)) => {
                put(name, &[percent_decode(request, prefix.as_bytes()), b"*"].concat())?
            }
            (Some(_), None) if url.served.ends_with(b"*") => {
                return sign_error(
                    "a final * would make the path a prefix; give --prefix if that is meant",
                );
            }
            (Some(name), None) => put(name, url.served)?,
        }

        let client = signing.bound_ip(self.binds_client)?;
        let (path, uri, query) = (url.path, url.served, url.query);
        let inputs = VariableInputs { request, path, uri, query, base_url: None, client };
        for claim in &self.required {
            for (_, variable) in &claim.variables {
                match variable {
                    Variable::Host | Variable::BaseUrl => drop(signing.origin()?),
                    Variable::Server(name) if request.variable(name).is_none() => {
                        return sign_error(format!(
                            "only nginx knows ${name}; give --var {name}=VALUE"
                        ));
                    }
                    _ => {}
                }
            }
            put(&claim.name, claim.expected_value(&inputs)?)?;
        }
        Ok(serde_json::Value::from(payload).to_string())
    }
}

/// Returns true if a session's grant keeps the restriction that `variable` makes. A grant is itself
/// bound to the host and the client, and a token for one playlist is issued a grant for its
/// directory, as any link is. With any other variable, the client could choose what its grant
/// covers.
fn is_enforced_by_grant(variable: &Variable) -> bool {
    use Variable::{BaseUrl, Host, Path, RemoteAddr, Uri};
    matches!(variable, Host | BaseUrl | RemoteAddr | Uri | Path)
}

fn read_required(section: &Section, path_claim: Option<&str>) -> Option<Vec<RequiredClaim>> {
    let Some(node) = section.node(&CLAIMS) else { return Some(Vec::new()) };
    let document = section.loader.document;
    let pairs = match document.value(node) {
        tree::Value::Map(pairs) if pairs.len() <= MAX_CLAIMS => pairs,
        tree::Value::Map(_) => {
            return section.fail(&CLAIMS, format_args!("has more than {MAX_CLAIMS} claims"));
        }
        _ => return section.fail(&CLAIMS, "must be a mapping, such as { iss: shop, aud: cdn }"),
    };
    let mut seen = Vec::new();
    let mut read = |&[name, value]: &[tree::NodeId; 2]| {
        let (name, text) = match (document.value(name), document.value(value)) {
            (tree::Value::Text("<<"), _) => return section.fail(&CLAIMS, "<< cannot stand here"),
            (tree::Value::Text(name), tree::Value::Text(text)) if !text.is_empty() => (name, text),
            _ => {
                return section.fail(&CLAIMS, "each claim must have one value, which is not empty");
            }
        };
        if matches!(name, "exp" | "nbf") || Some(name) == path_claim {
            return section
                .fail(&CLAIMS, "exp, nbf and the claim of pathClaim are checked already");
        } else if seen.contains(&name) {
            return section.fail(&CLAIMS, "a claim is repeated");
        }
        seen.push(name);
        let value = section.template(&CLAIMS, text)?;
        let runs = split_template(text).ok()?;
        let (mut variables, mut decoded_params) = (Vec::new(), Vec::new());
        for (index, run) in runs.iter().enumerate() {
            let TemplatePart::Name(name) = *run else { continue };
            let variable = section.variable(&CLAIMS, name)?;
            if matches!(variable, Variable::DecodedArg(_)) {
                decoded_params.push(DecodedParam {
                    variable: variable.clone(),
                    before: leading_separator(runs.iter().take(index).rev()),
                    after: leading_separator(runs.iter().skip(index + 1)),
                });
            }
            variables.push((name.into(), variable));
        }
        Some(RequiredClaim { name: name.into(), value, variables, decoded_params })
    };
    // Read every claim before failing, so that each error is reported.
    pairs.iter().map(&mut read).collect::<Vec<_>>().into_iter().collect()
}

/// Returns the literal text that `runs` starts with, if a variable follows it.
fn leading_separator<'r>(mut runs: impl Iterator<Item = &'r TemplatePart<'r>>) -> Option<Box<str>> {
    match (runs.next()?, runs.next()?) {
        (TemplatePart::Text(text), TemplatePart::Name(_)) => Some((*text).into()),
        _ => None,
    }
}

/// Returns `nbf` and `exp`. The clock counts whole seconds, so `nbf` is rounded down and `exp` is
/// rounded up.
fn parse_times(payload: &Payload) -> CheckResult<(Option<u64>, u64)> {
    const BAD_EXP: Reason = malformed!("the token's exp is not a number of Unix seconds");
    const BAD_NBF: Reason = malformed!("the token's nbf is not a number of Unix seconds");
    let read = |value: Value, round: fn(f64) -> f64, reason| match value.to_integer(round) {
        Some(seconds @ ..=time::MAX_EXPIRY) => Ok(seconds),
        Some(1_000_000_000_000..10_000_000_000_000) => Err(Reason::TimeInMilliseconds),
        _ => Err(reason),
    };
    let expires = payload.get("exp").ok_or(malformed!("the token has no exp"))?;
    let expires = read(expires, f64::ceil, BAD_EXP)?;
    Ok((payload.get("nbf").map(|start| read(start, f64::floor, BAD_NBF)).transpose()?, expires))
}

/// Matches the request against the token's `paths`. If several match, one that can start a session
/// is preferred.
fn match_paths<'a>(view: &View<'a>, paths: Value<'a>) -> Option<Coverage> {
    let (request, served) = (view.request, view.url.served);
    let mut best = None;
    paths.for_each_text(request, |path| {
        let covers = match path.strip_suffix(b"*") {
            Some(prefix) => check_path(view, prefix),
            None => (path == served || merge_slashes(request, path) == served)
                .then_some(Coverage::Whole),
        };
        best = best.max(covers);
    });
    best
}
