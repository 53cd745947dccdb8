//! Takes the token out of the URL: out of the one that is shown, and of the one that goes on.

use super::protection::{Decision, Protection};
use super::route::Route;
use crate::token::params::Params;
use crate::wire::bytes::is_same;
use crate::wire::damaged::{self, Damage};
use crate::wire::query;
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::url;

/// What the protections tried so far leave of the query. None is the query as it was sent.
pub struct UrlCleaner<'r, 'a> {
    request: &'a dyn Request,
    route: &'r Route<'a>,
    /// True if the server may serve the request even when it is refused.
    may_serve_refused: bool,
    /// Without every token found.
    shown: Option<&'a [u8]>,
    /// Without those that `rewritePath` removes.
    forwarded: Option<&'a [u8]>,
    /// A valid request has had its token in the query, so all else there is the application's.
    is_link: bool,
    /// A parameter with a token's name has no right signature, so it may be the application's.
    has_unverified_token: bool,
}

/// The URL that the server goes on with, which depends on the status and on `rewritePath`.
#[derive(Clone, Copy)]
pub struct ForwardedUrl<'a> {
    /// Path and query, still encoded, unless they stay as the client sent them.
    pub target: Option<&'a [u8]>,
    query: &'a [u8],
    sent_query: &'a [u8],
    served: &'a [u8],
}

impl<'r, 'a> UrlCleaner<'r, 'a> {
    pub fn new(request: &'a dyn Request, route: &'r Route<'a>, may_serve_refused: bool) -> Self {
        Self {
            request,
            route,
            may_serve_refused,
            shown: None,
            forwarded: None,
            is_link: false,
            has_unverified_token: false,
        }
    }

    /// Removes the `params` of a protection that has made `decision`.
    pub fn remove(&mut self, params: &Params<'a>, rewrite_path: bool, decision: &Decision<'a>) {
        let found = params.has_token().then_some(params.rest);
        if let Some(claims) = decision.claims()
            && let Some(query) = claims.query.or(found)
        {
            // What an earlier protection took for its token may be this link's own parameter.
            (self.shown, self.forwarded) = (Some(query), rewrite_path.then_some(query));
            self.is_link = true;
        } else if found.is_some() {
            self.has_unverified_token |= !decision.status().has_verified_signature();
            let clean = |left| query::without(self.request, left, params.names);
            self.shown = self.shown.map(clean).or(found);
            if rewrite_path {
                self.forwarded = self.forwarded.map(clean).or(found);
            }
        }
    }

    /// Removes a playlist's grant, which is no part of the application's URL, and so goes whatever
    /// `rewritePath` says.
    fn remove_grant(&mut self) {
        let mut all_names = self.route.rule.chain().map(Protection::grant_params);
        let Some(names) = all_names.find(|names| !names.is_empty()) else { return };
        for query in [&mut self.shown, &mut self.forwarded] {
            let before = query.unwrap_or(self.route.sent.query);
            if names.iter().any(|name| query::has(before, name)) {
                *query = Some(query::without(self.request, before, names));
            }
        }
    }

    /// The URL to show, and the one to go on with.
    pub fn finish(&mut self, status: Status, is_preflight: bool) -> (&'a [u8], ForwardedUrl<'a>) {
        let Route { sent, url, path_token, .. } = self.route;
        let is_left = |query: Option<&[u8]>| !query.unwrap_or(sent.query).is_empty();
        if is_left(self.shown) || is_left(self.forwarded) {
            self.remove_grant();
        }
        let kept =
            if path_token.is_some_and(|path_token| !path_token.removed) { sent } else { url };
        let query = self.forwarded.filter(|_| status == Status::Valid);
        let target = self.target(kept.path, query);

        let (path, shown) = self.shown_url(status, is_preflight);
        let is_forwarded = is_same(path, kept.path)
            && shown.zip(query).map_or(shown == query, |(one, other)| is_same(one, other));
        let uri = if is_forwarded { target } else { self.target(path, shown) };
        let forward = ForwardedUrl {
            target,
            query: query.unwrap_or(sent.query),
            sent_query: sent.query,
            served: kept.served,
        };
        (uri.unwrap_or_else(|| self.request.target()), forward)
    }

    /// The path and query to show, with no token of any protection in the policy.
    ///
    /// Those of a request that passes may be a cache's key, and a site may sign those of an expired
    /// link again. They must go on naming the same resource, so what only looks like a token is
    /// redacted there, and not removed.
    fn shown_url(&self, status: Status, is_preflight: bool) -> (&'a [u8], Option<&'a [u8]>) {
        let (request, known) = (self.request, self.route.known_tokens);
        let (mut path, mut query) =
            (self.route.url.path, self.shown.unwrap_or(self.route.sent.query));
        if is_preflight || !status.passes() && !status.is_time_error() {
            (path, query) = self.without_damaged_tokens(path, query, Damage::Any);
            if is_preflight || !self.may_serve_refused {
                path = known.remove_from_path(request, path);
                query = known.remove_from_query(request, query);
            }
        } else if !self.is_link {
            // An open request reaches the origin with its whole query.
            if status == Status::Open && self.has_unverified_token {
                query = self.route.sent.query;
            }
            if !query.is_empty() {
                (path, query) = self.without_damaged_tokens(path, query, Damage::Html);
            }
        }
        let query = known.redact_query(request, query);
        let is_as_sent = self.shown.is_none() && is_same(query, self.route.sent.query);
        (known.redact_path(request, path), (!is_as_sent).then_some(query))
    }

    /// Cuts off the rule's own tokens where they are glued to something else.
    fn without_damaged_tokens(
        &self,
        mut path: &'a [u8],
        mut query: &'a [u8],
        damage: Damage,
    ) -> (&'a [u8], &'a [u8]) {
        let chain = self.route.rule.chain();
        let all_params = chain.flat_map(|one| [one.algorithm.params(), one.grant_params()]);
        for params in all_params.filter(|params| !params.is_empty()) {
            query = damaged::strip_from_query(self.request, query, params, damage).unwrap_or(query);
            if damage == Damage::Any {
                path = damaged::text_before_token(path, params, damage).unwrap_or(path);
            }
        }
        (path, query)
    }

    /// Joins a path and a query, unless they are the client's own. That target stays byte for byte.
    fn target(&self, path: &'a [u8], query: Option<&'a [u8]>) -> Option<&'a [u8]> {
        let is_as_sent = query.is_none()
            && matches!(self.request.target().strip_prefix(path), Some([] | [b'?', ..]));
        let query = query.unwrap_or(self.route.sent.query);
        (!is_as_sent).then(|| query::path_with_query(self.request, path, query))
    }
}

impl<'a> ForwardedUrl<'a> {
    /// What is left of `args`, a query that the server may have rewritten, without the token.
    pub fn args(&self, request: &'a dyn Request, args: &'a [u8]) -> &'a [u8] {
        if is_same(args, self.sent_query) {
            self.query
        } else {
            query::apply_difference(request, args, self.sent_query, self.query)
        }
    }

    /// True when `path`, already decoded, is the one that was judged.
    pub fn serves(&self, request: &dyn Request, path: &[u8]) -> bool {
        path == self.served || url::merge_slashes(request, path) == self.served
    }

    /// The same URL, now judged for the path `served`.
    pub(super) fn serving(self, served: &'a [u8]) -> Self {
        Self { served, ..self }
    }
}
