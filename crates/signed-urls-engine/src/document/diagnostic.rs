//! What is wrong with a policy, and where.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;

use super::excerpt::excerpt;
use super::options::Vocabulary;

/// More findings of one kind than this are left out.
const MAX_DIAGNOSTICS: usize = 500;

/// An error or a warning. It shows as `FILE:LINE: place: cause`, with a place such as
/// `default.session.ttl` where the policy could be parsed. It never holds a secret.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    is_error: bool,
    file_and_line: String,
    message: String,
    source: Option<(u32, String)>,
}

impl Diagnostic {
    /// False for a warning.
    pub fn is_error(&self) -> bool {
        self.is_error
    }

    /// The line's number and its text, with whatever could be a secret masked.
    pub fn source_line(&self) -> Option<(u32, &str)> {
        self.source.as_ref().map(|(number, text)| (*number, text.as_str()))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.file_and_line, self.message)
    }
}

/// A policy that cannot be used.
#[derive(Clone, Debug)]
pub struct LoadError {
    pub(crate) diagnostics: Vec<Diagnostic>,
    pub(crate) unreadable: bool,
}

impl LoadError {
    /// Every error and warning, in the order of their lines.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    /// True when the policy's own file could not be read, so nothing is known of its text.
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

/// An error that ends the reading. Line 0 stands for the whole file.
pub struct FatalError {
    pub line: u32,
    pub message: String,
    /// A parser gave up, and the true cause may stand on another line.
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

    pub fn into_load_error(self, file: &Path, source: &str, vocabulary: Vocabulary) -> LoadError {
        let mut diagnostics = DiagnosticSet::default();
        diagnostics.add(true, self.line, self.message);
        LoadError { diagnostics: diagnostics.finish(file, source, vocabulary), unreadable: false }
    }
}

/// A set, because a fault under an anchor is met once for each alias.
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
