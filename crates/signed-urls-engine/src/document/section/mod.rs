//! Reads one mapping of a policy, and checks its keys against a table of options.

mod values;

use std::fmt::Display;

pub use self::values::{INVALID_NAME_MESSAGE, is_url_safe_name};
use super::loader::Loader;
use super::options::{Kind, OptionSpec, is_safe_to_quote, suggestion};
use super::pasted;
use super::tree::{NodeId, Position, Value};

/// One mapping of a policy, including the entries that YAML merge keys (`<<`) add to it.
pub struct Section<'l> {
    pub loader: &'l Loader<'l>,
    pub node: NodeId,
    entries: Vec<Entry<'l>>,
}

struct Entry<'l> {
    key: &'l str,
    line: u32,
    value: NodeId,
    /// The mapping in which the entry is written. It differs from the section's own mapping if the
    /// entry was merged in with `<<`.
    mapping: NodeId,
}

impl<'l> Entry<'l> {
    fn position(&self) -> Position<'l> {
        Position { line: self.line, node: self.mapping, key: self.key }
    }
}

impl<'l> Section<'l> {
    /// Reads the mapping `node`. Reports an error and returns `None` if the node is not a mapping.
    pub fn open(loader: &'l Loader<'l>, node: NodeId) -> Option<Self> {
        let mut section = Self { loader, node, entries: Vec::new() };
        section.merge(node).then_some(section)
    }

    /// Reports every key that is repeated or is not in `options`, and every required option that is
    /// missing. `algorithm` is the name of the section's algorithm, for use in messages.
    pub fn check_keys(&self, options: &[&[OptionSpec]], algorithm: Option<&str>) {
        let names = || options.iter().copied().flatten().map(|option| option.name);
        let mut seen = rustc_hash::FxHashMap::default();
        for entry in &self.entries {
            if !names().any(|name| name == entry.key) {
                self.report_unknown_key(entry, names(), algorithm);
            } else if let Some((first_line, first_value)) =
                seen.insert((entry.key, entry.mapping), (entry.line, entry.value))
                && first_value != entry.value
            {
                let message = format!("this key is repeated; it also stands on line {first_line}");
                self.loader.error(entry.position(), message);
            }
        }
        for option in options.iter().copied().flatten() {
            let has_alternative =
                || self.entries.iter().any(|entry| Some(entry.key) == option.alternative);
            if option.required && !self.has(option) && !has_alternative() {
                self.report_error(option, format_args!("is required. {}", option.description));
            }
        }
    }

    /// Reports the keys that are not an option anywhere in a policy. This check is for a section
    /// whose algorithm is unknown.
    pub fn check_keys_without_algorithm(&self) {
        let names = || (self.loader.vocabulary.options)().map(|option| option.name);
        for entry in self.entries.iter().filter(|entry| !names().any(|name| name == entry.key)) {
            self.report_unknown_key(entry, names(), None);
        }
    }

    pub fn line(&self) -> u32 {
        self.loader.document.line(self.node)
    }

    pub fn has(&self, option: &OptionSpec) -> bool {
        self.entry(option).is_some()
    }

    /// Returns the line of the option's key, or the line of the mapping if the option is absent.
    pub fn line_of(&self, option: &OptionSpec) -> u32 {
        self.position(option).line
    }

    pub fn report_error(&self, option: &OptionSpec, cause: impl Display) {
        let hint = self.find_pasted_character(option).map(|name| format!(" (it holds {name})"));
        self.loader
            .error(self.position(option), format_args!("{cause}{}", hint.unwrap_or_default()));
    }

    /// Reports an error and returns `None`, so that a getter can do both in one expression.
    pub fn fail<T>(&self, option: &OptionSpec, cause: impl Display) -> Option<T> {
        self.report_error(option, cause);
        None
    }

    pub fn warn(&self, option: &OptionSpec, cause: impl Display) {
        self.loader.warn(self.position(option), cause);
    }

    /// Warns that `option` has no effect, if it is present. `when` completes the message with the
    /// condition.
    pub fn warn_no_effect(&self, option: &OptionSpec, when: impl Display) {
        if self.has(option) {
            self.warn(option, format_args!("has no effect {when}"));
        }
    }

    /// Records that `option` refers to a variable. See
    /// [`NamedVariable`](super::loader::NamedVariable).
    pub fn record_variable(&self, option: &OptionSpec, name: &str, is_from_server: bool) {
        self.loader.record_variable(self.position(option), name, is_from_server);
    }

