//! One protection's decision: its algorithm, then its session, then the limits that hold for all.

use std::ops::Range;

use super::leaks::LeakControls;
use super::limits::{Methods, check_ttl};
use super::response_headers::ResponseHeaders;
use crate::document::tree::NodeId;
use crate::session::{Session, SessionResponse};
use crate::token::algorithm::{Algorithm, Spec};
use crate::token::claims::{Checked, Claims};
use crate::token::view::View;
use crate::wire::query::Name;
use crate::wire::reason::Outcome;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

pub struct Protection {
    pub spec: &'static Spec,
    pub algorithm: Box<dyn Algorithm>,
    pub session: Option<Box<Session>>,
    pub methods: Methods,
    pub max_ttl: Option<u64>,
    pub leeway: u32,
    pub rewrite_path: bool,
    pub response_headers: Option<Box<ResponseHeaders>>,
    pub leaks: Option<Box<LeakControls>>,
    /// Where it stands in the document, for explanations.
    pub source: NodeId,
    /// Where its algorithm's secrets are among all that the loader has read.
    pub secrets: Range<usize>,
}

pub struct Decision<'a> {
    pub checked: Checked<'a>,
    pub session_response: SessionResponse<'a>,
    /// The status, if `checked` is a proof.
    passes_as: Status,
    /// Open to the question that a browser asks first, and not to a request for the content.
    pub is_preflight: bool,
}

impl Protection {
    /// The query parameters of its session's grants.
    pub fn grant_params(&self) -> &[Name] {
        self.session.as_deref().map_or(&[], Session::params)
    }

    #[inline(always)]
    pub fn decide<'a>(&'a self, view: &View<'a>) -> Decision<'a> {
        let mut checked = self.algorithm.verify(view);
        if self.max_ttl.is_some() || self.leaks.is_some() || self.response_headers.is_some() {
            checked = checked.and_then(|claims| self.check_link(view, claims));
        }
        // The session must see an expired link as refused, so that it starts nothing.
        if let Ok(claims) = &checked
            && !claims.is_current()
            && let Err(reason) = self.check_request(view, claims)
        {
            checked = Err(claims.refuse(reason));
        }
        let session_response =
            (self.session.as_ref()).map_or_else(SessionResponse::default, |session| {
                let final_check = |grant: &Claims| self.check_request(view, grant);
                session.continue_or_start(view, &mut checked, &*self.algorithm, &final_check)
            });
        let Ok(claims) = &checked else { return Decision::of(checked) };
        if let Err(reason) = self.check_request(view, claims) {
            return Decision::of(Err(claims.refuse(reason)));
        }
        let is_open = !self.algorithm.authenticates();
        let is_preflight =
            is_open && view.request.method() == b"OPTIONS" && self.methods.allow_only_asking();
        let passes_as = if is_open { Status::Open } else { Status::Valid };
        Decision { checked, session_response, passes_as, is_preflight }
    }

    /// What the policy asks of a link, and not of a grant.
    fn check_link<'a>(&'a self, view: &View<'a>, mut claims: Claims<'a>) -> Checked<'a> {
        if let Some(leaks) = &self.leaks {
            claims = leaks.find_viewer(&*self.algorithm, view, claims)?;
        }
        claims = check_ttl(claims, view, self.max_ttl)?;
        match &self.response_headers {
            Some(headers) => headers.take(&*self.algorithm, view, claims),
            None => Ok(claims),
        }
    }

    /// What it asks of every link and grant. Time comes last, so that `expired` and
    /// `not_yet_valid` hide no other fault.
    fn check_request(&self, view: &View, claims: &Claims) -> Outcome {
        if let Some(leaks) = &self.leaks {
            self.check_for_leak(leaks, view, claims)?;
        }
        if !self.methods.allow_all() && !self.methods.allow(view.request.method()) {
            return Err(Reason::MethodNotAllowed);
        }
        claims.validity.check(view.now)
    }
}

impl<'a> Decision<'a> {
    pub fn of(checked: Checked<'a>) -> Self {
        Self {
            checked,
            session_response: SessionResponse::default(),
            passes_as: Status::Valid,
            is_preflight: false,
        }
    }

    /// The proof of a token, which an open request has not.
    pub fn claims(&self) -> Option<&Claims<'a>> {
        self.checked.as_ref().ok().filter(|_| self.passes_as == Status::Valid)
    }

    pub fn status(&self) -> Status {
        self.checked.as_ref().map_or_else(|refusal| refusal.reason.status(), |_| self.passes_as)
    }

    /// Why the request is refused. None when it passes.
    pub fn refusal(&self) -> Option<Reason> {
        self.checked.as_ref().err().map(|refusal| refusal.reason)
    }

    /// The refusal in words, which is empty when the request passes.
    pub fn reason(&self) -> &'static str {
        self.refusal().map_or("", Reason::text)
    }
}
