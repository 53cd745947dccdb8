//! The JSON Schema of a policy, made from the tables that load one.

use serde_json::{Map, Value, json};

use crate::algorithms::ALGORITHMS;
use crate::document::options::{Kind, Opt};
use crate::load::layout::{
    DEFAULT, EXCEPTION_RULES, EXCEPTIONS, LISTED, LISTED_RULES, Layout, SCHEMA,
};
use crate::load::protection::COMMON;
use crate::policy::admit::REVOCATIONS;
use crate::token::algorithm::Spec;

/// A JSON Schema (draft 7) for editors. `check` is stricter: it also reads the files that a
/// policy names, and knows which options go together.
pub fn schema() -> String {
    let schema = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "signed-urls policy",
        "if": { "required": [LISTED.name] },
        "then": object(&[&[LISTED, REVOCATIONS, SCHEMA]], "listed"),
        "else": object(&[&[DEFAULT.required(), EXCEPTIONS, REVOCATIONS, SCHEMA]], "exception"),
        "definitions": {
            "listedRule": protection(&LISTED_RULES, LISTED_RULES.selector, "listed"),
            "listedProtection": protection(&LISTED_RULES, &[], "listed"),
            "exceptionRule": protection(&EXCEPTION_RULES, EXCEPTION_RULES.selector, "exception"),
            "exceptionProtection": protection(&EXCEPTION_RULES, &[], "exception"),
        },
    });
    format!("{schema:#}")
}

/// One branch for each algorithm, so that an editor offers only that algorithm's options.
fn protection(layout: &Layout, selector: &[Opt], inner: &str) -> Value {
    let branch = |spec: &&Spec| {
        let name = json!({ "pattern": any_case(&[spec.name]) });
        let named = |key: &Opt| json!({ "required": [key.name], "properties": { key.name: name } });
        json!({
            "if": { "anyOf": layout.naming.iter().map(named).collect::<Vec<_>>() },
            "then": object(&[layout.naming, selector, COMMON, spec.keys, spec.options], inner),
        })
    };
    json!({
        "type": "object",
        "properties": properties(&[layout.naming, selector], inner),
        "oneOf": layout.naming.iter().map(|key| json!({ "required": [key.name] })).collect::<Vec<_>>(),
        "allOf": ALGORITHMS.iter().map(branch).collect::<Vec<_>>(),
    })
}

fn object(options: &[&[Opt]], inner: &str) -> Value {
    let required = options.iter().copied().flatten().filter(|option| option.required);
    json!({
        "type": "object",
        "properties": properties(options, inner),
        "required": required.map(|option| option.name).collect::<Vec<_>>(),
        "additionalProperties": false,
    })
}

fn properties(options: &[&[Opt]], inner: &str) -> Map<String, Value> {
    let property = |option: &Opt| {
        (
            option.name.to_owned(),
            json!({ "description": option.about, "anyOf": forms(&option.kind, inner) }),
        )
    };
    options.iter().copied().flatten().map(property).collect()
}

/// The ways to write a value. `inner` says which layout's rules and protections stand inside.
fn forms(kind: &Kind, inner: &str) -> Value {
    let one_or_more = |one: Value| json!([{ "type": "array", "items": one }, one]);
    let choice = |choices: &[&str]| json!([{ "enum": choices }, { "type": "string", "pattern": any_case(choices) }]);
    let scalar = json!({ "type": ["string", "number", "boolean"], "minLength": 1 });
    match kind {
        Kind::Text | Kind::Secret => json!([scalar]),
        Kind::Name => json!([{ "type": "string", "pattern": "^[A-Za-z0-9._~-]+$" }]),
        Kind::Flag => json!([
            { "type": "boolean" },
            { "type": "string", "pattern": any_case(&["true", "false", "yes", "no", "on", "off"]) },
        ]),
        Kind::Number(lowest, highest) => json!([
            { "type": "integer", "minimum": lowest, "maximum": highest },
            { "type": "string", "pattern": "^[-+]?[0-9]+([.]0*)?$" },
        ]),
        Kind::Choice(choices) => choice(choices),
        Kind::Tag => choice(&ALGORITHMS.iter().map(|spec| spec.name).collect::<Vec<_>>()),
        Kind::List => one_or_more(scalar),
        Kind::Keys(options) => one_or_more(object(&[options], inner)),
        Kind::Section([]) => json!([{ "type": "object", "additionalProperties": scalar }]),
        Kind::Section(options) => json!([object(&[options], inner)]),
        Kind::Tagged => {
            json!([{ "$ref": format!("#/definitions/{inner}Protection") }, { "type": "null" }])
        }
        Kind::TaggedList => {
            let rule = json!({ "$ref": format!("#/definitions/{inner}Rule") });
            json!([{ "type": "array", "items": rule }, rule, { "type": "null" }])
        }
    }
}

/// A pattern for any of `words` in any letter case; JSON Schema has no flag for that.
fn any_case(words: &[&str]) -> String {
    let letter = |c: char| match c.is_ascii_alphabetic() {
        true => format!("[{}{}]", c.to_ascii_lowercase(), c.to_ascii_uppercase()),
        false => c.to_string(),
    };
    let words: Vec<String> = words.iter().map(|word| word.chars().map(letter).collect()).collect();
    format!("^({})$", words.join("|"))
}
