//! Finds the rule for a request target, after taking any token out of its path.

use rustc_hash::FxHashSet;

use super::trie::Trie;
use super::{Policy, Protection, Rule};
use crate::session::{self, Carrier};
use crate::token::path_token::PathShape;
use crate::token::view::PathToken;
use crate::wire::bytes::{concat, find, offset, split_at, split_once};
use crate::wire::reason::Reason;
use crate::wire::redact::MIN_SIGNATURE_LEN;
use crate::wire::request::Request;
use crate::wire::url::{Url, merge_slashes};

/// The numbers of segments that a path token may have, in the order tried.
const SEGMENT_COUNTS: [usize; 3] = [1, 2, PathShape::UP_TO_HASH];

/// The maximum number of parameters in one path that are tried as a token.
const MAX_PATH_PARAMS: usize = 4;

/// The directories under which some rule expects a path token.
#[derive(Default)]
pub struct PathTokenIndex {
    /// For each directory and each of [`SEGMENT_COUNTS`], the length of the shortest token. Most
    /// folder names are shorter than that, so they are dismissed without a rule lookup.
    min_lengths: Option<Trie<[Option<usize>; SEGMENT_COUNTS.len()]>>,
    /// The names of the path parameters that carry a token under some rule.
    param_names: FxHashSet<Box<[u8]>>,
    /// True if some session has `carrier: path`.
    pub has_grants: bool,
}

/// A request, and the rule that it falls under.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub(crate) rule: &'a Rule,
    /// The target as the client sent it.
    pub(crate) sent: Url<'a>,
    /// The target without its path token.
    pub(crate) url: Url<'a>,
    pub(crate) path_token: Option<PathTokenMatch<'a>>,
    /// The error in the URL, if it has one. No rule may then pass the request.
    pub(crate) url_error: Option<Reason>,
    /// See [`View::has_tokens`](crate::token::view::View::has_tokens).
    pub(crate) has_tokens: bool,
    pub(super) policy: &'a Policy,
}

/// A token that has been found in a request's path.
#[derive(Clone, Copy)]
pub struct PathTokenMatch<'a> {
    pub token: PathToken<'a>,
    /// True if the token is to be removed from the path, which is so unless `rewritePath` is false.
    pub removed: bool,
}

/// The removal of a token from the path, which a server must apply before it chooses a location.
#[derive(Clone, Copy)]
pub struct PathTokenRemoval<'a> {
    /// The path with the token, decoded and with its slashes merged.
    with_token: &'a [u8],
    /// The path without the token, encoded as the client sent it.
    pub path: &'a [u8],
    /// The path without the token, percent-decoded.
    decoded: &'a [u8],
    /// The path without the token, percent-decoded and with its slashes merged.
    pub served: &'a [u8],
}

impl<'a> Route<'a> {
    /// Returns the change that removes the token from the path, or `None` if there is no path token
    /// or it is to be kept.
    pub fn removal(&self) -> Option<PathTokenRemoval<'a>> {
        let Url { path, decoded, served, .. } = self.url;
        self.path_token?.removed.then_some(PathTokenRemoval {
            with_token: self.sent.served,
            path,
            decoded,
            served,
        })
    }
}

impl<'a> PathTokenRemoval<'a> {
    /// Returns the server's decoded `path` without the token, or `None` if the server has rewritten
    /// the path. The result has its slashes merged only if `path` has. The `merge_slashes` setting
    /// cannot tell that, because nginx parses the target before it knows which `server` will
    /// respond.
    pub fn apply_to(&self, request: &dyn Request, path: &[u8]) -> Option<&'a [u8]> {
        if path == self.with_token {
            Some(self.served)
        } else {
            (merge_slashes(request, path) == self.with_token).then_some(self.decoded)
        }
    }
}

