//! One protection's decision: its algorithm, then its session, then the limits that hold for all.

use std::ops::Range;

use super::leaks::Leaks;
use super::limits::{Methods, check_ttl};
use super::response_headers::ResponseHeaders;
use crate::document::tree::NodeId;
use crate::session::{Answer, Session};
use crate::token::algorithm::{Algorithm, Spec};
use crate::token::proof::{Checked, Proof, Refusal};
use crate::token::view::View;
use crate::wire::query::Name;
use crate::wire::status::{Status, refusal};

pub struct Protection {
    pub spec: &'static Spec,
    pub algorithm: Box<dyn Algorithm>,
    pub session: Option<Box<Session>>,
    pub methods: Methods,
    pub max_ttl: Option<u64>,
    pub leeway: u32,
    pub rewrite_path: bool,
    pub response_headers: Option<Box<ResponseHeaders>>,
    pub leaks: Option<Box<Leaks>>,
    /// Where it stands in the document, for explanations.
    pub source: NodeId,
    /// Where its algorithm's secrets are among all that the loader has read.
    pub secrets: Range<usize>,
}

#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "a request that passes must not use the heap")]
pub enum Decision<'a> {
    Valid(Proof<'a>, Answer<'a>),
    Open,
    /// Open to the question that a browser asks first, and not to a request for the content.
    Preflight,
    Refused(Refusal<'a>),
}

impl Protection {
    /// The query parameters of its session's grants.
    pub fn grant_params(&self) -> &[Name] {
        self.session.as_deref().map_or(&[], Session::params)
    }

    #[inline(always)]
    pub fn decide<'a>(&'a self, view: &View<'a>) -> Decision<'a> {
        let link = self.check_link(view);
        let passed = match &self.session {
            Some(session) => session.continue_or_start(view, link, &*self.algorithm),
            None => link.map(|proof| (proof, Answer::default())),
        };
        let (proof, answer) = match passed {
            Ok(passed) => passed,
            Err(refusal) => return Decision::Refused(refusal),
        };

        let leak = self.leaks.as_ref().map(|leaks| self.check_for_leak(leaks, view, &proof.link));
        if let Some(Err(why)) = leak {
            return Decision::Refused(proof.refuse(why));
        }
        let method = view.request.method();
        if !self.methods.allow(method) {
            let why = refusal!(WrongMethod, "the method is not among the policy's methods");
            Decision::Refused(proof.refuse(why))
        } else if self.algorithm.vouches() {
            Decision::Valid(proof, answer)
        } else if method == b"OPTIONS" && self.methods.allow_only_asking() {
            Decision::Preflight
        } else {
            Decision::Open
        }
    }

    /// The link alone, with no regard for sessions.
    fn check_link<'a>(&'a self, view: &View<'a>) -> Checked<'a> {
        let mut proof = self.algorithm.verify(view)?;
        if let Some(leaks) = &self.leaks {
            proof = leaks.find_viewer(&*self.algorithm, view, proof)?;
        }
        proof = check_ttl(proof, view, self.max_ttl)?;
        match &self.response_headers {
            Some(headers) => headers.take(&*self.algorithm, view, proof),
            None => Ok(proof),
        }
    }
}

impl Decision<'_> {
    pub fn status(&self) -> Status {
        match self {
            Self::Valid(..) => Status::Valid,
            Self::Open | Self::Preflight => Status::Open,
            Self::Refused(refusal) => refusal.why.status,
        }
    }

    /// Empty when the request passes.
    pub fn reason(&self) -> &'static str {
        if let Self::Refused(refusal) = self { refusal.why.reason } else { "" }
    }
}
