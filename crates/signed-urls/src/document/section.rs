//! Reads one mapping of a policy against a table of options.
//!
//! A getter reports what is wrong and returns `None`, so that one run finds every error. A policy
//! with an error is never used, whatever stood in for the faulty value.

use std::fmt::Display;

use super::loader::Loader;
use super::options::{Kind, Opt, is_word, suggestion};
use super::pasted;
use super::tree::{NodeId, Spot, Value};
use crate::wire::query::Name;

pub struct Section<'l> {
    pub loader: &'l Loader<'l>,
    pub node: NodeId,
    entries: Vec<Entry<'l>>,
}

struct Entry<'l> {
    key: &'l str,
    line: u32,
    value: NodeId,
    /// The mapping that it is written in: another, if it came by `<<`.
    owner: NodeId,
}

impl<'l> Entry<'l> {
    fn spot(&self) -> Spot<'l> {
        Spot { line: self.line, node: self.owner, key: self.key }
    }
}

impl<'l> Section<'l> {
    pub fn open(loader: &'l Loader<'l>, node: NodeId) -> Option<Self> {
        let mut section = Self { loader, node, entries: Vec::new() };
        section.merge(node).then_some(section)
    }

    /// Reports every key that is not in `options`, or that stands twice. `owner` is the algorithm.
    pub fn allow(&self, options: &[&[Opt]], owner: Option<&str>) {
        let names = || options.iter().copied().flatten().map(|option| option.name);
        let mut seen = rustc_hash::FxHashMap::default();
        for entry in &self.entries {
            if !names().any(|name| name == entry.key) {
                self.refuse_key(entry, names(), owner);
            } else if let Some((first, other)) =
                seen.insert((entry.key, entry.owner), (entry.line, entry.value))
                && other != entry.value
            {
                let message = format!("this key is repeated; it also stands on line {first}");
                self.loader.error(entry.spot(), message);
            }
        }
        for option in options.iter().copied().flatten() {
            if option.required && !self.has(option) {
                self.error(option, format_args!("is required. {}", option.about));
            }
        }
    }

    /// Reports the keys that no policy has, where the algorithm is not known.
    pub fn allow_any_known(&self) {
        let names = || (self.loader.vocabulary.options)().map(|option| option.name);
        for entry in self.entries.iter().filter(|entry| !names().any(|name| name == entry.key)) {
            self.refuse_key(entry, names(), None);
        }
    }

    pub fn line(&self) -> u32 {
        self.loader.document.line(self.node)
    }

    pub fn has(&self, option: &Opt) -> bool {
        self.entry(option).is_some()
    }

