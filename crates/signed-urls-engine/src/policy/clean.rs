//! Removes the token, and the parameters in `removeParams`, from a request's URL. There are two
//! results: the URL that the server goes on with, and the URL that is shown in `$signed_urls_uri`.

use super::protection::{Decision, Protection};
use super::remove_params::RemoveParams;
use super::route::Route;
use crate::token::params::Params;
use crate::wire::bytes::is_same;
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::{damaged, query, url};

/// Collects what each protection of a rule removes from the query.
pub struct UrlCleaner<'r, 'a> {
    request: &'a dyn Request,
    route: &'r Route<'a>,
    /// True if the server may serve the request even when it is refused.
    may_serve_refused: bool,
    /// The query without any of the tokens found so far. `None` means that nothing was removed.
    shown: Option<&'a [u8]>,
    /// The same as `shown`, but only for the protections that have `rewritePath`.
    forwarded: Option<&'a [u8]>,
}

/// The URL that the server goes on with, which depends on the status and on `rewritePath`.
#[derive(Clone, Copy)]
pub struct ForwardedUrl<'a> {
    /// The path and query, still percent-encoded. `None` means that they stay as the client sent them.
    pub target: Option<&'a [u8]>,
    query: &'a [u8],
    sent_query: &'a [u8],
    /// The decoded path that was judged.
    pub(super) served: &'a [u8],
}

impl<'r, 'a> UrlCleaner<'r, 'a> {
    pub fn new(request: &'a dyn Request, route: &'r Route<'a>, may_serve_refused: bool) -> Self {
        Self { request, route, may_serve_refused, shown: None, forwarded: None }
    }

    /// Removes the token parameters of a protection that has made `decision`.
    pub fn remove(&mut self, params: &Params<'a>, rewrite_path: bool, decision: &Decision<'a>) {
        let without_token = params.has_token().then_some(params.rest);
        if let Some(claims) = decision.claims()
            && let Some(query) = claims.query.or(without_token)
        {
            // Start again, because what an earlier protection took for its token may be one of this
            // link's own parameters.
            self.shown = Some(query);
            self.forwarded = if rewrite_path { Some(query) } else { claims.granted_query() };
        } else if without_token.is_some() {
            let remove = |query| query::without(self.request, query, params.names);
            self.shown = self.shown.map(remove).or(without_token);
            if rewrite_path {
                self.forwarded = self.forwarded.map(remove).or(without_token);
            }
        }
    }

    /// Returns the URL to show, and the URL to go on with. `remove_params` is the option of the
    /// deciding protection.
    pub fn finish(
        &mut self,
        status: Status,
        is_preflight: bool,
        remove_params: Option<&RemoveParams>,
    ) -> (&'a [u8], ForwardedUrl<'a>) {
        let Route { sent, url, path_token, .. } = self.route;
        let has_params = |query: Option<&[u8]>| !query.unwrap_or(sent.query).is_empty();
        if has_params(self.shown) || has_params(self.forwarded) {
            self.remove_grant();
        }
        let kept =
            if path_token.is_some_and(|path_token| !path_token.removed) { sent } else { url };
        let mut query = self.forwarded.filter(|_| status == Status::Valid);
        if let Some(remove_params) = remove_params {
            query = self.remove_listed(remove_params, status, query);
        }
        let target = self.target(kept.path, query);

        let (path, shown) = self.shown_url((kept.path, query), status, is_preflight);
        let is_same_url = is_same(path, kept.path)
            && shown.zip(query).map_or(shown == query, |(shown, query)| is_same(shown, query));
        let uri = if is_same_url { target } else { self.target(path, shown) };
        let forward = ForwardedUrl {
            target,
            query: query.unwrap_or(sent.query),
            sent_query: sent.query,
            served: kept.served,
        };
        (uri.unwrap_or_else(|| self.request.target()), forward)
    }

