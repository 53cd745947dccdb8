//! What the `detect` and `verify` commands need to know about JSON Web Tokens.

use serde_json::{Map, Value};

use super::failed_claims::failed_claims;
use super::{ALG, CLAIMS, PATH_CLAIM};
use crate::algorithms::SIGN_FIELD;
use crate::algorithms::prelude::*;
use crate::document::section::is_url_safe_name;
use crate::token::algorithm::hints::{DetectedPolicy, TokenFormat};
use crate::token::sources::{FROM, TokenSource};
use crate::wire::base64;
use crate::wire::origin::Origin;
use crate::wire::status::Status;

pub const HINTS: Hints = Hints {
    restricting_options: &[ALG.name],
    token_format: Some(TokenFormat {
        description: "a JSON Web Token",
        matches: |request, text| parse(request, text).is_some(),
        is_truncated,
    }),
    complete_policy,
    explain_refusal: |refused, section| {
        failed_claims(refused, section).or_else(|| refused.common_cause())
    },
    ..Hints::DEFAULT
};

/// The maximum number of claims that `detect` requires, tries as the path, or lists as unchecked.
const MAX_DETECTED_CLAIMS: usize = 16;

type Object = Map<String, Value>;

/// Returns the header and the payload of a JWT, which may follow a scheme such as `Bearer`. The
/// signature is not verified.
pub fn parse(request: &dyn Request, text: &str) -> Option<[Object; 2]> {
    let mut parts = text.rsplit(' ').next()?.split('.');
    let mut next_object =
        || serde_json::from_slice(base64::decode(request, parts.next()?.as_bytes())?).ok();
    Some([next_object()?, next_object()?])
}

/// Returns true for a JWT that lacks a part, or whose signature is too short for its `alg`.
fn is_truncated(request: &dyn Request, token: &[u8]) -> bool {
    let parts: Vec<_> = token.split(|&byte| byte == b'.').collect();
    match *parts {
        [header] | [header, _] => header.starts_with(b"eyJ"),
        [header, _, signature] => {
            let json = base64::decode(request, header).unwrap_or_default();
            let header: Value = serde_json::from_slice(json).unwrap_or_default();
            let min_bytes: usize = match header.get("alg").and_then(Value::as_str) {
                Some("HS256") => 32,
                Some("HS384") => 48,
                Some("HS512" | "ES256" | "EdDSA" | "Ed25519") => 64,
                Some("ES384") => 96,
                Some("ES512") => 132,
                Some("RS256" | "RS384" | "RS512" | "PS256" | "PS384" | "PS512") => 256,
                _ => 0,
            };
            signature.len() < (min_bytes * 4).div_ceil(3)
        }
        _ => false,
    }
}

/// Sets `alg`, `claims` and `pathClaim` from the link's token, and lists the unchecked claims.
fn complete_policy(policy: &mut dyn DetectedPolicy) {
    let name = policy.get(&SIGN_FIELD).unwrap_or("token");
    let values = match policy.get(&FROM) {
        Some("header") => policy.link_values(TokenSource::Header, "Authorization"),
        Some("cookie") => policy.link_values(TokenSource::Cookie, name),
        _ => policy.link_values(TokenSource::Query, name),
    };
    let token = values.into_iter().find_map(|text| parse(policy.request(), text));
    let Some([header, payload]) = token else { return };
    if let Some(alg) = header.get("alg").and_then(Value::as_str) {
        let alg = if alg == "Ed25519" { "EdDSA" } else { alg };
        let trial = policy.trial(Some((&ALG, alg)));
        if trial.is_some_and(|trial| trial.status.has_verified_signature()) {
            policy.set(&ALG, alg);
        }
    }

    let mut checked = vec!["exp", "nbf", "iat", "jti", "path", super::limits::CLAIM];
    checked.extend(set_required_claims(policy, &payload));
    if !payload.contains_key("path") {
        checked.extend(set_path_claim(policy, &payload));
    }
    let unchecked: Vec<_> = (payload.keys())
        .filter(|name| !checked.contains(&name.as_str()) && !policy.reveals_secret(name))
        .take(MAX_DETECTED_CLAIMS)
        .map(|name| policy.display_name(name))
        .collect();
    if !unchecked.is_empty() {
        let names = unchecked.join(", ");
        policy.comment(None, &format!("These claims are not checked: {names}. See claims."));
    }
}

/// Requires the token's issuer and audience, and any claim that equals the request's host or the
/// client's address. Returns the names of those claims.
pub fn set_required_claims<'p>(
    policy: &mut dyn DetectedPolicy,
    payload: &'p Object,
) -> Vec<&'p str> {
    let request = policy.request();
    let host = Origin::parse(request.base_url()).map(|origin| origin.lower_case_host(request));
    let client = request.client_ip().map(|address| address.to_canonical().to_string());
    // A `$` would be read as the start of a variable.
    let can_write =
        |text: &str| !text.is_empty() && !text.contains('$') && !policy.reveals_secret(text);
    let requirement = |(name, value): (&'p String, &'p Value)| {
        let text = first_string(value)?;
        let required = match name.as_str() {
            "iss" | "aud" => can_write(text).then_some(text),
            "path" | "exp" | "nbf" => None,
            _ if !is_url_safe_name(name) => None,
            _ if host == Some(text.as_bytes()) => Some("$host"),
            _ => (client.as_deref() == Some(text)).then_some("$remote_addr"),
        };
        Some((name.as_str(), required?))
    };
    let claims: Vec<_> = payload.iter().filter_map(requirement).take(MAX_DETECTED_CLAIMS).collect();
    if !claims.is_empty() {
        policy.set_mapping(&CLAIMS, &claims);
        let comment = "From this token. Remove any that your other tokens do not share.";
        policy.comment(Some(&CLAIMS), comment);
    }
    claims.into_iter().map(|(name, _)| name).collect()
}

/// Sets `pathClaim` to a claim that looks like a path, and returns its name, if there is one.
fn set_path_claim<'p>(policy: &mut dyn DetectedPolicy, payload: &'p Object) -> Option<&'p str> {
    let is_path = |value| first_string(value).is_some_and(|text| text.starts_with(['/', '*']));
    let paths = payload.iter().filter(|(_, value)| is_path(value)).take(MAX_DETECTED_CLAIMS);
    let names: Vec<_> = paths.map(|(name, _)| name.as_str()).collect();
    let status = |name: &str| policy.trial(Some((&PATH_CLAIM, name))).map(|trial| trial.status);
    let passing = names.iter().find(|name| status(name) == Some(Status::Valid));
    // A claim that names another file still restricts the token, so it must not be ignored.
    let name = passing.or_else(|| names.iter().find(|name| status(name).is_some())).copied();
    policy.set(&PATH_CLAIM, name.unwrap_or("false"));
    if name.is_none() {
        let comment = "The token names no path, so any token opens EVERY file here.";
        policy.comment(Some(&PATH_CLAIM), comment);
    }
    name
}

/// Returns a claim's value if it is a string, or its first item if that is a string.
fn first_string(value: &Value) -> Option<&str> {
    value.get(0).unwrap_or(value).as_str()
}
