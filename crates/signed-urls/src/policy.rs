//! The stable part of the engine's policy.

use std::fmt;
use std::path::Path;

use signed_urls_engine as engine;

use crate::{Diagnostic, LoadError, Request, SignError, Signed, Signing, Verdict};

/// Rules that say which token each path needs. Its secrets are wiped when it is dropped.
pub struct Policy(engine::Policy);

impl Policy {
    /// Loads a YAML or JSON policy. Its `revocations` are read now, and not again.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        engine::Policy::load(path).map(Self)
    }

    /// Loads a policy from `bytes`, as [`Policy::load`] does from a file. `path` names the policy
    /// in messages, and the files that the policy names are relative to it.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, LoadError> {
        engine::Policy::parse(bytes, path).map(Self)
    }

    /// Returns the warnings from loading: likely mistakes that do not make the policy unusable.
    pub fn warnings(&self) -> &[Diagnostic] {
        self.0.warnings()
    }

    /// Judges `request` at the Unix time `now`. It does not enforce `maxClients`.
    pub fn judge<'a>(&'a self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        Verdict::new(self.0.judge(request, now), request)
    }

    /// Signs `url`, which is absolute or a path, under the rule that matches it. The URL is first
    /// percent-encoded so that browsers and other clients send it unchanged.
    pub fn sign(
        &self,
        url: impl AsRef<[u8]>,
        signing: &Signing,
        now: u64,
    ) -> Result<Signed, SignError> {
        self.0.sign(url, signing, now)
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
