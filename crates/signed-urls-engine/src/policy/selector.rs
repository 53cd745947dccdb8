//! Which paths a rule is for: its `path`, `pathFilter` and `extensions`.

use sha2::{Digest, Sha256};

use crate::wire::glob::Glob;

/// The conditions that a request's path must meet for a rule to match.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Selector {
    /// The rule's path prefix, percent-decoded and with its slashes merged.
    pub path: Box<[u8]>,
    /// The compiled glob patterns of `pathFilter`. An empty list matches every path.
    pub filters: Box<[Box<[u8]>]>,
    /// The file extensions, in lower case. An empty list matches every path.
    pub extensions: Box<[Box<[u8]>]>,
}

impl Selector {
    /// Returns true if the pattern at position `filter` matches `served`, a decoded path that starts
    /// with the rule's `path`. A rule without patterns matches every such path.
    pub fn filter_matches(&self, filter: usize, served: &[u8]) -> bool {
        self.filters.is_empty() || self.glob_matches(filter, served)
    }

    /// Matches the rest of the path both with and without a leading `/`.
    #[cold]
    fn glob_matches(&self, filter: usize, served: &[u8]) -> bool {
        let rest = served.get(self.path.len()..).unwrap_or_default();
        let rest = rest.strip_prefix(b"/").unwrap_or(rest);
        self.glob(filter).is_some_and(|glob| {
            glob.matches(rest) || glob.after_slash().is_some_and(|glob| glob.matches(rest))
        })
    }

    /// Returns a list of prefixes, such that every path that the pattern at position `filter`
    /// matches starts with one of them. For a rule without patterns, that is its `path`.
    pub fn path_prefixes(&self, filter: usize) -> Vec<Vec<u8>> {
        let literal = self.glob(filter).map(Glob::literal_prefix).unwrap_or_default();
        let without_slash = literal.strip_prefix(b"/").unwrap_or(literal);
        let mut prefixes = vec![[&self.path, without_slash].concat()];
        if !without_slash.is_empty() && !self.path.ends_with(b"/") {
            prefixes.push([&self.path, b"/".as_slice(), without_slash].concat());
        }
        prefixes
    }

    /// Returns true if this selector certainly matches every path that `other` does. Patterns are
    /// only compared for equality, so some such cases are missed.
    pub fn covers(&self, other: &Self) -> bool {
        let includes = |superset: &[Box<[u8]>], subset: &[Box<[u8]>]| {
            superset.is_empty()
                || !subset.is_empty()
                    && subset.iter().all(|item| superset.binary_search(item).is_ok())
        };
        other.path.starts_with(&self.path)
            && (self.filters.is_empty() || self.path == other.path)
            && includes(&self.filters, &other.filters)
            && includes(&self.extensions, &other.extensions)
    }

    /// Returns the id that names the rule in session grants, which does not depend on the rule's
    /// position in the policy. Grants already issued contain the id, so its computation must never
    /// change.
    pub fn id(&self) -> String {
        let mut hasher = Sha256::new();
        for list in [std::slice::from_ref(&self.path), &self.filters, &self.extensions] {
            hasher.update((list.len() as u64).to_be_bytes());
            for item in list {
                hasher.update((item.len() as u64).to_be_bytes());
                hasher.update(item);
            }
        }
        const_hex::encode(hasher.finalize().get(..6).unwrap_or_default())
    }

    /// Returns the pattern at position `filter` of `pathFilter`.
    pub fn glob(&self, filter: usize) -> Option<Glob<'_>> {
        self.filters.get(filter).map(|compiled| Glob::from_compiled(compiled))
    }
}
