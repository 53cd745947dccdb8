//! A candidate policy, and how it is written as YAML.

use std::fmt::Write;

use super::key::Key;
use super::link::Link;
use crate::token::algorithm::Spec;

/// The policy's file name in the generated nginx configuration.
pub const FILE: &str = "policy.yaml";
/// The column at which comments are wrapped.
const WIDTH: usize = 96;

/// A candidate policy with one protection, and the nginx configuration that it needs.
#[derive(Clone)]
pub struct Draft {
    pub spec: &'static Spec,
    /// The rule's `path`, if the token follows it in the URL.
    pub path: Option<String>,
    pub key_name: Option<String>,
    /// The options, each with its value in YAML.
    pub options: Vec<(&'static str, String)>,
    /// Comments, each with the option that it goes above. If the policy has no such option, the
    /// comment goes at the top.
    pub comments: Vec<(&'static str, String)>,
    /// The variables that the generated nginx configuration sets, with their values for this link.
    pub variables: Vec<(&'static str, Vec<u8>)>,
    pub http_lines: Vec<String>,
    pub server_lines: Vec<String>,
}

impl Draft {
    pub fn new(spec: &'static Spec) -> Self {
        Self {
            spec,
            path: None,
            key_name: None,
            options: Vec::new(),
            comments: Vec::new(),
            variables: Vec::new(),
            http_lines: Vec::new(),
            server_lines: Vec::new(),
        }
    }

    pub fn get(&self, option: &str) -> Option<&str> {
        self.options.iter().find(|(name, _)| *name == option).map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, option: &'static str, text: &str) {
        self.options.retain(|(name, _)| *name != option);
        self.options.push((option, yaml_scalar(text)));
    }

    pub fn with(&self, option: &'static str, text: &str) -> Self {
        let mut changed = self.clone();
        changed.set(option, text);
        changed
    }

    /// Adds a comment above `option`. Any text from the link must have been escaped with
    /// [`yaml_scalar`].
    pub fn add_comment(&mut self, option: &'static str, text: impl Into<String>) {
        self.comments.push((option, text.into()));
    }

    /// Describes the draft's settings, for a user whose policy has the algorithm `current`.
    pub fn describe(&self, current: &Spec) -> String {
        let is_plain = self.options.is_empty() && self.path.is_none();
        let mut words = Vec::new();
        if self.spec.name != current.name {
            words.push(format!("algorithm: {}", self.spec.name));
        } else if is_plain && self.key_name.is_none() {
            words.push(format!("the default options of {}", current.name));
        }
        words.extend(self.path.iter().map(|path| format!("path: {}", yaml_scalar(path))));
        words.extend(self.options.iter().map(|(name, value)| format!("{name}: {value}")));
        words.extend(self.key_name.iter().map(|name| format!("a key named {name}")));
        words.join(" and ")
    }

    /// Returns the policy in YAML.
    pub fn policy(&self, key: &Key, link: &Link) -> String {
        let mut entries = Vec::from_iter(self.path.iter().map(|path| ("path", yaml_scalar(path))));
        entries.push(("algorithm", self.spec.name.into()));
        entries.extend(self.options.iter().cloned());
        entries.push(match &self.key_name {
            Some(name) => {
                let indent = if self.path.is_some() { "      " } else { "    " };
                let (name, Key { option, value, .. }) = (yaml_scalar(name), key);
                ("keys", format!("\n{indent}- name: {name}\n{indent}  {option}: {value}"))
            }
            None => (key.option, key.value.clone()),
        });
        let method = String::from_utf8_lossy(link.request.method());
        let method = if method == "HEAD" { "GET".into() } else { yaml_scalar(&method) };
        entries.push(("methods", format!("[{method}]")));

        let mut text = String::new();
        let has_entry = |option: &str| entries.iter().any(|(name, _)| *name == option);
        for (_, comment) in self.comments.iter().filter(|(option, _)| !has_entry(option)) {
            write_comment(&mut text, "", comment);
        }
        let (top, mut line_start, indent) = match self.path {
            Some(_) => ("default:\n  algorithm: deny\nexceptions:\n", "  - ", "    "),
            None => ("default:\n", "  ", "  "),
        };
        text.push_str(top);
        for (name, value) in &entries {
            for (_, comment) in self.comments.iter().filter(|(option, _)| option == name) {
                write_comment(&mut text, indent, comment);
            }
            let space = if value.starts_with('\n') { "" } else { " " };
            let _ = writeln!(
                text,
                "{}{name}:{space}{value}",
                std::mem::replace(&mut line_start, indent)
            );
        }
        text
    }

    /// Returns the nginx configuration that uses the policy.
    pub fn nginx(&self) -> String {
        let mut text =
            format!("# In nginx.conf's http block, with the policy beside it as {FILE}:\n");
        text.extend(self.http_lines.iter().map(|line| format!("{line}\n")));
        let _ = writeln!(text, "server {{\n    signed_urls_config {FILE};");
        text.extend(self.server_lines.iter().map(|line| format!("    {line}\n")));
        text + "}\n"
    }
}

fn write_comment(text: &mut String, indent: &str, content: &str) {
    let mut line = String::new();
    for word in content.split_whitespace() {
        if !line.is_empty() && indent.len() + line.len() + word.len() > WIDTH {
            let _ = writeln!(text, "{indent}#{}", std::mem::take(&mut line));
        }
        line.push(' ');
        line.extend(word.chars().filter(|c| !c.is_control()));
    }
    let _ = writeln!(text, "{indent}#{line}");
}

/// Writes `text` as a YAML value on one line, with every character that could control a terminal
/// escaped.
pub fn yaml_scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric() || "$/_".contains(c))
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "$/_-.|@ ".contains(c))
        && !text.ends_with(' ')
        && !text.eq_ignore_ascii_case("null");
    if is_plain {
        return text.into();
    }
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        ' '..='~' => c.into(),
        _ if c.is_alphanumeric() => c.into(),
        '\0'..='\u{FFFF}' => format!("\\u{:04X}", u32::from(c)),
        _ => format!("\\U{:08X}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// Shortens and escapes a name from the link, for a comment or a message.
pub fn display_name(name: &str) -> String {
    let start: String = name.chars().take(40).collect();
    yaml_scalar(&start) + if start.len() < name.len() { "..." } else { "" }
}
