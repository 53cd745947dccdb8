//! The JSON Schema of a policy, made from the tables that load one.

use serde_json::{Map, Value, json};

use crate::algorithms::ALGORITHMS;
use crate::document::options::{Kind, OptionSpec};
use crate::load::bucket::BUCKETS;
use crate::load::layout::{
    ALGORITHMS_LAYOUT, ALGORITHMS_OPTION, DEFAULT, EXCEPTIONS, EXCEPTIONS_LAYOUT, Layout, SCHEMA,
};
use crate::load::protection::COMMON;
use crate::policy::admit::REVOCATIONS;
use crate::policy::tenants::TENANT;
use crate::token::algorithm::Spec;

/// Returns a JSON Schema (draft 7) for editors. `check` is stricter: it also reads the files that a
/// policy names, and knows which options go together.
pub fn schema() -> String {
    let schema = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "signed-urls policy",
        "if": { "required": [ALGORITHMS_OPTION.name] },
        "then": object(&[&[ALGORITHMS_OPTION, TENANT, REVOCATIONS, BUCKETS, SCHEMA]], "listed"),
        "else": object(&[&[DEFAULT.required(), EXCEPTIONS, TENANT, REVOCATIONS, BUCKETS, SCHEMA]], "exception"),
        "definitions": {
            "listedRule": protection(&ALGORITHMS_LAYOUT, ALGORITHMS_LAYOUT.selector, "listed"),
            "listedProtection": protection(&ALGORITHMS_LAYOUT, &[], "listed"),
            "exceptionRule": protection(&EXCEPTIONS_LAYOUT, EXCEPTIONS_LAYOUT.selector, "exception"),
            "exceptionProtection": protection(&EXCEPTIONS_LAYOUT, &[], "exception"),
        },
    });
    format!("{schema:#}")
}

/// Returns the schema of a protection. It has one branch for each algorithm, so that an editor
/// offers only that algorithm's options.
fn protection(layout: &Layout, selector: &[OptionSpec], definition_prefix: &str) -> Value {
    let branch = |spec: &&Spec| {
        let name = json!({ "pattern": any_case(&[spec.name]) });
        let named =
            |key: &OptionSpec| json!({ "required": [key.name], "properties": { key.name: name } });
        json!({
            "if": { "anyOf": layout.algorithm_keys.iter().map(named).collect::<Vec<_>>() },
            "then": object(&[layout.algorithm_keys, selector, COMMON, spec.keys, spec.options], definition_prefix),
        })
    };
    json!({
        "type": "object",
        "properties": properties(&[layout.algorithm_keys, selector], definition_prefix),
        "oneOf": layout.algorithm_keys.iter().map(|key| json!({ "required": [key.name] })).collect::<Vec<_>>(),
        "allOf": ALGORITHMS.iter().map(branch).collect::<Vec<_>>(),
    })
}

fn object(options: &[&[OptionSpec]], definition_prefix: &str) -> Value {
    let required = options.iter().copied().flatten().filter(|option| option.required);
    let (alone, with_alternative): (Vec<_>, Vec<_>) =
        required.partition(|option| option.alternative.is_none());
    let mut schema = json!({
        "type": "object",
        "properties": properties(options, definition_prefix),
        "required": alone.iter().map(|option| option.name).collect::<Vec<_>>(),
        "additionalProperties": false,
    });
    let either = |option: &&OptionSpec| json!({ "oneOf": [{ "required": [option.name] }, { "required": [option.alternative] }] });
    if let Some(members) = schema.as_object_mut().filter(|_| !with_alternative.is_empty()) {
        members.insert("allOf".into(), with_alternative.iter().map(either).collect());
    }
    schema
}

fn properties(options: &[&[OptionSpec]], definition_prefix: &str) -> Map<String, Value> {
    let property = |option: &OptionSpec| {
        (
            option.name.to_owned(),
            json!({ "description": option.description, "anyOf": value_schemas(&option.kind, definition_prefix) }),
        )
    };
    options.iter().copied().flatten().map(property).collect()
}

/// Returns the schemas of the ways to write a value. `definition_prefix` selects the layout whose
/// definitions apply to nested rules and protections.
fn value_schemas(kind: &Kind, definition_prefix: &str) -> Value {
    let one_or_more = |item: Value| json!([{ "type": "array", "items": item }, item]);
    let choice = |choices: &[&str]| json!([{ "enum": choices }, { "type": "string", "pattern": any_case(choices) }]);
    let scalar = json!({ "type": ["string", "number", "boolean"], "minLength": 1 });
    match kind {
        Kind::Text | Kind::Secret => json!([scalar]),
        Kind::Name => json!([{ "type": "string", "pattern": "^[A-Za-z0-9._~-]+$" }]),
        Kind::Flag => json!([
            { "type": "boolean" },
            { "type": "string", "pattern": any_case(&["true", "false", "yes", "no", "on", "off"]) },
        ]),
        Kind::Number(min, max) => json!([
            { "type": "integer", "minimum": min, "maximum": max },
            { "type": "string", "pattern": "^[-+]?[0-9]+([.]0*)?$" },
        ]),
        Kind::Choice(choices) => choice(choices),
        Kind::Tag => choice(&ALGORITHMS.iter().map(|spec| spec.name).collect::<Vec<_>>()),
        Kind::List => one_or_more(scalar),
        Kind::Keys(options) => one_or_more(object(&[options], definition_prefix)),
        Kind::Section([]) => {
            json!([{ "type": "object", "additionalProperties": { "anyOf": one_or_more(scalar) } }])
        }
        Kind::Section(options) => json!([object(&[options], definition_prefix)]),
        Kind::NamedSections(options) => {
            json!([{ "type": "object", "additionalProperties": object(&[options], definition_prefix) }])
        }
        Kind::Tagged => {
            json!([{ "$ref": format!("#/definitions/{definition_prefix}Protection") }, { "type": "null" }])
        }
        Kind::TaggedList => {
            let rule = json!({ "$ref": format!("#/definitions/{definition_prefix}Rule") });
            json!([{ "type": "array", "items": rule }, rule, { "type": "null" }])
        }
    }
}

/// Returns a pattern that matches any of `words` in any letter case, because JSON Schema has no
/// flag for that.
fn any_case(words: &[&str]) -> String {
    let letter = |c: char| match c.is_ascii_alphabetic() {
        true => format!("[{}{}]", c.to_ascii_lowercase(), c.to_ascii_uppercase()),
        false => c.to_string(),
    };
    let words: Vec<String> = words.iter().map(|word| word.chars().map(letter).collect()).collect();
    format!("^({})$", words.join("|"))
}