impl PathTokenIndex {
    /// Records where the rule's protections and sessions expect a path token.
    pub fn add(&mut self, rule: &Rule) {
        for protection in rule.chain() {
            let grant =
                protection.session.as_ref().filter(|session| session.carrier == Carrier::Path);
            self.has_grants |= grant.is_some();
            let param = protection.capabilities.path_param.as_ref();
            self.param_names.extend(param.map(|param| param.name.as_bytes().into()));
            for shape in protection
                .capabilities
                .path_shape
                .into_iter()
                .chain(grant.map(|_| session::GRANT_PATH_SHAPE))
            {
                if shape.segments != PathShape::UP_TO_HASH {
                    self.add_shape(b"", shape);
                }
                if shape.after_rule_path {
                    self.add_shape(rule.directory(), shape);
                }
            }
        }
    }

    fn add_shape(&mut self, directory: &[u8], shape: PathShape) {
        let lengths = self.min_lengths.get_or_insert_default().entry(&[directory, b"/"].concat());
        if let Some((min_len, _)) =
            lengths.iter_mut().zip(SEGMENT_COUNTS).find(|(_, count)| *count == shape.segments)
        {
            *min_len = Some(shape.min_len.min(min_len.unwrap_or(usize::MAX)));
        }
    }
}

impl Policy {
    /// Finds the rule for `url` without looking for a token in its path.
    pub(crate) fn route_without_path_token<'a>(
        &'a self,
        request: &'a dyn Request,
        (url, url_error): (Url<'a>, Option<Reason>),
    ) -> Route<'a> {
        Route {
            rule: self.rule_for(request, url.served),
            sent: url,
            url,
            path_token: None,
            url_error,
            has_tokens: true,
            policy: self,
        }
    }

    /// Finds the rule for the client's target. Path tokens are tried first.
    pub(crate) fn route<'a>(&'a self, request: &'a dyn Request) -> Route<'a> {
        let (sent, url_error) = Url::parse(request, request.target());
        // A path with dot segments keeps its token, because the rest of the path could climb above
        // the root.
        if self.has_path_tokens()
            && url_error.is_none()
            && let Some(matched) =
                self.match_token(request, &sent).or_else(|| self.match_path_param(request, &sent))
        {
            return matched;
        }
        self.route_without_path_token(request, (sent, url_error))
    }

    /// Returns true if some rule expects a token in the path.
    pub fn has_path_tokens(&self) -> bool {
        let index = &self.rule_set.path_token_index;
        index.min_lengths.is_some() || !index.param_names.is_empty()
    }

    /// Looks for a token in a path parameter. A parameter counts as a token if the rule that matches
    /// the path without it has a protection that expects it.
    fn match_path_param<'a>(
        &'a self,
        request: &'a dyn Request,
        sent: &Url<'a>,
    ) -> Option<Route<'a>> {
        let names = &self.rule_set.path_token_index.param_names;
        if names.is_empty() || find(sent.path, b'=').is_none() {
            return None;
        }
        let is_token = |pair: &&[u8]| {
            pair.len() > MIN_SIGNATURE_LEN
                && split_once(pair, b'=').is_some_and(|(name, _)| names.contains(name))
        };
        let pairs = sent.path.split(|byte| matches!(byte, b'/' | b';')).filter(is_token);
        pairs.take(MAX_PATH_PARAMS).find_map(|pair| {
            // The separator before the pair is removed with it (RFC 9246, section 2.1.15).
            let (head, rest) = split_at(sent.path, offset(sent.path, pair).checked_sub(1)?);
            let (text, tail) = match split_at(rest, 1 + pair.len()) {
                ([b'/', ..], [b';', ..]) => return None,
                ([b'/', segment @ ..], tail) => (segment, tail),
                param_and_tail => param_and_tail,
            };
            let path = match concat(request, &[head, tail]) {
                [] => b"/",
                path => path,
            };
            // A segment such as `..;NAME=VALUE` would become a dot segment, so it keeps its token.
            let (url, None) = Url::new(request, path, sent.query) else { return None };
            let (rule, token) =
                (self.rule_for(request, url.served), PathToken { text, at: head.len() });
            let removed = rule.chain().find_map(|protection| {
                protection.capabilities.path_param.as_ref()?.value_in(token)?;
                Some(protection.rewrite_path)
            })?;
            Some(Route {
                rule,
                sent: *sent,
                url,
                path_token: Some(PathTokenMatch { token, removed }),
                url_error: None,
                has_tokens: true,
                policy: self,
            })
        })
    }

    /// Looks for a path token. Segments count as a token if the rule that matches the path without
    /// them accepts them as one.
    fn match_token<'a>(&'a self, request: &'a dyn Request, sent: &Url<'a>) -> Option<Route<'a>> {
        self.rule_set.path_token_index.min_lengths.as_ref()?.prefixes(sent.served).find_map(
            |(lengths, len)| {
                let directory = split_at(sent.served, len - 1).0;
                SEGMENT_COUNTS.iter().zip(lengths).find_map(|(&segments, min_len)| {
                    self.match_token_at(request, sent, directory, segments, (*min_len)?)
                })
            },
        )
    }

    /// Tries the `segments` path segments that follow `directory` as a token.
    fn match_token_at<'a>(
        &'a self,
        request: &'a dyn Request,
        sent: &Url<'a>,
        directory: &[u8],
        segments: usize,
        min_len: usize,
    ) -> Option<Route<'a>> {
        let (head, [b'/', rest @ ..]) = split_at(sent.path, sent.sent_len(directory)) else {
            return None;
        };
        let after_slash = |from: usize, _| Some(from + find(rest.get(from..)?, b'/')? + 1);
        let is_up_to_hash = segments == PathShape::UP_TO_HASH;
        let end = if is_up_to_hash {
            end_of_hash(rest)?
        } else {
            (0..segments).try_fold(0, after_slash)? - 1
        };
        let (text, tail) = split_at(rest, end);
        if text.len() < min_len {
            return None;
        }
        let path = if head.is_empty() { tail } else { concat(request, &[head, tail]) };
        let (url, None) = Url::new(request, path, sent.query) else { return None };
        let rule = self.rule_for(request, url.served);
        if (is_up_to_hash || !directory.is_empty()) && directory != rule.directory() {
            return None;
        }
        let token = PathToken { text, at: head.len() };
        // Relative URLs inherit a path grant, even those for files under other rules, which may be
        // open. The grant is removed from those paths too.
        let as_inherited_grant = || {
            (self.rule_set.path_token_index.has_grants && session::looks_like_grant(token))
                .then_some(true)
        };
        let matched = rule.chain().find_map(|protection| {
            protection.accepts_path_token(request, token, segments, sent.query)
        });
        let removed = matched.or_else(as_inherited_grant)?;
        Some(Route {
            rule,
            sent: *sent,
            url,
            path_token: Some(PathTokenMatch { token, removed }),
            url_error: None,
            has_tokens: true,
            policy: self,
        })
    }
}

