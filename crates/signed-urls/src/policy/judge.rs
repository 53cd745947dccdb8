//! Runs a rule's chain of protections and writes up the verdict.

use std::cell::RefCell;

use super::route::{Removal, Route};
use super::{Policy, Protection};
use crate::attempt::{Attempt, Proof};
use crate::request::Request;
use crate::verdict::{Answer, Forward, Outcome, Refusal, Status, Verdict};
use crate::wire::bytes::{concat, split_at};
use crate::wire::url::Url;

const VALID: Refusal = Status::Valid.because("");

impl Policy {
    /// Judges `request` at the Unix time `now`.
    pub fn judge<'a>(&'a self, request: &'a dyn Request, now: u64) -> Verdict<'a> {
        self.route(request).judge(request, now, true)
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

impl<'a> Route<'a> {
    pub fn judge(&self, request: &'a dyn Request, now: u64, sees_cookies: bool) -> Verdict<'a> {
        let sent = self.sent.query;
        // The query without every token found, and without those that `rewritePath` removes.
        let (mut shown, mut forwarded) = (sent, sent);
        let mut verdict = Verdict {
            status: Status::Denied,
            deny_code: self.rule.deny_code,
            reason: "",
            algorithm: None,
            rule: &self.rule.label,
            key: None,
            expires: None,
            uri: b"",
            answer: Answer::default(),
            rate: None,
            forward: Forward {
                target: b"",
                query: sent,
                sent_query: sent,
                served: self.url.served,
            },
        };

        let mut any_token = false;
        for protection in &self.rule.chain {
            let mut attempt = self.attempt(request, protection, now, sees_cookies, None);
            let Refusal { status, found_token, reason } =
                protection.check(&mut attempt).err().unwrap_or(VALID);
            if let Some(token) = attempt.params {
                // What an earlier protection took for its token may be this link's own parameter.
                if status == Status::Valid {
                    (shown, forwarded) = (sent, sent);
                }
                let same = std::ptr::eq(shown, forwarded);
                shown = token.remove_from(request, shown);
                if protection.rewrite_path {
                    forwarded = if same { shown } else { token.remove_from(request, forwarded) };
                }
            }
            let first_token = found_token && !std::mem::replace(&mut any_token, true);
            if status.passes() || first_token || verdict.algorithm.is_none() {
                let signed = status.is_signed();
                (verdict.status, verdict.reason) = (status, reason);
                verdict.algorithm = Some(protection.spec.name);
                verdict.key = attempt.proof.key.filter(|_| signed);
                verdict.expires = attempt.proof.expires.filter(|_| signed);
            }
            if status.passes() {
                if status == Status::Valid && self.fault.is_none() {
                    (verdict.answer, verdict.rate) = (attempt.answer, attempt.proof.rate);
                    verdict.forward.query = forwarded;
                }
                break;
            }
        }

        // The chain ran even so, to find the token that `uri` must leave out.
        if let Some(fault) = self.fault {
            (verdict.status, verdict.reason, verdict.deny_code) = (fault.status, fault.reason, 403);
            (verdict.algorithm, verdict.key, verdict.expires) = (None, None, None);
        }
        let kept =
            if self.claim.is_some_and(|claim| !claim.removed) { &self.sent } else { &self.url };
        verdict.uri = self.target(request, self.url.path, shown);
        verdict.forward.served = kept.served;
        verdict.forward.target = match verdict.forward.query {
            query if std::ptr::eq(query, shown) && std::ptr::eq(kept, &self.url) => verdict.uri,
            query => self.target(request, kept.path, query),
        };
        verdict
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
            params: None,
            proof: Proof::default(),
            answer: Answer::default(),
        }
    }

    /// Joins a path and a query. The client's own target, if nothing left it, stays byte for byte.
    #[inline]
    fn target(&self, request: &'a dyn Request, path: &'a [u8], query: &'a [u8]) -> &'a [u8] {
        if std::ptr::eq(query, self.sent.query) {
            let whole = request.target();
            if std::ptr::eq(path, split_at(whole, path.len()).0) {
                return whole;
            }
        }
        if query.is_empty() { path } else { concat(request, &[path, b"?", query]) }
    }
}

impl Protection {
    #[inline]
    pub fn check<'a>(&'a self, attempt: &mut Attempt<'a>) -> Outcome {
        let link = self.algorithm.verify(attempt);
        match &self.session {
            Some(session) => session.continue_or_start(attempt, link),
            None => link,
        }
    }
}