    /// For an option of a higher floor.
    pub fn has_key(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| entry.key == key)
    }

    /// The line of the option's key, or else of the mapping.
    pub fn line_of(&self, option: &Opt) -> u32 {
        self.spot(option).line
    }

    pub fn error(&self, option: &Opt, cause: impl Display) {
        let hint = self.pasted_character(option).map(|name| format!(" (it holds {name})"));
        self.loader.error(self.spot(option), format_args!("{cause}{}", hint.unwrap_or_default()));
    }

    /// Reports an error, for a getter to return.
    pub fn fail<T>(&self, option: &Opt, cause: impl Display) -> Option<T> {
        self.error(option, cause);
        None
    }

    pub fn warn(&self, option: &Opt, cause: impl Display) {
        self.loader.warn(self.spot(option), cause);
    }

    /// Warns of each text under `option` for which `doubt` gives a cause.
    pub fn warn_of_each(&self, option: &Opt, doubt: impl Fn(&str) -> Option<String>) {
        for (position, &item) in self.items(option).unwrap_or_default().iter().enumerate() {
            if let Value::Text(text) = self.loader.document.value(item)
                && let Some(cause) = doubt(text)
            {
                self.report_item(false, option, (position, item), cause);
            }
        }
    }

    /// Warns if `option` is written although it does nothing `when`.
    pub fn ignore(&self, option: &Opt, when: impl Display) {
        if self.has(option) {
            self.warn(option, format_args!("has no effect {when}"));
        }
    }

    /// Notes a variable that `option` names: see [`NamedVariable`](super::loader::NamedVariable).
    pub fn note_variable(&self, option: &Opt, name: &str, is_servers: bool) {
        self.loader.note_variable(self.spot(option), name, is_servers);
    }

    pub fn node(&self, option: &Opt) -> Option<NodeId> {
        self.entry(option).map(|entry| entry.value)
    }

    /// Text that is not empty.
    pub fn text(&self, option: &Opt) -> Option<&'l str> {
        match self.loader.tweak.option {
            Some((name, value)) if name == option.name => Some(value),
            _ => self.scalar(self.node(option)?).map_err(|cause| self.error(option, cause)).ok(),
        }
    }

    pub fn flag(&self, option: &Opt) -> Option<bool> {
        match self.text(option)?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => self.fail(option, "must be true or false"),
        }
    }

    pub fn number<T: TryFrom<i64>>(&self, option: &Opt) -> Option<T> {
        let Kind::Number(lowest, highest) = option.kind else { return None };
        let typed = self.text(option)?.trim();
        // JSON has one kind of number, and many programs write a whole one as 1800.0. Every
        // option's range is far within what a float holds exactly.
        let whole = typed.parse().ok().filter(|number: &f64| number.fract() == 0.0);
        match whole.map(|number| number as i64) {
            Some(number) if (lowest..=highest).contains(&number) => {
                if typed.ends_with(".000") && (1..1000).contains(&number) {
                    self.warn(
                        option,
                        format_args!("is read as {number}; write thousands with no dot"),
                    );
                }
                T::try_from(number).ok()
            }
            _ => {
                self.fail(option, format_args!("must be a whole number from {lowest} to {highest}"))
            }
        }
    }

    /// The choice as the option's table spells it.
    pub fn choice(&self, option: &Opt) -> Option<&'static str> {
        let Kind::Choice(choices) = option.kind else { return None };
        let typed = self.text(option)?.trim();
        let found = choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(typed));
        found.or_else(|| self.fail(option, format_args!("must be one of {}", choices.join(", "))))
    }

    /// The name of a parameter or a cookie.
    pub fn name(&self, option: &Opt, default: &str) -> Name {
        let name = self.text(option).unwrap_or(default);
        if !is_wire_name(name) {
            self.error(option, WIRE_NAME);
        }
        name.into()
    }

    /// The names of a token's signature and of its time.
    pub fn names(&self, signature: (&Opt, &str), time: (&Opt, &str)) -> [Name; 2] {
        let names = [self.name(signature.0, signature.1), self.name(time.0, time.1)];
        if names[0] == names[1] {
            let (one, other) =
                if self.has(time.0) { (time.0, signature.0) } else { (signature.0, time.0) };
            self.error(one, format_args!("must differ from {}", other.name));
        }
        names
    }

    /// The items of a list, of which a single value is the only one.
    pub fn items(&self, option: &Opt) -> Option<&[NodeId]> {
        let entry = self.entry(option)?;
        Some(match self.loader.document.value(entry.value) {
            Value::List(items) => items,
            _ => std::slice::from_ref(&entry.value),
        })
    }

    /// A list of texts, each made into a `T` by `read`, which gives the cause if it cannot.
    pub fn list<T>(
        &self,
        option: &Opt,
        mut read: impl FnMut(&'l str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        let items = self.items(option)?.iter().enumerate().filter_map(|(position, &item)| {
            let report = |cause| self.report_item(true, option, (position, item), cause);
            self.scalar(item).map_err(String::from).and_then(&mut read).map_err(report).ok()
        });
        Some(items.collect())
    }

    /// Like [`Section::list`], for an option whose list may not be empty.
    pub fn full_list<T>(
        &self,
        option: &Opt,
        read: impl FnMut(&'l str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        if self.items(option)?.is_empty() {
            self.error(option, "the list is empty, so nothing would match");
        }
        self.list(option, read)
    }

    pub fn section(&self, option: &Opt) -> Option<Self> {
        let Kind::Section(options) = option.kind else { return None };
        let section = Self::open(self.loader, self.node(option)?)?;
        section.allow(&[options], None);
        Some(section)
    }

    fn entry(&self, option: &Opt) -> Option<&Entry<'l>> {
        self.entries.iter().find(|entry| entry.key == option.name)
    }

    fn spot(&self, option: &Opt) -> Spot<'l> {
        let absent = || Spot { line: self.line(), node: self.node, key: option.name };
        self.entry(option).map_or_else(absent, Entry::spot)
    }

    fn report_item(
        &self,
        is_error: bool,
        option: &Opt,
        (position, item): (usize, NodeId),
        cause: String,
    ) {
        let key = match self.node(option) == Some(item) {
            true => option.name.into(),
            false => format!("{}[{position}]", option.name),
        };
        let spot = Spot { line: self.loader.document.line(item), key: &key, ..self.spot(option) };
        self.loader.report(is_error, spot, cause);
    }

    /// What makes a value look right and be wrong, for the options whose values are plain words.
    fn pasted_character(&self, option: &Opt) -> Option<&'static str> {
        use Kind::{Choice, Flag, Name, Number, Tag};
        let plain = matches!(option.kind, Tag | Choice(_) | Flag | Name | Number(..));
        pasted::odd_character(self.scalar(self.node(option).filter(|_| plain)?).ok()?)
    }

    fn scalar(&self, node: NodeId) -> Result<&'l str, &'static str> {
        match self.loader.document.value(node) {
            Value::Text("") => Err("is empty"),
            Value::Text(text) => Ok(text),
            Value::Null => Err("has no value; quote one that is null or starts with # or &"),
            _ => Err("must be one value; quote one that starts with [ or {"),
        }
    }

    /// Adds the entries of `map`, then those of its `<<`, so that the first of a key counts.
    fn merge(&mut self, map: NodeId) -> bool {
        let document = self.loader.document;
        let Value::Map(pairs) = document.value(map) else {
            let hint = match document.value(map) {
                Value::Text(text) => pasted::odd_character(text),
                _ => None,
            };
            let hint = hint.map(|name| format!("; this line has {name}")).unwrap_or_default();
            let subject = if map == document.root { "the policy " } else { "" };
            let message = format!("{subject}must be a mapping of keys to values{hint}");
            self.loader.error(document.spot(map), message);
            return false;
        };
        let mut merged = Vec::new();
        for &[key, value] in pairs {
            let line = document.line(key);
            match (document.value(key), document.value(value)) {
                (Value::Text("<<"), Value::List(maps)) => merged.extend(maps),
                (Value::Text("<<"), _) => merged.push(value),
                (Value::Text(key), _) => self.entries.push(Entry { key, line, value, owner: map }),
                _ => self.loader.error(Spot { line, node: map, key: "" }, "a key must be a name"),
            }
        }
        for map in merged {
            self.merge(map);
        }
        true
    }

    fn refuse_key<'c>(
        &self,
        entry: &Entry,
        names: impl Iterator<Item = &'c str>,
        owner: Option<&str>,
    ) {
        let key = entry.key;
        let elsewhere = (self.loader.vocabulary.options)().any(|option| option.name == key);
        let near = suggestion(key, names);
        // `{secret: a,b}` makes a key of `b`.
        let has_value = !matches!(self.loader.document.value(entry.value), Value::Null);
        let quotable = is_word(key) && (has_value || elsewhere || near.is_some());
        let cause = if let Some(name) = pasted::odd_character(key) {
            format!("a key holds {name}; retype it")
        } else if !quotable {
            "unknown key; is a colon and a space missing, or a quote around a value?".into()
        } else if let (Some(owner), Some(others)) = (owner, (self.loader.vocabulary.owners)(key)) {
            format!("not an option of {owner}; it belongs to {others}")
        } else if key == "name" && owner.is_some() {
            "unknown key; did you mean \"algorithm\"?".into()
        } else if elsewhere && near.is_none() {
            "this key does not belong here; check its indentation".into()
        } else {
            format!("unknown key{}", near.unwrap_or_default())
        };
        self.loader.error(Spot { key: if quotable { key } else { "" }, ..entry.spot() }, cause);
    }
}

pub const WIRE_NAME: &str = "may hold only letters, digits and - . _ ~";

/// True for a name that needs no escaping in a query, a cookie or JSON.
pub fn is_wire_name(name: &str) -> bool {
    name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b))
}
