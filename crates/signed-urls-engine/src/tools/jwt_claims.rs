//! Names the claims for which a JWT with a right signature is refused. The module's reasons are
//! fixed text, so they can name neither a policy's claims nor a token's values.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::evidence::signed_texts;
use super::mistakes::Diagnosis;
use crate::document::options::OptionSpec;
use crate::document::section::Section;
use crate::document::tree::Value;
use crate::policy::Protection;
use crate::policy::route::Route;
use crate::token::template::{Facts, Run, runs};
use crate::wire::base64;
use crate::wire::bytes::concat;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// How many characters of a value are shown.
const MAX_SHOWN: usize = 100;

type Payload<'a> = BTreeMap<String, &'a RawValue>;

impl Diagnosis<'_> {
    /// The claims that made `protection` refuse the request for `reason`, if it is `jwt`.
    pub(super) fn failed_claims(
        &self,
        route: &Route,
        protection: &Protection,
        (status, reason): (Status, &str),
    ) -> Option<String> {
        let option = |name| protection.spec.options.iter().find(|option| option.name == name);
        let (claims_option, path_option) = (option("claims")?, option("pathClaim")?);
        let payload = self.payload(route, protection)?;
        let loader = self.source.loader();
        let section = Section::open(&loader, protection.source)?;

        let mut faults = Vec::new();
        if reason == Reason::TimeInMilliseconds.text() {
            let is_in_milliseconds = |name: &&str| {
                let time = payload.get(*name).and_then(|time| time.get().parse().ok());
                time.is_some_and(|time: f64| (1e12..1e13).contains(&time))
            };
            faults.extend(["exp", "nbf"].into_iter().filter(is_in_milliseconds).map(|name| {
                format!("the signer wrote the claim {name} in milliseconds; divide it by 1000")
            }));
        } else if status == Status::NotYetValid && payload.contains_key("nbf") {
            faults.push(format!("{}, and the time is {}", claim(&payload, "nbf"), self.now));
        } else if status == Status::OutOfScope {
            let view = route.view(self.request, protection, self.now, None);
            // The reason may be that of a session's grant beside the token.
            protection.algorithm.verify(&view).err().filter(|it| it.reason.text() == reason)?;
            if reason == Reason::OtherPath.text() || reason.contains(path_option.name) {
                let name = section.text(path_option).unwrap_or("path");
                let path = quoted(route.url.served);
                faults.push(format!("{}, and it must cover {path}", claim(&payload, name)));
            }
            let facts = Facts { query: view.params.rest, ..Facts::of(&view) };
            faults.extend(mismatches(&section, claims_option, &payload, &facts));
        }
        (!faults.is_empty()).then(|| faults.join("; "))
    }

    /// The payload of the request's JWT. None if it has several, since any of them may be forged.
    fn payload(&self, route: &Route, protection: &Protection) -> Option<Payload<'_>> {
        let mut texts = signed_texts(route, protection, self.request, self.now);
        texts.dedup();
        let mut payloads = texts.iter().filter_map(|text| {
            let payload = concat(self.request, &[text.split_once('.')?.1.as_bytes()]);
            serde_json::from_slice(base64::decode(self.request, payload)?).ok()
        });
        payloads.next().filter(|_| payloads.next().is_none())
    }
}

/// Each claim that is not what the option `claims` asks for.
fn mismatches(
    section: &Section,
    option: &OptionSpec,
    payload: &Payload,
    facts: &Facts,
) -> Vec<String> {
    let document = section.loader.document;
    let mut required = Vec::new();
    if let Some(Value::Map(pairs)) = section.node(option).map(|node| document.value(node)) {
        for &[name, value] in pairs {
            if let (Value::Text(name), Value::Text(text)) =
                (document.value(name), document.value(value))
            {
                required.push((name, text));
            }
        }
    }
    let mut faults = Vec::new();
    if payload.contains_key("aud") && required.iter().all(|(name, _)| *name != "aud") {
        faults.push(format!("{}, and the policy's claims has no aud", claim(payload, "aud")));
    }
    for (name, written) in required {
        let Some(template) = section.template(option, written) else { continue };
        let Ok(wanted) = template.fill(facts) else { continue };
        if !wanted.is_empty() && payload.get(name).is_some_and(|value| contains(value, wanted)) {
            continue;
        }
        // A header or a cookie may be a credential, so the report never shows its value.
        let has_header = runs(written).unwrap_or_default().iter().any(|run| {
            matches!(run, Run::Name(name) if section.variable(option, name).is_some_and(|it| it.is_header()))
        });
        let expected = match wanted {
            [] => format!("{written}, which is empty"),
            _ if has_header => format!("the value of {written}"),
            _ if wanted == written.as_bytes() => quoted(wanted),
            _ => format!("{written}, which is {}", quoted(wanted)),
        };
        faults.push(format!("{}, and the policy asks for {expected}", claim(payload, name)));
    }
    faults
}

/// True if `value` or one of its items is `wanted`. A number or a boolean counts as it is written.
fn contains(value: &RawValue, wanted: &[u8]) -> bool {
    let items: Vec<&RawValue> = serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]);
    items.iter().map(|item| item.get()).any(|json| match serde_json::from_str::<String>(json) {
        Ok(text) => text.as_bytes() == wanted,
        Err(_) => !json.starts_with(['{', '[', 'n', '"']) && json.as_bytes() == wanted,
    })
}

/// Says what the token has under `name`.
fn claim(payload: &Payload, name: &str) -> String {
    let Some(value) = payload.get(name) else { return format!("the claim {name} is missing") };
    // Written anew, without the signer's white space and needless escapes.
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
