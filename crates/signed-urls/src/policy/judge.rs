//! Runs a rule's chain of protections and writes up the verdict.

use std::cell::RefCell;

use super::route::{Removal, Route};
use super::{Policy, Protection};
use crate::policy::limits::check_ttl;
use crate::policy::verdict::{Forward, Verdict};
use crate::token::algorithm::Spec;
use crate::token::attempt::Answer;
use crate::token::attempt::{Attempt, Proof};
use crate::wire::bytes::{concat, split_at};
use crate::wire::damaged;
use crate::wire::request::Request;
use crate::wire::status::{Cause, Outcome, PREFLIGHT, Status, Why, refusal};
use crate::wire::url::Url;

const VALID: Why = refusal!(Valid, "");
const WRONG_METHOD: Why = refusal!(WrongMethod, "the method is not among the policy's methods");
/// From an `allow`, whose fallback is there for the other methods, and so has the word.
const NOT_OPEN: Why = &Cause { found_token: false, ..*WRONG_METHOD };

impl Policy {
    /// Judges `request` at the Unix time `now`.
    #[inline]
    pub fn judge<'a>(&'a self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        // Spelt out, so that the compiler makes a copy for the usual request with less in it.
        match Url::parse_plain(request.target()).filter(|_| !self.has_path_tokens()) {
            Some(url) => self.route_as_is(request, (url, None)).judge_inline(request, now, true),
            None => self.route(request).judge(request, now, true),
        }
    }

    /// Judges a request from which a policy, perhaps another, has taken a path token. Unless
    /// this one would take the same, it sees the path that will be served, and no token.
    #[doc(hidden)]
    pub fn judge_after<'a>(
        &'a self,
        request: &'a dyn Request,
        removal: &Removal<'a>,
        now: u64,
    ) -> Verdict<'a> {
        let mut route = self.route(request);
        if route.url.path != removal.path {
            route = self.route_as_is(request, Url::new(request, removal.path, route.sent.query));
        }
        route.claim.iter_mut().for_each(|claim| claim.removed = true);
        route.judge(request, now, true)
    }

    /// Judges `path`, which is decoded and not what `earlier` was given for, as a request with
    /// no token. The client's URL stays as `earlier` has it.
    #[doc(hidden)]
    pub fn judge_changed_path<'a>(
        &'a self,
        request: &'a dyn Request,
        earlier: &Verdict<'a>,
        path: &'a [u8],
        now: u64,
    ) -> Verdict<'a> {
        let later =
            self.route_as_is(request, Url::decoded(request, path)).judge(request, now, false);
        let forward = Forward { served: later.forward.served, ..earlier.forward };
        Verdict { uri: earlier.uri, forward, answer: Answer::default(), ..later }
    }
}

/// What the protections tried so far have found.
#[derive(Clone, Copy)]
struct Finding<'a> {
    outcome: Why,
    spec: Option<&'static Spec>,
    key: Option<&'a str>,
    expires: Option<u64>,
    rate: Option<u32>,
    answer: Answer<'a>,
    /// The query without every token found, and without those that `rewritePath` removes.
    queries: [&'a [u8]; 2],
    /// The request is valid, and has a token in its query.
    is_link: bool,
}

impl<'a> Route<'a> {
    #[inline(never)]
    pub fn judge(&self, request: &'a dyn Request, now: u64, sees_cookies: bool) -> Verdict<'a> {
        self.judge_inline(request, now, sees_cookies)
    }

    #[inline(always)]
    fn judge_inline(self, request: &'a dyn Request, now: u64, sees_cookies: bool) -> Verdict<'a> {
        let finding = self.ask(&self.rule.first, [self.sent.query; 2], request, now, sees_cookies);
        if finding.outcome.status == Status::Valid && self.fault.is_none() {
            self.verdict(finding, request)
        } else {
            self.without_valid_first(finding, request, now, sees_cookies)
        }
    }

    #[inline(always)]
    fn verdict(&self, finding: Finding<'a>, request: &'a dyn Request) -> Verdict<'a> {
        let Finding { outcome, spec, key, expires, rate, answer, queries, is_link } = finding;
        let ([shown, query], stays) = (queries, self.claim.is_some_and(|claim| !claim.removed));
        let (shown_path, shown) = match is_link {
            true => (self.url.path, shown),
            false => self.without_damaged_tokens(request, shown, outcome.status),
        };
        let uri = self.target(request, shown_path, shown);
        let (path, served) = if stays {
            (self.sent.path, self.sent.served)
        } else {
            (self.url.path, self.url.served)
        };
        let is_uri = !stays && std::ptr::eq(query, shown) && shown_path.len() == path.len();
        let target = if is_uri { uri } else { self.target(request, path, query) };
        Verdict {
            outcome,
            deny_code: self.fault.map_or(self.rule.deny_code, |_| 403),
            rule: &self.rule.label,
            forward: Forward { target, query, sent_query: self.sent.query, served },
            spec,
            key,
            expires,
            uri,
            answer,
            rate,
        }
    }

    /// The path and query to show. Those of a request that passes may be a cache's key, and so
    /// lose only what no origin would read.
    fn without_damaged_tokens(
        &self,
        request: &'a dyn Request,
        mut query: &'a [u8],
        status: Status,
    ) -> (&'a [u8], &'a [u8]) {
        let mut path = self.url.path;
        for Protection { params, .. } in self.rule.chain() {
            if status.passes() {
                query = damaged::from_query(request, query, params, damaged::HTML);
            } else {
                query = damaged::from_query(request, query, params, damaged::ANY);
                path = damaged::before_token(path, params, damaged::ANY).unwrap_or(path);
            }
        }
        (path, query)
    }

    /// Runs the fallbacks, and takes back what only a valid request may have.
    #[cold]
    fn without_valid_first(
        self,
        mut best: Finding<'a>,
        request: &'a dyn Request,
        now: u64,
        sees_cookies: bool,
    ) -> Verdict<'a> {
        for protection in &self.rule.fallbacks {
            if best.outcome.status.passes() {
                break;
            }
            let next = self.ask(protection, best.queries, request, now, sees_cookies);
            let speaks = next.outcome.status.passes()
                || best.outcome == NOT_OPEN
                || next.outcome.found_token && !best.outcome.found_token;
            best = if speaks { next } else { Finding { queries: next.queries, ..best } };
        }
        // The chain ran even so, to find the token that `uri` must leave out.
        if let Some(fault) = self.fault {
            (best.outcome, best.spec) = (fault, None);
        }
        if !best.outcome.status.is_signed() {
            (best.key, best.expires) = (None, None);
        }
        if best.outcome.status != Status::Valid {
            (best.rate, best.answer, best.queries[1]) = (None, Answer::default(), self.sent.query);
        }
        self.verdict(best, request)
    }