    /// Returns the `location` of a session's redirect without the parameters in `remove_params`. A
    /// player would otherwise repeat them each time that it reloads the playlist.
    pub fn clean_redirect(
        &self,
        location: &'a [u8],
        remove_params: Option<&RemoveParams>,
    ) -> &'a [u8] {
        remove_params.map_or(location, |listed| listed.remove_from_url(self.request, location))
    }

    /// Removes the `listed` parameters from the query to show, and returns `forwarded` without them.
    ///
    /// The URL to show can be a cache key, so the upstream must not get a parameter that it lacks.
    /// Only a request that is never served keeps them, as it keeps its token, for an error page.
    #[inline(never)]
    fn remove_listed(
        &mut self,
        listed: &RemoveParams,
        status: Status,
        forwarded: Option<&'a [u8]>,
    ) -> Option<&'a [u8]> {
        let (request, sent_query) = (self.request, self.route.sent.query);
        let remove = |query: Option<&'a [u8]>| {
            listed.remove_from_query(request, query.unwrap_or(sent_query)).or(query)
        };
        let is_same_query = self.shown == forwarded;
        self.shown = remove(self.shown);
        match status.passes() || self.may_serve_refused {
            true if is_same_query => self.shown,
            true => remove(forwarded),
            false => forwarded,
        }
    }

    /// Removes a playlist's grant. It is not part of the application's URL, so `rewritePath: false`
    /// does not keep it.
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

    /// Returns the path and query to show. Any token that is left in them is redacted later. A query of
    /// `None` is the one that the client sent.
    ///
    /// The URL of a request that may be served can be a cache key, and a site may sign the URL of an
    /// expired link again. Such a URL must go on naming the same resource, so whatever only looks
    /// like a token is redacted in it, and never removed.
    fn shown_url(
        &self,
        (forwarded_path, forwarded_query): (&'a [u8], Option<&'a [u8]>),
        status: Status,
        is_preflight: bool,
    ) -> (&'a [u8], Option<&'a [u8]>) {
        let (request, known) = (self.request, &self.route.policy.rule_set.known_tokens);
        let sent_query = self.route.sent.query;
        let (mut path, mut query) = (self.route.url.path, self.shown.unwrap_or(sent_query));
        let is_never_served = !status.passes() && !self.may_serve_refused;
        if is_preflight || is_never_served && !status.is_time_error() {
            (path, query) = self.without_damaged_tokens(path, query);
            path = known.remove_from_path(request, path);
            query = known.remove_from_query(request, query);
        } else if status == Status::Open {
            // No token was accepted, so the upstream gets all that only looked like one.
            (path, query) = (forwarded_path, forwarded_query.unwrap_or(sent_query));
        }
        let is_as_sent = self.shown.is_none() && is_same(query, sent_query);
        (path, (!is_as_sent).then_some(query))
    }

    /// Removes the rule's own tokens where a damaged separator has joined them to other text.
    fn without_damaged_tokens(
        &self,
        mut path: &'a [u8],
        mut query: &'a [u8],
    ) -> (&'a [u8], &'a [u8]) {
        let chain = self.route.rule.chain();
        let all_params =
            chain.flat_map(|protection| [protection.algorithm.params(), protection.grant_params()]);
        for params in all_params.filter(|params| !params.is_empty()) {
            query = damaged::strip_from_query(self.request, query, params).unwrap_or(query);
            path = damaged::text_before_token(path, params).unwrap_or(path);
        }
        (path, query)
    }

    /// Joins a path and a query. Returns `None` if they are the client's own, whose target then stays
    /// the same byte for byte.
    fn target(&self, path: &'a [u8], query: Option<&'a [u8]>) -> Option<&'a [u8]> {
        let is_as_sent = query.is_none()
            && matches!(self.request.target().strip_prefix(path), Some([] | [b'?', ..]));
        let query = query.unwrap_or(self.route.sent.query);
        (!is_as_sent).then(|| query::path_with_query(self.request, path, query))
    }
}

impl<'a> ForwardedUrl<'a> {
    /// Removes the token and the listed parameters from `args`, a query that the server may have rewritten.
    pub fn args(&self, request: &'a dyn Request, args: &'a [u8]) -> &'a [u8] {
        if is_same(args, self.sent_query) {
            self.query
        } else {
            query::apply_difference(request, args, self.sent_query, self.query)
        }
    }

    /// Returns true if `path`, which is decoded, is the path that was judged.
    pub fn serves(&self, request: &dyn Request, path: &[u8]) -> bool {
        path == self.served || url::merge_slashes(request, path) == self.served
    }

    /// Returns the same URL, with a record that it has now been judged for the path `served`.
    pub(super) fn serving(self, served: &'a [u8]) -> Self {
        Self { served, ..self }
    }
}
