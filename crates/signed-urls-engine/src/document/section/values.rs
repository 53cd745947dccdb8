//! Typed getters for the values in a [`Section`].
//!
//! A getter reports an invalid value and returns `None`, so that loading continues and finds every
//! error. Callers may substitute any default, because a policy with an error is never used.

use super::Section;
use crate::document::options::{Kind, OptionSpec};
use crate::document::tree::{NodeId, Position, Value};
use crate::wire::query::Name;

impl<'l> Section<'l> {
    /// Returns the option's value, which must be a non-empty string.
    pub fn text(&self, option: &OptionSpec) -> Option<&'l str> {
        match self.loader.overrides.option {
            Some((name, value)) if name == option.name => Some(value),
            _ => self
                .scalar(self.node(option)?)
                .map_err(|cause| self.report_error(option, cause))
                .ok(),
        }
    }

    pub fn flag(&self, option: &OptionSpec) -> Option<bool> {
        match self.text(option)?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => self.fail(option, "must be true or false"),
        }
    }

    pub fn number<T: TryFrom<i64>>(&self, option: &OptionSpec) -> Option<T> {
        let Kind::Number(min, max) = option.kind else { return None };
        let input = self.text(option)?.trim();
        // Parse as a float, because JSON has only one number type and many programs write an
        // integer as 1800.0. A float represents every integer in an option's range exactly.
        let whole = input.parse().ok().filter(|number: &f64| number.fract() == 0.0);
        match whole.map(|number| number as i64) {
            Some(number) if (min..=max).contains(&number) => {
                if input.ends_with(".000") && (1..1000).contains(&number) {
                    self.warn(
                        option,
                        format_args!("is read as {number}; write thousands with no dot"),
                    );
                }
                T::try_from(number).ok()
            }
            _ => self.fail(option, format_args!("must be a whole number from {min} to {max}")),
        }
    }

    /// Returns the choice that matches the option's value, in the letter case of the option's
    /// definition.
    pub fn choice(&self, option: &OptionSpec) -> Option<&'static str> {
        let Kind::Choice(choices) = option.kind else { return None };
        let input = self.text(option)?.trim();
        let found = choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(input));
        found.or_else(|| self.fail(option, format_args!("must be one of {}", choices.join(", "))))
    }

    /// Returns the query parameter or cookie name that `option` sets, or `default` if it is absent.
    pub fn name(&self, option: &OptionSpec, default: &str) -> Name {
        let name = self.text(option).unwrap_or(default);
        if !is_url_safe_name(name) {
            self.report_error(option, INVALID_NAME_MESSAGE);
        }
        name.into()
    }

    /// Returns the names of a token's signature and time fields, which must differ. Each argument
    /// is an option and its default.
    pub fn names(&self, signature: (&OptionSpec, &str), time: (&OptionSpec, &str)) -> [Name; 2] {
        let names = [self.name(signature.0, signature.1), self.name(time.0, time.1)];
        if names[0] == names[1] {
            let (reported, other) =
                if self.has(time.0) { (time.0, signature.0) } else { (signature.0, time.0) };
            self.report_error(reported, format_args!("must differ from {}", other.name));
        }
        names
    }

    /// Returns the items of a list. A single value is treated as a list of one item.
    pub fn items(&self, option: &OptionSpec) -> Option<&[NodeId]> {
        let entry = self.entry(option)?;
        Some(match self.loader.document.value(entry.value) {
            Value::List(items) => items,
            _ => std::slice::from_ref(&entry.value),
        })
    }

    /// Converts each string in a list with `parse`. An item for which `parse` returns an error
    /// message is reported and left out.
    pub fn list<T>(
        &self,
        option: &OptionSpec,
        mut parse: impl FnMut(&'l str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        let items = self.items(option)?.iter().enumerate().filter_map(|(index, &item)| {
            let report = |cause| self.report_item(true, option, (index, item), cause);
            self.scalar(item).map_err(String::from).and_then(&mut parse).map_err(report).ok()
        });
        Some(items.collect())
    }

    /// Works like [`Section::list`], but also reports an error if the list is empty.
    pub fn non_empty_list<T>(
        &self,
        option: &OptionSpec,
        parse: impl FnMut(&'l str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        if self.items(option)?.is_empty() {
            self.report_error(option, "the list is empty, so nothing would match");
        }
        self.list(option, parse)
    }

    /// Returns the nested mapping under `option`, after checking its keys.
    pub fn section(&self, option: &OptionSpec) -> Option<Self> {
        let Kind::Section(options) = option.kind else { return None };
        let section = Self::open(self.loader, self.node(option)?)?;
        section.check_keys(&[options], None);
        Some(section)
    }

    /// Returns the name and the mapping of each entry under `option`, after checking its keys.
    pub fn named_sections(&self, option: &OptionSpec) -> Vec<(&'l str, Self)> {
        let named = self.node(option).and_then(|node| Self::open(self.loader, node));
        let (Kind::NamedSections(options), Some(named)) = (&option.kind, named) else {
            return Vec::new();
        };
        let mut first_mappings = rustc_hash::FxHashMap::default();
        let mut sections = Vec::new();
        for entry in &named.entries {
            // The name is left out of the message, because it could be a misplaced secret.
            let position = Position { key: "", ..entry.position() };
            if entry.key.is_empty() || !is_url_safe_name(entry.key) {
                self.loader.error(position, format_args!("a name {INVALID_NAME_MESSAGE}"));
            } else if let Some(&mapping) = first_mappings.get(entry.key) {
                // An entry may override one that `<<` has merged in.
                if mapping == entry.mapping {
                    self.loader.error(position, "this name is repeated");
                }
            } else if let Some(section) = Self::open(self.loader, entry.value) {
                first_mappings.insert(entry.key, entry.mapping);
                section.check_keys(&[options], None);
                sections.push((entry.key, section));
            }
        }
        sections
    }

    /// Warns about each string under `option` for which `find_problem` returns a message.
    pub fn warn_for_items(
        &self,
        option: &OptionSpec,
        find_problem: impl Fn(&str) -> Option<String>,
    ) {
        for (index, &item) in self.items(option).unwrap_or_default().iter().enumerate() {
            if let Value::Text(text) = self.loader.document.value(item)
                && let Some(cause) = find_problem(text)
            {
                self.report_item(false, option, (index, item), cause);
            }
        }
    }

    fn report_item(
        &self,
        is_error: bool,
        option: &OptionSpec,
        (index, item): (usize, NodeId),
        cause: String,
    ) {
        let key = match self.node(option) == Some(item) {
            true => option.name.into(),
            false => format!("{}[{index}]", option.name),
        };
        let position =
            Position { line: self.loader.document.line(item), key: &key, ..self.position(option) };
        self.loader.report(is_error, position, cause);
    }
}

/// The error message for a name that [`is_url_safe_name`] rejects.
pub const INVALID_NAME_MESSAGE: &str = "may hold only letters, digits and - . _ ~";

/// Returns true if `name` needs no escaping in a query, a cookie or JSON.
pub fn is_url_safe_name(name: &str) -> bool {
    name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b))
}
