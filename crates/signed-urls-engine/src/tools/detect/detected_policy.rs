//! Lets an algorithm's own hook complete the policy that the search has found.

use super::Search;
use super::draft::{Draft, display_name, yaml_scalar};
use super::link::{Field, FieldSource, is_in_future};
use crate::document::options::OptionSpec;
use crate::load::protection::ALGORITHM;
use crate::token::algorithm::hints::{DetectedPolicy, Trial};
use crate::token::sources::TokenSource;
use crate::wire::request::Request;

/// Runs the `complete_policy` hook of the draft's algorithm.
pub(super) fn complete_draft_policy(search: &Search, draft: &mut Draft) {
    (draft.spec.hints.complete_policy)(&mut DraftEditor { search, draft });
}

struct DraftEditor<'a> {
    search: &'a Search<'a>,
    draft: &'a mut Draft,
}

impl DetectedPolicy for DraftEditor<'_> {
    fn request(&self) -> &dyn Request {
        self.search.link.request
    }

    fn link_values(&self, source: TokenSource, name: &str) -> Vec<&str> {
        let has_name = |field: &&Field| match source {
            TokenSource::Query => field.source == FieldSource::Query && field.name == name,
            TokenSource::Cookie => field.source == FieldSource::Cookie && field.name == name,
            TokenSource::Header => {
                field.source == FieldSource::Header && field.name.eq_ignore_ascii_case(name)
            }
        };
        self.search.link.fields.iter().filter(has_name).map(|field| field.text.as_str()).collect()
    }

    fn looks_like_expiry(&self, time: Option<u64>, parameter: Option<&str>) -> bool {
        let field = self.search.link.fields.iter().find(|field| Some(&*field.name) == parameter);
        field.is_some_and(Field::name_suggests_expiry)
            || time.is_some_and(|time| is_in_future(time, self.search.now))
    }

    fn reveals_secret(&self, text: &str) -> bool {
        let secret = self.search.key.secret.as_deref();
        secret.is_some_and(|secret| memchr::memmem::find(text.as_bytes(), secret).is_some())
    }

    fn display_name(&self, name: &str) -> String {
        display_name(name)
    }

    fn get(&self, option: &OptionSpec) -> Option<&str> {
        // The draft's values are YAML. A name or a choice may be quoted, but needs no escapes.
        self.draft.get(option.name).map(|value| value.trim_matches('"'))
    }

    fn set(&mut self, option: &OptionSpec, value: &str) {
        self.draft.set(option.name, value);
    }

    fn set_mapping(&mut self, option: &OptionSpec, entries: &[(&str, &str)]) {
        let entry =
            |(name, value): &(&str, &str)| format!("{}: {}", yaml_scalar(name), yaml_scalar(value));
        let entries: Vec<_> = entries.iter().map(entry).collect();
        self.draft.options.push((option.name, format!("{{ {} }}", entries.join(", "))));
    }

    fn comment(&mut self, option: Option<&OptionSpec>, text: &str) {
        self.draft.add_comment(option.unwrap_or(&ALGORITHM).name, text);
    }

    fn trial(&self, change: Option<(&OptionSpec, &str)>) -> Option<Trial> {
        match change {
            Some((option, value)) => self.search.trial(&self.draft.with(option.name, value)),
            None => self.search.trial(self.draft),
        }
    }
}