    #[inline(always)]
    fn ask(
        &self,
        protection: &'a Protection,
        mut queries: [&'a [u8]; 2],
        request: &'a dyn Request,
        now: u64,
        sees_cookies: bool,
    ) -> Finding<'a> {
        let mut attempt = self.attempt(request, protection, now, sees_cookies, None);
        let outcome = protection.check(&mut attempt).err().unwrap_or(VALID);
        if let Some(token) = attempt.params {
            // What an earlier protection took for its token may be this link's own parameter.
            let [shown, forwarded] =
                if outcome.status == Status::Valid { [self.sent.query; 2] } else { queries };
            let clean = attempt.with_carried(token.remove_from(request, shown));
            queries = match protection.rewrite_path {
                true if std::ptr::eq(shown, forwarded) => [clean, clean],
                true => [clean, token.remove_from(request, forwarded)],
                false => [clean, forwarded],
            };
        }
        let is_link = outcome.status == Status::Valid && attempt.params.is_some();
        let Attempt { proof: Proof { key, expires, rate, .. }, answer, .. } = attempt;
        Finding {
            outcome,
            spec: Some(protection.spec),
            key,
            expires,
            rate,
            answer,
            queries,
            is_link,
        }
    }

    #[inline]
    pub fn attempt(
        &self,
        request: &'a dyn Request,
        protection: &Protection,
        now: u64,
        sees_cookies: bool,
        trace: Option<&'a RefCell<Vec<String>>>,
    ) -> Attempt<'a> {
        Attempt {
            request,
            url: self.url,
            path_token: self.claim.map(|claim| claim.token),
            rule_path: &self.rule.selector.path,
            now,
            leeway: protection.leeway.into(),
            sees_cookies,
            trace,
            work: 0,
            respelling_work: 0,
            params: None,
            carried_params: b"",
            proof: Proof::default(),
            answer: Answer::default(),
        }
    }

    /// Joins a path and a query. The client's own target, if nothing left it, stays byte for byte.
    #[inline(always)]
    fn target(&self, request: &'a dyn Request, path: &'a [u8], query: &'a [u8]) -> &'a [u8] {
        if std::ptr::eq(query, self.sent.query) {
            let whole = request.target();
            if std::ptr::eq(path, split_at(whole, self.sent.path.len()).0) {
                return whole;
            }
        }
        if query.is_empty() { path } else { concat(request, &[path, b"?", query]) }
    }
}

impl Protection {
    #[inline]
    pub fn check<'a>(&'a self, attempt: &mut Attempt<'a>) -> Outcome {
        let link = self.algorithm.verify(attempt).and_then(|()| match self.max_ttl {
            Some(max_ttl) => check_ttl(attempt, max_ttl),
            None => Ok(()),
        });
        let outcome = match &self.session {
            Some(session) => session.continue_or_start(attempt, link),
            None => link,
        };
        let method = attempt.request.method();
        match (outcome.map_err(|cause| cause.status), self.methods.allow(method)) {
            (Ok(()), false) => Err(WRONG_METHOD),
            (Err(Status::Open), false) => Err(NOT_OPEN),
            (Err(Status::Open), true) if method == b"OPTIONS" && !self.methods.allow(b"GET") => {
                Err(PREFLIGHT)
            }
            _ => outcome,
        }
    }
}
