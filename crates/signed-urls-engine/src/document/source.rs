//! Reads a policy file and parses it as YAML or JSON.

use std::path::Path;

use zeroize::Zeroizing;

use super::diagnostic::{Diagnostic, FatalError, LoadError};
use super::files::{FileSource, FileSystem};
use super::loader::{LoadOptions, Loader};
use super::options::Vocabulary;
use super::tree::Document;
use super::{json, pasted, text, yaml};

/// A policy file that has been parsed, but whose options have not been checked yet.
pub struct ParsedPolicyFile<'p> {
    path: &'p Path,
    vocabulary: Vocabulary,
    text: Zeroizing<String>,
    document: Document,
    /// The options of the loaders that [`ParsedPolicyFile::loader`] returns.
    pub options: LoadOptions<'p>,
    files: &'p dyn FileSource,
}

impl<'p> ParsedPolicyFile<'p> {
    pub fn read(path: &'p Path, vocabulary: Vocabulary) -> Result<Self, LoadError> {
        Self::read_from(&FileSystem, path, vocabulary)
    }

    /// Reads the policy from `files`, from which its loaders then read the files that it names.
    pub fn read_from(
        files: &'p dyn FileSource,
        path: &'p Path,
        vocabulary: Vocabulary,
    ) -> Result<Self, LoadError> {
        let bytes = files.read(path).map_err(|cause| {
            let fatal = FatalError::new(0, format!("cannot be read: {cause}"));
            LoadError { unreadable: true, ..fatal.into_load_error(path, "", vocabulary) }
        })?;
        Ok(Self { files, ..Self::parse(&bytes, path, vocabulary)? })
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
        Ok(Self {
            path,
            vocabulary,
            text,
            document,
            options: LoadOptions::default(),
            files: &FileSystem,
        })
    }

    pub fn loader(&self) -> Loader<'_> {
        let directory = self.path.parent().unwrap_or(Path::new(""));
        let mut loader = Loader::new(&self.document, directory, self.vocabulary);
        (loader.options, loader.files) = (self.options, self.files);
        loader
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
