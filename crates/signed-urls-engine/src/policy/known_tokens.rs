//! Recognises the tokens of every protection in a policy, so that the URL that is shown has none,
//! whichever rule the request fell under.
//!
//! A token for another URL cannot be verified, so it is known only by its name and its length, or
//! by the shape of its path segment. The cost depends on the URL, and not on the number of rules.

use arrayvec::ArrayVec;
use rustc_hash::FxHashMap;

use super::Rule;
use crate::session::{self, Carrier};
use crate::token::path_token::{Extent, PathSegment, SegmentMatcher};
use crate::wire::bytes::{Buffer, is_same, offset, split, split_at, split_once};
use crate::wire::query::{Name, name_and_value, pairs, path_with_query, without};
use crate::wire::redact::{
    MARKER, MAX_NAME_LEN, MIN_SIGNATURE_LEN, decode_fully, nested_segments, redact,
    signature_values,
};
use crate::wire::request::Request;

/// How many parameters are removed along with one signature. Any more grant nothing without it.
const MAX_PARAMS: usize = 32;
/// How many tokens are removed from one query. Any more are left to be redacted.
const MAX_REMOVALS: usize = 8;

#[derive(Default)]
pub struct KnownTokens {
    /// For the name of each signature parameter, all parameters of the tokens that use it.
    params: FxHashMap<Box<[u8]>, Vec<Name>>,
    /// The name and the matcher of each algorithm that has tokens in the path.
    matchers: Vec<(&'static str, SegmentMatcher)>,
}

/// A token in a path, as slices of the text that it was found in.
struct FoundToken<'a> {
    signature: &'a [u8],
    first_segment: &'a [u8],
    last_segment: &'a [u8],
}

impl KnownTokens {
    pub fn add(&mut self, rule: &Rule) {
        for protection in rule.chain() {
            match protection.capabilities.forms.as_slice() {
                [] => self.add_params(protection.algorithm.params()),
                forms => forms.iter().for_each(|names| self.add_params(names)),
            }
            self.add_params(protection.grant_params());
            if let Some(shape) = protection.capabilities.path_shape {
                self.add_matcher(protection.spec.name, shape.matcher);
            }
            if protection.session.as_ref().is_some_and(|session| session.carrier == Carrier::Path) {
                self.add_matcher("session", session::GRANT_PATH_SHAPE.matcher);
            }
        }
    }

    /// Returns the path and query `target` with every signature in it redacted.
    pub fn redact<'a>(&self, request: &'a dyn Request, target: &'a [u8]) -> &'a [u8] {
        let (path, query) = split_once(target, b'?').unwrap_or((target, b""));
        match (self.redact_path(request, path), self.redact_query(request, query)) {
            (new_path, new_query) if is_same(new_path, path) && is_same(new_query, query) => target,
            (path, query) => path_with_query(request, path, query),
        }
    }

    fn redact_query<'a>(&self, request: &'a dyn Request, mut query: &'a [u8]) -> &'a [u8] {
        let long_pairs = |query| pairs(query).filter(|pair| pair.len() > MIN_SIGNATURE_LEN);
        if !self.matchers.is_empty() {
            let values = long_pairs(query).map(|pair| name_and_value(pair).1);
            let tokens =
                values.flat_map(|value| self.path_tokens(request, value, nested_segments(value)));
            query = redact(request, query, tokens.map(|token| token.signature));
        }
        redact(request, query, long_pairs(query).flat_map(|pair| self.signatures(pair)))
    }

    fn redact_path<'a>(&self, request: &'a dyn Request, mut path: &'a [u8]) -> &'a [u8] {
        if !self.matchers.is_empty() {
            let tokens = self.path_tokens(request, path, split(path, b'/'));
            path = redact(request, path, tokens.map(|token| token.signature));
            if memchr::memchr3(b'%', b'"', b'\\', path).is_some() {
                let tokens = self.path_tokens(request, path, nested_segments(path));
                path = redact(request, path, tokens.map(|token| token.signature));
            }
        }
        // A parameter in a path has a `=`, which may be percent-encoded or escaped for JSON.
        match memchr::memchr3(b'=', b'%', b'\\', path) {
            Some(_) => redact(request, path, self.signatures(path)),
            None => path,
        }
    }

