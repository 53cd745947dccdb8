//! Reads a policy file and parses it as YAML or JSON.

use std::path::Path;

use zeroize::Zeroizing;

use super::diagnostic::{Diagnostic, FatalError, LoadError};
use super::loader::Loader;
use super::options::Vocabulary;
use super::tree::Document;
use super::{json, pasted, text, yaml};

/// A policy file that has been parsed, but whose options have not been checked yet.
pub struct ParsedPolicyFile<'p> {
    path: &'p Path,
    vocabulary: Vocabulary,
    text: Zeroizing<String>,
    document: Document,
}

impl<'p> ParsedPolicyFile<'p> {
    pub fn read(path: &'p Path, vocabulary: Vocabulary) -> Result<Self, LoadError> {
        let bytes = text::read(path).map_err(|error| {
            let fatal =
                FatalError::new(0, format!("cannot be read: {}", text::io_error_message(&error)));
            LoadError { unreadable: true, ..fatal.into_load_error(path, "", vocabulary) }
        })?;
        Self::parse(&bytes, path, vocabulary)
    }

    pub fn parse(bytes: &[u8], path: &'p Path, vocabulary: Vocabulary) -> Result<Self, LoadError> {
        let text =
            text::decode(bytes).map_err(|fatal| fatal.into_load_error(path, "", vocabulary))?;
        let has_json_extension =
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        let parsed = match text.trim_start().starts_with('{') {
            true if has_json_extension => json::parse(&text),
            true => json::parse(&text).or_else(|_| yaml::parse(&text)),
            false if has_json_extension && text.trim_start().starts_with('/') => {
                Err(FatalError::new(1, "not valid JSON: it cannot have comments"))
            }
            false => yaml::parse(&text),
        };
        let document = parsed.map_err(|fatal| {
            pasted::find_likely_cause(fatal, &text).into_load_error(path, &text, vocabulary)
        })?;
        Ok(Self { path, vocabulary, text, document })
    }

    pub fn loader(&self) -> Loader<'_> {
        Loader::new(&self.document, self.path.parent().unwrap_or(Path::new("")), self.vocabulary)
    }

    /// Returns `loaded` with the loader's warnings. Fails if the loader reported an error or
    /// `loaded` is `None`.
    pub fn finish<T>(
        &self,
        loader: &Loader,
        loaded: Option<T>,
    ) -> Result<(T, Vec<Diagnostic>), LoadError> {
        let reported = loader.take_diagnostics();
        let loaded = loaded.filter(|_| !reported.has_errors());
        let diagnostics = reported.finish(self.path, &self.text, self.vocabulary);
        match loaded {
            Some(loaded) => Ok((loaded, diagnostics)),
            None => Err(LoadError { diagnostics, unreadable: false }),
        }
    }
}
