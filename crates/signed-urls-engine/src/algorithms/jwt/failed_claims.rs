//! Tells the `verify` command which claims made a JWT with a valid signature fail. The module's
//! reasons are fixed text, so they can name neither a policy's claims nor a token's values.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::claims::{PATH_CLAIM, PayloadRules};
use super::json::Value;
use super::limits::{self, FIELD_NAMES, UNKNOWN_FIELD};
use super::required::AcceptedValue;
use crate::document::options::suggestion;
use crate::document::section::Section;
use crate::token::algorithm::hints::RefusedRequest;
use crate::token::template::VariableInputs;
use crate::wire::base64;
use crate::wire::bytes::concat;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// The maximum number of characters of a value that a message shows.
const MAX_SHOWN: usize = 100;
/// The maximum number of unknown fields that a message names.
const MAX_SHOWN_FIELDS: usize = 4;

type Payload<'a> = BTreeMap<String, &'a RawValue>;

/// Describes the claims for which the token was refused. `section` contains the options of `jwt`.
pub fn failed_claims(refused: &RefusedRequest, section: &Section) -> Option<String> {
    let RefusedRequest { reason, inputs, now, .. } = *refused;
    let (json, payload) = payload(refused)?;
    let mut problems = Vec::new();
    if reason == Reason::TimeInMilliseconds {
        let is_in_milliseconds = |name: &&str| {
            let time = payload.get(*name).and_then(|time| time.get().parse().ok());
            time.is_some_and(|time: f64| (1e12..1e13).contains(&time))
        };
        problems.extend(["exp", "nbf"].into_iter().filter(is_in_milliseconds).map(|name| {
            format!("the signer wrote the claim {name} in milliseconds; divide it by 1000")
        }));
    } else if reason == UNKNOWN_FIELD {
        problems = unknown_fields(&payload);
    } else if reason.status() == Status::NotYetValid && payload.contains_key("nbf") {
        problems.push(format!("{}, and the time is {now}", describe_claim(&payload, "nbf")));
    } else if reason.status() == Status::OutOfScope && refused.is_from_algorithm {
        if matches!(reason, Reason::OtherPath | Reason::NoPathClaim) {
            let name = section.text(&PATH_CLAIM).unwrap_or("path");
            let path = quoted(inputs.uri);
            problems.push(format!("{}, and it must cover {path}", describe_claim(&payload, name)));
        }
        problems.extend(mismatches(section, json, &inputs).unwrap_or_default());
    }
    (!problems.is_empty()).then(|| problems.join("; "))
}

/// Returns the payload of the request's JWT, as JSON and parsed. Returns `None` if the request has
/// several tokens, because any of them may be forged.
fn payload<'a>(refused: &RefusedRequest<'a>) -> Option<(&'a [u8], Payload<'a>)> {
    let request = refused.inputs.request;
    let mut texts = refused.signed_texts.to_vec();
    texts.dedup();
    let mut payloads = texts.iter().filter_map(|text| {
        let payload = concat(request, &[text.split_once('.')?.1.as_bytes()]);
        let json = base64::decode(request, payload)?;
        Some((json, serde_json::from_slice(json).ok()?))
    });
    payloads.next().filter(|_| payloads.next().is_none())
}

/// Describes each field of `signed_urls` that this release does not know.
fn unknown_fields(payload: &Payload) -> Vec<String> {
    let object = payload.get(limits::CLAIM).map(|object| object.get());
    let fields: Option<Payload> = object.and_then(|json| serde_json::from_str(json).ok());
    let unknown =
        fields.iter().flat_map(Payload::keys).filter(|name| !FIELD_NAMES.contains(&name.as_str()));
    let describe = |name: &String| {
        let advice = suggestion(name, FIELD_NAMES.iter().copied());
        let advice = advice.unwrap_or_else(|| format!("; there are {}", FIELD_NAMES.join(", ")));
        format!("signed_urls has the unknown field {}{advice}", quoted(name.as_bytes()))
    };
    unknown.take(MAX_SHOWN_FIELDS).map(describe).collect()
}

/// Describes each claim that differs from what the `claims` option requires.
fn mismatches(section: &Section, json: &[u8], inputs: &VariableInputs) -> Option<Vec<String>> {
    let rules = PayloadRules::read(section)?;
    let payload = rules.read_payload(inputs.request, json).ok()?;
    let describe = |name: &str, value: Option<Value>| {
        describe_value(name, value.and_then(|value| str::from_utf8(value.json()).ok()))
    };
    let mut problems = Vec::new();
    if payload.get("aud").is_some() && rules.required.iter().all(|claim| &*claim.name != "aud") {
        problems.push(format!(
            "{}, and the policy's claims has no aud",
            describe("aud", payload.get("aud"))
        ));
    }
    for claim in &rules.required {
        let Ok(actual) = payload.get_nested(&claim.name) else { continue };
        if claim.accepts(actual, inputs) == Ok(false) {
            let expected: Vec<_> =
                claim.values.iter().map(|value| describe_accepted(value, inputs)).collect();
            problems.push(format!(
                "{}, and the policy asks for {}",
                describe(&claim.name, actual),
                expected.join(" or ")
            ));
        }
    }
    Some(problems)
}

fn describe_accepted(value: &AcceptedValue, inputs: &VariableInputs) -> String {
    // A header or a cookie may be a credential, so the report never shows its value.
    let has_header = value.variables.iter().any(|(_, variable)| variable.is_header());
    let written = &value.written;
    match value.fill(inputs).unwrap_or_default() {
        [] => format!("{written}, which is empty"),
        _ if has_header => format!("the value of {written}"),
        wanted if wanted == written.as_bytes() => quoted(wanted),
        wanted => format!("{written}, which is {}", quoted(wanted)),
    }
}

fn describe_claim(payload: &Payload, name: &str) -> String {
    describe_value(name, payload.get(name).map(|value| value.get()))
}

/// Describes the claim `name`, whose value is `json`, or says that it is missing.
fn describe_value(name: &str, json: Option<&str>) -> String {
    let Some(json) = json else { return format!("the claim {name} is missing") };
    // Serialize the value again, to drop the signer's white space and unnecessary escapes.
    let value = serde_json::from_str::<serde_json::Value>(json);
    let json = value.map_or_else(|_| json.into(), |value| value.to_string());
    format!("the claim {name} is {}", shortened(&json))
}

fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", shortened(&String::from_utf8_lossy(text)))
}

fn shortened(text: &str) -> String {
    let start: String = text.chars().take(MAX_SHOWN).collect();
    if start.len() < text.len() { start + "..." } else { start }
}
