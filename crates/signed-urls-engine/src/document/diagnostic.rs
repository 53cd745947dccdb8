//! Errors and warnings about a policy, each with its file and line.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;

use super::excerpt::excerpt;
use super::options::Vocabulary;

/// At most this many errors, and this many warnings, are reported.
const MAX_DIAGNOSTICS: usize = 500;

/// An error or a warning about a policy. It is displayed as `FILE:LINE: key path: cause`. The key
/// path, such as `default.session.ttl`, is present only if the policy could be parsed. A diagnostic
/// never contains a secret.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    is_error: bool,
    file_and_line: String,
    message: String,
    source: Option<(u32, String)>,
}

impl Diagnostic {
    /// Returns true for an error and false for a warning.
    pub fn is_error(&self) -> bool {
        self.is_error
    }

    /// Returns the number and text of the policy's line, with anything that could be a secret
    /// masked.
    pub fn source_line(&self) -> Option<(u32, &str)> {
        self.source.as_ref().map(|(number, text)| (*number, text.as_str()))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.file_and_line, self.message)
    }
}

/// The error returned when a policy cannot be loaded.
#[derive(Clone, Debug)]
pub struct LoadError {
    pub(crate) diagnostics: Vec<Diagnostic>,
    pub(crate) unreadable: bool,
}

impl LoadError {
    /// Returns every error and warning, in line order.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    /// Returns true if the policy file itself could not be read, so its content was never checked.
    pub fn is_unreadable(&self) -> bool {
        self.unreadable
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let errors = self
            .diagnostics
            .iter()
            .filter(|diagnostic| diagnostic.is_error)
            .map(ToString::to_string);
        f.write_str(&errors.collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for LoadError {}

/// An error that stops loading at once, such as invalid UTF-8 or a syntax error.
pub struct FatalError {
    /// The line number, or 0 if the error is about the whole file.
    pub line: u32,
    pub message: String,
    /// True if the YAML or JSON parser failed. The real mistake may then be on another line.
    pub is_syntax_error: bool,
}

impl FatalError {
    pub fn new(line: usize, message: impl Into<String>) -> Self {
        Self {
            line: u32::try_from(line).unwrap_or(u32::MAX),
            message: message.into(),
            is_syntax_error: false,
        }
    }

    pub fn syntax(line: usize, message: String) -> Self {
        Self { is_syntax_error: true, ..Self::new(line, message) }
    }

    /// Converts the error to a [`LoadError`] that quotes the offending line of `source`.
    pub fn into_load_error(self, file: &Path, source: &str, vocabulary: Vocabulary) -> LoadError {
        let mut diagnostics = DiagnosticSet::default();
        diagnostics.add(true, self.line, self.message);
        LoadError { diagnostics: diagnostics.finish(file, source, vocabulary), unreadable: false }
    }
}

/// Collects the errors and warnings found while loading. Duplicates are dropped, because a mistake
/// under a YAML anchor is found again for each alias.
#[derive(Default)]
pub struct DiagnosticSet {
    errors: BTreeSet<(u32, String)>,
    warnings: BTreeSet<(u32, String)>,
    overflowed: bool,
}

impl DiagnosticSet {
    pub fn add(&mut self, is_error: bool, line: u32, message: String) {
        let set = if is_error { &mut self.errors } else { &mut self.warnings };
        if set.len() < MAX_DIAGNOSTICS {
            set.insert((line, message));
        } else {
            self.overflowed = true;
        }
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// Returns the diagnostics in line order, each with a masked excerpt of its line in `source`.
    pub fn finish(self, file: &Path, source: &str, vocabulary: Vocabulary) -> Vec<Diagnostic> {
        let errors = self.errors.into_iter().map(|(line, message)| (line, true, message));
        let warnings = self.warnings.into_iter().map(|(line, message)| (line, false, message));
        let mut all: Vec<_> = errors.chain(warnings).collect();
        all.sort_by_key(|(line, ..)| *line);
        if self.overflowed {
            all.push((
                0,
                false,
                format!("only the first {MAX_DIAGNOSTICS} errors and warnings are shown"),
            ));
        }

        let mut lines = (1..).zip(source.lines()).peekable();
        let describe = |(line, is_error, message): (u32, bool, String)| {
            while lines.next_if(|(number, _)| *number < line).is_some() {}
            let text = lines.peek().filter(|(number, _)| *number == line);
            let file_and_line = match line {
                0 => file.display().to_string(),
                _ => format!("{}:{line}", file.display()),
            };
            Diagnostic {
                is_error,
                file_and_line,
                message,
                source: text.map(|(_, text)| (line, excerpt(text, vocabulary))),
            }
        };
        all.into_iter().map(describe).collect()
    }
}