    pub fn node(&self, option: &OptionSpec) -> Option<NodeId> {
        self.entry(option).map(|entry| entry.value)
    }

    fn entry(&self, option: &OptionSpec) -> Option<&Entry<'l>> {
        self.entries.iter().find(|entry| entry.key == option.name)
    }

    fn position(&self, option: &OptionSpec) -> Position<'l> {
        let absent = || Position { line: self.line(), node: self.node, key: option.name };
        self.entry(option).map_or_else(absent, Entry::position)
    }

    /// Describes an invisible or lookalike character in the option's value. Only options whose
    /// values are simple words or numbers are checked.
    fn find_pasted_character(&self, option: &OptionSpec) -> Option<&'static str> {
        use Kind::{Choice, Flag, Name, Number, Tag};
        let is_plain_word = matches!(option.kind, Tag | Choice(_) | Flag | Name | Number(..));
        pasted::find_suspicious_character(
            self.scalar(self.node(option).filter(|_| is_plain_word)?).ok()?,
        )
    }

    fn scalar(&self, node: NodeId) -> Result<&'l str, &'static str> {
        match self.loader.document.value(node) {
            Value::Text("") => Err("is empty"),
            Value::Text(text) => Ok(text),
            Value::Null => Err("has no value; quote one that is null or starts with # or &"),
            _ => Err("must be one value; quote one that starts with [ or {"),
        }
    }

    /// Adds the entries of `map`, and then those of the mappings that it merges with `<<`. Lookups
    /// use the first entry for a key, so a mapping's own keys override merged ones. Returns false
    /// if `map` is not a mapping.
    fn merge(&mut self, map: NodeId) -> bool {
        let document = self.loader.document;
        let Value::Map(pairs) = document.value(map) else {
            let hint = match document.value(map) {
                Value::Text(text) => pasted::find_suspicious_character(text),
                _ => None,
            };
            let hint = hint.map(|name| format!("; this line has {name}")).unwrap_or_default();
            let subject = if map == document.root { "the policy " } else { "" };
            let message = format!("{subject}must be a mapping of keys to values{hint}");
            self.loader.error(document.position_of(map), message);
            return false;
        };
        let mut merged = Vec::new();
        for &[key, value] in pairs {
            let line = document.line(key);
            match (document.value(key), document.value(value)) {
                (Value::Text("<<"), Value::List(maps)) => merged.extend(maps),
                (Value::Text("<<"), _) => merged.push(value),
                (Value::Text(key), _) => {
                    self.entries.push(Entry { key, line, value, mapping: map })
                }
                _ => {
                    self.loader.error(Position { line, node: map, key: "" }, "a key must be a name")
                }
            }
        }
        for map in merged {
            self.merge(map);
        }
        true
    }

    fn report_unknown_key<'c>(
        &self,
        entry: &Entry,
        names: impl Iterator<Item = &'c str>,
        algorithm: Option<&str>,
    ) {
        let key = entry.key;
        let is_valid_elsewhere =
            (self.loader.vocabulary.options)().any(|option| option.name == key);
        let similar = suggestion(key, names);
        // A key with no value may be part of a secret: YAML reads `b` in `{secret: a,b}` as a key.
        let has_value = !matches!(self.loader.document.value(entry.value), Value::Null);
        let is_quotable =
            is_safe_to_quote(key) && (has_value || is_valid_elsewhere || similar.is_some());
        let cause = if let Some(name) = pasted::find_suspicious_character(key) {
            format!("a key holds {name}; retype it")
        } else if !is_quotable {
            "unknown key; is a colon and a space missing, or a quote around a value?".into()
        } else if let (Some(algorithm), Some(others)) =
            (algorithm, (self.loader.vocabulary.algorithms_with_option)(key))
        {
            format!("not an option of {algorithm}; it belongs to {others}")
        } else if key == "name" && algorithm.is_some() {
            "unknown key; did you mean \"algorithm\"?".into()
        } else if is_valid_elsewhere && similar.is_none() {
            "this key does not belong here; check its indentation".into()
        } else {
            format!("unknown key{}", similar.unwrap_or_default())
        };
        self.loader
            .error(Position { key: if is_quotable { key } else { "" }, ..entry.position() }, cause);
    }
}