    /// Returns `query` without the parameters of its tokens. The result is not a safe cache key.
    pub fn remove_from_query<'a>(&self, request: &'a dyn Request, query: &'a [u8]) -> &'a [u8] {
        let mut tokens = ArrayVec::<&Vec<Name>, MAX_REMOVALS>::new();
        for (name, value) in pairs(query).map(name_and_value) {
            if value.len() >= MIN_SIGNATURE_LEN
                && let Some(names) = self.params.get(name)
                && !tokens.iter().any(|found| std::ptr::eq(*found, names))
                && tokens.try_push(names).is_err()
            {
                break;
            }
        }
        tokens.iter().fold(query, |query, names| without(request, query, names))
    }

    /// Returns `path` without the segments of its tokens. The result is not a safe cache key.
    pub fn remove_from_path<'a>(&self, request: &'a dyn Request, path: &'a [u8]) -> &'a [u8] {
        if self.matchers.is_empty() {
            return path;
        }
        let (mut kept, mut copied) = (Buffer::new(request, path.len()), 0);
        for token in self.path_tokens(request, path, split(path, b'/')) {
            let slash = offset(path, token.first_segment).saturating_sub(1);
            kept.push(path.get(copied..slash).unwrap_or_default());
            copied = offset(path, token.last_segment) + token.last_segment.len();
        }
        kept.push(split_at(path, copied).1);
        if kept.is_empty() { b"/" } else { kept.finish() }
    }

    /// Records the parameters of one form of token. The first of `names` contains the signature.
    fn add_params(&mut self, names: &[Name]) {
        let Some(signature) = names.first() else { return };
        let key = split_at(signature.as_bytes(), MAX_NAME_LEN).0;
        let known = self.params.entry(key.into()).or_default();
        for name in names {
            if known.len() < MAX_PARAMS && !known.contains(name) {
                known.push(name.clone());
            }
        }
    }

    fn add_matcher(&mut self, algorithm: &'static str, matcher: SegmentMatcher) {
        if !self.matchers.iter().any(|(known, _)| *known == algorithm) {
            self.matchers.push((algorithm, matcher));
        }
    }

    fn signatures<'a>(&self, text: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        signature_values(text, |name| self.params.contains_key(name))
    }

    /// Finds the tokens among `segments`, which are subslices of `text`.
    fn path_tokens<'a>(
        &self,
        request: &'a dyn Request,
        text: &'a [u8],
        segments: impl Iterator<Item = &'a [u8]>,
    ) -> impl Iterator<Item = FoundToken<'a>> {
        let (mut segments, mut last_seen) = (segments.peekable(), split_at(text, 0).0);
        std::iter::from_fn(move || {
            loop {
                let signature = segments.next()?;
                let previous = std::mem::replace(&mut last_seen, signature);
                if signature.len() < MIN_SIGNATURE_LEN {
                    continue;
                }
                let next = segments.peek().copied();
                let segment = PathSegment {
                    text: decode_fully(request, signature),
                    before: split_at(text, offset(text, signature)).0,
                    previous,
                    next,
                };
                // A replacement that the client sends is redacted again, or it could be used to reach
                // the cache entry of the URL that it stands for.
                let extent = (signature.starts_with(MARKER).then_some(Extent::Alone))
                    .or_else(|| self.matchers.iter().find_map(|(_, matcher)| matcher(&segment)));
                let (first_segment, last_segment) = match extent {
                    Some(Extent::Alone) => (signature, signature),
                    Some(Extent::WithPrevious) => (previous, signature),
                    Some(Extent::WithNext) => (signature, next.unwrap_or(signature)),
                    None => continue,
                };
                return Some(FoundToken { signature, first_segment, last_segment });
            }
        })
    }
}