/// Returns the offset in `path` at which the first segment of 64 hex digits ends, if a `/` follows
/// it.
#[cold]
fn end_of_hash(path: &[u8]) -> Option<usize> {
    let mut start = 0;
    memchr::memchr_iter(b'/', path).find(|&end| {
        let segment = path.get(std::mem::replace(&mut start, end + 1)..end).unwrap_or_default();
        segment.len() == 64 && segment.iter().all(u8::is_ascii_hexdigit)
    })
}

impl Rule {
    /// Returns the rule's `path` without a trailing `/`.
    pub fn directory(&self) -> &[u8] {
        self.selector.path.strip_suffix(b"/").unwrap_or(&self.selector.path)
    }
}

impl Protection {
    /// Returns `None` if `token` is not in this protection's format, or else whether to remove it
    /// from the path.
    fn accepts_path_token(
        &self,
        request: &dyn Request,
        token: PathToken,
        segments: usize,
        query: &[u8],
    ) -> Option<bool> {
        // A grant is not part of the application's URL, so it is removed even under
        // `rewritePath: false`.
        if self.session.as_ref().is_some_and(|session| session.grant_in(token).is_some()) {
            return Some(true);
        }
        let shape = self.capabilities.path_shape?;
        let has_shape = shape.segments == segments && (token.at == 0 || shape.after_rule_path);
        (has_shape && self.algorithm.is_path_token(request, token.text, query))
            .then_some(self.rewrite_path)
    }
}
