//! Tells the `verify` command which claims made a JWT with a valid signature fail. The module's
//! reasons are fixed text, so they can name neither a policy's claims nor a token's values.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::{CLAIMS, PATH_CLAIM};
use crate::document::section::Section;
use crate::document::tree::Value;
use crate::token::algorithm::hints::RefusedRequest;
use crate::token::template::{TemplatePart, VariableInputs, split_template};
use crate::wire::base64;
use crate::wire::bytes::concat;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// The maximum number of characters of a value that a message shows.
const MAX_SHOWN: usize = 100;

type Payload<'a> = BTreeMap<String, &'a RawValue>;

/// Describes the claims for which the token was refused. `section` contains the options of `jwt`.
pub fn failed_claims(refused: &RefusedRequest, section: &Section) -> Option<String> {
    let RefusedRequest { reason, inputs, now, .. } = *refused;
    let payload = payload(refused)?;
    let mut problems = Vec::new();
    if reason == Reason::TimeInMilliseconds {
        let is_in_milliseconds = |name: &&str| {
            let time = payload.get(*name).and_then(|time| time.get().parse().ok());
            time.is_some_and(|time: f64| (1e12..1e13).contains(&time))
        };
        problems.extend(["exp", "nbf"].into_iter().filter(is_in_milliseconds).map(|name| {
            format!("the signer wrote the claim {name} in milliseconds; divide it by 1000")
        }));
    } else if reason.status() == Status::NotYetValid && payload.contains_key("nbf") {
        problems.push(format!("{}, and the time is {now}", describe_claim(&payload, "nbf")));
    } else if reason.status() == Status::OutOfScope && refused.is_from_algorithm {
        if matches!(reason, Reason::OtherPath | Reason::NoPathClaim) {
            let name = section.text(&PATH_CLAIM).unwrap_or("path");
            let path = quoted(inputs.uri);
            problems.push(format!("{}, and it must cover {path}", describe_claim(&payload, name)));
        }
        problems.extend(mismatches(section, &payload, &inputs));
    }
    (!problems.is_empty()).then(|| problems.join("; "))
}

/// Returns the payload of the request's JWT, or `None` if the request has several tokens, because
/// any of them may be forged.
fn payload<'a>(refused: &RefusedRequest<'a>) -> Option<Payload<'a>> {
    let request = refused.inputs.request;
    let mut texts = refused.signed_texts.to_vec();
    texts.dedup();
    let mut payloads = texts.iter().filter_map(|text| {
        let payload = concat(request, &[text.split_once('.')?.1.as_bytes()]);
        serde_json::from_slice(base64::decode(request, payload)?).ok()
    });
    payloads.next().filter(|_| payloads.next().is_none())
}

/// Describes each claim that differs from what the `claims` option requires.
fn mismatches(section: &Section, payload: &Payload, inputs: &VariableInputs) -> Vec<String> {
    let document = section.loader.document;
    let mut required = Vec::new();
    if let Some(Value::Map(pairs)) = section.node(&CLAIMS).map(|node| document.value(node)) {
        for &[name, value] in pairs {
            if let (Value::Text(name), Value::Text(text)) =
                (document.value(name), document.value(value))
            {
                required.push((name, text));
            }
        }
    }
    let mut problems = Vec::new();
    if payload.contains_key("aud") && required.iter().all(|(name, _)| *name != "aud") {
        problems.push(format!(
            "{}, and the policy's claims has no aud",
            describe_claim(payload, "aud")
        ));
    }
    for (name, written) in required {
        let Some(template) = section.template(&CLAIMS, written) else { continue };
        let Ok(wanted) = template.fill(inputs) else { continue };
        if !wanted.is_empty() && payload.get(name).is_some_and(|value| contains(value, wanted)) {
            continue;
        }
        // A header or a cookie may be a credential, so the report never shows its value.
        let has_header = split_template(written).unwrap_or_default().iter().any(|run| {
            matches!(run, TemplatePart::Name(name) if section.variable(&CLAIMS, name).is_some_and(|variable| variable.is_header()))
        });
        let expected = match wanted {
            [] => format!("{written}, which is empty"),
            _ if has_header => format!("the value of {written}"),
            _ if wanted == written.as_bytes() => quoted(wanted),
            _ => format!("{written}, which is {}", quoted(wanted)),
        };
        problems
            .push(format!("{}, and the policy asks for {expected}", describe_claim(payload, name)));
    }
    problems
}

/// Returns true if `value` or one of its items equals `wanted`. A number or a boolean is compared
/// as it is written.
fn contains(value: &RawValue, wanted: &[u8]) -> bool {
    let items: Vec<&RawValue> = serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]);
    items.iter().map(|item| item.get()).any(|json| match serde_json::from_str::<String>(json) {
        Ok(text) => text.as_bytes() == wanted,
        Err(_) => !json.starts_with(['{', '[', 'n', '"']) && json.as_bytes() == wanted,
    })
}

/// Describes the value of the claim `name`, or says that it is missing.
fn describe_claim(payload: &Payload, name: &str) -> String {
    let Some(value) = payload.get(name) else { return format!("the claim {name} is missing") };
    // Serialize the value again, to drop the signer's white space and unnecessary escapes.
    let json = serde_json::from_str::<serde_json::Value>(value.get());
    let json = json.map_or_else(|_| value.get().into(), |json| json.to_string());
    format!("the claim {name} is {}", shortened(&json))
}

fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", shortened(&String::from_utf8_lossy(text)))
}

fn shortened(text: &str) -> String {
    let start: String = text.chars().take(MAX_SHOWN).collect();
    if start.len() < text.len() { start + "..." } else { start }
}
