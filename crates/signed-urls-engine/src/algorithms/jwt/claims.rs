//! Checks a JWT's payload: its times, its paths, the claims that the policy requires, and its own
//! limits.

use super::exposed::ExposedClaims;
use super::json::{Members, Value};
use super::limits::{self, Enforceable};
use super::required::{CLAIMS, MAX_CLAIMS, RequiredClaim};
use crate::algorithms::prelude::*;
use crate::token::algorithm::SessionConflict;
use crate::token::scope::{Coverage, check_path};
use crate::token::template::{Variable, VariableInputs};
use crate::wire::url::merge_slashes;

pub const PATH_CLAIM: OptionSpec = OptionSpec::new(
    "pathClaim",
    Kind::Text,
    "The claim that says what a token opens, or false for all under the rule. Default: path.",
);

/// The claims that are read from every token.
const ALWAYS_READ: [&str; 4] = ["exp", "nbf", "aud", limits::CLAIM];

pub type Payload<'a> = Members<'a, { ALWAYS_READ.len() + 2 + MAX_CLAIMS }>;

/// The checks that the policy makes on a token's payload.
pub struct PayloadRules {
    pub path_claim: Option<Name>,
    pub required: Vec<RequiredClaim>,
    pub viewer: Option<Name>,
    /// The names of all the claims that are read.
    names: Vec<Name>,
    /// True if a required claim contains the client's address.
    pub binds_client: bool,
    pub enforceable: Enforceable,
    exposed: ExposedClaims,
}

impl PayloadRules {
    pub fn read(section: &Section) -> Option<Self> {
        let written = section.text(&PATH_CLAIM).unwrap_or("path");
        let path_claim = match written.to_ascii_lowercase().as_str() {
            "false" | "no" | "off" => None,
            "true" | "yes" | "on" => section.fail(&PATH_CLAIM, "must be a claim's name, or false"),
            _ if ALWAYS_READ.contains(&written) => section
                .fail(&PATH_CLAIM, "exp, nbf, aud and signed_urls have a meaning of their own"),
            _ => Some(Name::from(written)),
        };
        Self::read_with_path_claim(section, path_claim)
    }

    /// Reads every option but `pathClaim`.
    pub fn read_with_path_claim(section: &Section, path_claim: Option<Name>) -> Option<Self> {
        let exposed = ExposedClaims::read(section);
        let required = RequiredClaim::read_all(section, path_claim.as_deref())?;
        let binds_client = binds_client(&required);
        let viewer = section.text(&VIEWER).filter(|name| !name.starts_with('$')).map(Name::from);
        let others = path_claim
            .iter()
            .chain(&viewer)
            .chain(required.iter().map(|claim| &claim.name))
            .cloned();
        let names = names(ALWAYS_READ).into_iter().chain(others).collect();
        let enforceable = Enforceable::read(section);
        Some(Self { path_claim, required, viewer, names, binds_client, enforceable, exposed })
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
        self.check_with_scope(claims, view, payload, || match &self.path_claim {
            Some(name) => {
                let paths = payload.get(name).ok_or(Reason::NoPathClaim)?;
                match_paths(view, paths).ok_or(Reason::OtherPath)
            }
            None => Ok(Coverage::Whole),
        })
    }

    /// Works like [`PayloadRules::check`], with `check_scope` in place of the path claim.
    #[inline(always)]
    pub fn check_with_scope<'a>(
        &'a self,
        claims: UncheckedClaims<'a>,
        view: &View<'a>,
        payload: &Payload<'a>,
        check_scope: impl FnOnce() -> CheckResult<Coverage>,
    ) -> VerifyResult<'a> {
        let claims = claims.with_viewer(self.viewer.as_ref().and_then(|name| payload.text(name)));
        let (start, expires) = parse_times(payload).map_err(|reason| claims.refuse(reason))?;
        let claims = claims.valid_before(view, expires).valid_from(view, start);
        let coverage = check_scope().map_err(|reason| claims.refuse(reason))?;
        let mut claims = claims.matching(Some(coverage))?;
        if payload.get("aud").is_some() && !self.required.iter().any(|claim| &*claim.name == "aud")
        {
            let reason = refusal!(OutOfScope, "the token has an aud, and claims names no audience");
            return Err(claims.refuse(reason));
        }
        for claim in &self.required {
            let inputs = VariableInputs { query: view.params.rest, ..VariableInputs::of(view) };
            let is_accepted =
                (payload.get_nested(&claim.name)).and_then(|actual| claim.accepts(actual, &inputs));
            if !is_accepted.map_err(|reason| claims.refuse(reason))? {
                let reason =
                    refusal!(OutOfScope, "a claim is missing, or is not what claims asks for");
                return Err(claims.refuse(reason));
            }
        }
        if let Some(object) = payload.get(limits::CLAIM) {
            claims = limits::apply(object, self.enforceable, view, claims)?;
        }
        if !self.exposed.is_empty() {
            let exposed = self
                .exposed
                .values(view.request, payload)
                .map_err(|reason| claims.refuse(reason))?;
            claims.optional = claims.optional.with_exposed(view.request, exposed);
        }
        // The client's own address is within any `ip` that the token has, so it takes that one's place.
        Ok(if self.binds_client { claims.bound_to(view.client_ip()) } else { claims })
    }
}

/// Returns the first required claim that a session's grant could not be bound to. `scope` names what
/// says which URLs a token opens.
pub fn session_conflict(required: &[RequiredClaim], scope: &str) -> Option<SessionConflict> {
    let mut variables = required.iter().flat_map(RequiredClaim::variables);
    let (name, _) = variables.find(|(_, variable)| !is_enforced_by_grant(variable))?;
    let message = format!(
        "a session's grant cannot be held to ${name}, so it would open more than the token \
         does; remove session, or let {scope} say what a token opens"
    );
    Some(SessionConflict { option: &CLAIMS, message, is_error: true })
}

/// Returns true if a required claim contains the client's address.
pub fn binds_client(required: &[RequiredClaim]) -> bool {
    let mut variables = required.iter().flat_map(RequiredClaim::variables);
    variables.any(|(_, variable)| *variable == Variable::RemoteAddr)
}

/// Returns true if a session's grant keeps the restriction that `variable` makes. A grant is itself
/// bound to the host and the client, and a token for one playlist is issued a grant for its
/// directory, as any link is. With any other variable, the client could choose what its grant
/// covers.
fn is_enforced_by_grant(variable: &Variable) -> bool {
    use Variable::{BaseUrl, Host, Path, RemoteAddr, Uri};
    matches!(variable, Host | BaseUrl | RemoteAddr | Uri | Path)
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
