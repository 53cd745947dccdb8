//! The option `claims`: values that a token's claims must have.

use super::json::Value;
use crate::algorithms::prelude::*;
use crate::algorithms::separators::require_unambiguous;
use crate::document::tree;
use crate::token::template::{Template, TemplatePart, Variable, VariableInputs, split_template};
use crate::wire::bytes::split;

/// This option lists no nested options, because a claim may have any name.
pub const CLAIMS: OptionSpec = OptionSpec::new(
    "claims",
    Kind::Section(&[]),
    "Claims that must be equal to a value, or to one of a list, or hold it. A value may hold variables.",
);

pub const MAX_CLAIMS: usize = 16;
/// The maximum number of values that the policy may list for one claim.
const MAX_VALUES: usize = 64;

/// One entry of the `claims` option.
pub struct RequiredClaim {
    pub name: Name,
    /// The values that the policy accepts. There is at least one.
    pub values: Vec<AcceptedValue>,
}

/// A value that a required claim may have.
pub struct AcceptedValue {
    /// The value as the policy writes it.
    #[cfg(feature = "tools")]
    pub written: Box<str>,
    template: Template,
    /// The words of a value for `scope` (RFC 8693, section 4.2). The value is split before its
    /// variables are filled in, so that a space in a variable does not make two words.
    words: Vec<Template>,
    /// The variables in the value, each with its name as the policy writes it.
    pub variables: Vec<(Name, Variable)>,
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
    /// Reads all entries of the option.
    pub fn read_all(section: &Section, path_claim: Option<&str>) -> Option<Vec<Self>> {
        let Some(node) = section.node(&CLAIMS) else { return Some(Vec::new()) };
        let document = section.loader.document;
        let pairs = match document.value(node) {
            tree::Value::Map(pairs) if pairs.len() <= MAX_CLAIMS => pairs,
            tree::Value::Map(_) => {
                return section.fail(&CLAIMS, format_args!("has more than {MAX_CLAIMS} claims"));
            }
            _ => {
                return section.fail(&CLAIMS, "must be a mapping, such as { iss: shop, aud: cdn }");
            }
        };
        let mut seen = Vec::new();
        let mut read = |[name, value]: &[tree::NodeId; 2]| {
            let name = match document.value(*name) {
                tree::Value::Text("<<") => return section.fail(&CLAIMS, "<< cannot stand here"),
                tree::Value::Text(name) => name,
                _ => return section.fail(&CLAIMS, "a claim's name must be text"),
            };
            if matches!(name, "exp" | "nbf") || Some(name) == path_claim {
                return section
                    .fail(&CLAIMS, "exp, nbf and the claim of pathClaim are checked already");
            } else if seen.contains(&name) {
                return section.fail(&CLAIMS, "a claim is repeated");
            }
            seen.push(name);
            let nodes = match document.value(*value) {
                tree::Value::List(items) if items.len() > MAX_VALUES => {
                    return section
                        .fail(&CLAIMS, format_args!("a claim has more than {MAX_VALUES} values"));
                }
                tree::Value::List(items @ [_, ..]) => items,
                _ => std::slice::from_ref(value),
            };
            let values = nodes.iter().map(|&node| match document.value(node) {
                tree::Value::Text(text) if !text.is_empty() => {
                    AcceptedValue::read(section, text, name == "scope")
                }
                _ => section.fail(
                    &CLAIMS,
                    "each claim must have a value that is not empty, or a list of such values",
                ),
            });
            Some(Self { name: name.into(), values: values.collect::<Option<_>>()? })
        };
        // Read every claim before failing, so that each error is reported.
        pairs.iter().map(&mut read).collect::<Vec<_>>().into_iter().collect()
    }

    /// Returns the variables in all of the claim's values.
    pub fn variables(&self) -> impl Iterator<Item = &(Name, Variable)> {
        self.values.iter().flat_map(|value| &value.variables)
    }

    /// Returns true if the token's claim, which is `actual`, has one of the accepted values.
    pub fn accepts<'a>(
        &'a self,
        actual: Option<Value<'a>>,
        inputs: &VariableInputs<'a>,
    ) -> CheckResult<bool> {
        for value in &self.values {
            if value.matches(actual, inputs)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl AcceptedValue {
    fn read(section: &Section, text: &str, is_scope: bool) -> Option<Self> {
        let template = section.template(&CLAIMS, text)?;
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
        // In `org $arg_o project $arg_p`, the words depend on their order, and a client could swap
        // them. A value that has a variable as one of several words must therefore match exactly.
        let is_variable =
            |word| matches!(split_template(word).as_deref(), Ok([TemplatePart::Name(_)]));
        let has_words = is_scope && (is_variable(text) || !text.split(' ').any(is_variable));
        let words = text.split(' ').filter(|word| has_words && !word.is_empty());
        Some(Self {
            #[cfg(feature = "tools")]
            written: text.into(),
            template,
            words: words.map(|word| section.template(&CLAIMS, word)).collect::<Option<_>>()?,
            variables,
            decoded_params,
        })
    }

    /// Returns the value for this request.
    pub fn fill<'a>(&'a self, inputs: &VariableInputs<'a>) -> CheckResult<&'a [u8]> {
        for DecodedParam { variable, before, after } in &self.decoded_params {
            require_unambiguous(before.as_deref(), variable.value(inputs)?, after.as_deref())?;
        }
        self.template.fill(inputs)
    }

    fn matches<'a>(
        &'a self,
        actual: Option<Value<'a>>,
        inputs: &VariableInputs<'a>,
    ) -> CheckResult<bool> {
        let wanted = self.fill(inputs)?;
        let Some(actual) = actual else { return Ok(false) };
        // An unset variable is empty, so an empty value must never match.
        if !wanted.is_empty() && has_text(inputs.request, actual, |text| text == wanted) {
            return Ok(true);
        }
        for word in &self.words {
            let word = word.fill(inputs)?;
            let has_word = |text: &[u8]| split(text, b' ').any(|found| found == word);
            if word.is_empty() || !has_text(inputs.request, actual, has_word) {
                return Ok(false);
            }
        }
        Ok(!self.words.is_empty())
    }
}

/// Returns true if `test` accepts the text of `value`, or of one of its items.
fn has_text<'a>(request: &'a dyn Request, value: Value<'a>, test: impl Fn(&[u8]) -> bool) -> bool {
    let mut is_found = false;
    value.for_each_text(request, |text| is_found |= test(text));
    is_found
}

/// Returns the literal text that `runs` starts with, if a variable follows it.
fn leading_separator<'r>(mut runs: impl Iterator<Item = &'r TemplatePart<'r>>) -> Option<Box<str>> {
    match (runs.next()?, runs.next()?) {
        (TemplatePart::Text(text), TemplatePart::Name(_)) => Some((*text).into()),
        _ => None,
    }
}
