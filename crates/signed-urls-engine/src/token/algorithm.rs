//! What an algorithm is.

use super::claims::Checked;
use super::signing::{SignResult, cannot};
use super::signing_request::SigningRequest;
use super::view::View;
use crate::document::options::{Kind, Opt};
use crate::document::section::Section;
use crate::wire::query::Name;
use crate::wire::request::Request;

/// How an algorithm is written in a policy.
pub struct Spec {
    pub name: &'static str,
    /// The options that give its keys; none if it signs nothing.
    pub keys: &'static [Opt],
    pub options: &'static [Opt],
    pub sessions: Sessions,
    /// Reads every option before it gives up, so that all errors are reported.
    pub load: fn(&Section) -> Option<Box<dyn Algorithm>>,
}

impl Spec {
    pub fn has_links(&self) -> bool {
        !self.keys.is_empty()
    }
}

#[derive(PartialEq)]
pub enum Sessions {
    Never,
    /// When the policy asks for them.
    Optional,
    /// The vendor's format has a session cookie, signed with the link's key.
    Native,
}

/// Where a token stands in the path.
#[derive(Clone, Copy)]
pub struct PathShape {
    /// 1, 2 or [`PathShape::UP_TO_HASH`].
    pub segments: usize,
    /// No token has fewer bytes.
    pub shortest: usize,
    /// It may also stand after the rule's `path`, which it then does not sign.
    pub after_rule_path: bool,
    pub matcher: SegmentMatcher,
}

/// Says whether a segment holds the signature of a path token, in any form of the algorithm and at
/// any place in a URL. It serves only to keep tokens out of logs.
pub type SegmentMatcher = fn(&PathSegment) -> Option<Extent>;

/// A segment of a path, and what stands around it.
pub struct PathSegment<'a> {
    /// Decoded. The other fields are as sent.
    pub text: &'a [u8],
    /// All of the path before it.
    pub before: &'a [u8],
    pub previous: &'a [u8],
    pub next: Option<&'a [u8]>,
}

/// Which segments make up a token, beside the one with its signature.
pub enum Extent {
    Alone,
    WithPrevious,
    WithNext,
}

impl PathShape {
    /// Any number of segments, and then the first one of 64 hex digits. Such a token stands after
    /// the rule's `path`, and nowhere else.
    pub const UP_TO_HASH: usize = usize::MAX;
}

pub trait Algorithm: Send + Sync {
    /// Finds the token, then checks its signature, scope and client, and records its period. An
    /// expired token gives a proof too, which the protection refuses after its own checks.
    fn verify<'a>(&'a self, view: &View<'a>) -> Checked<'a>;

    fn sign(&self, _order: &SigningRequest) -> SignResult {
        cannot("it has no links")
    }

    /// The query parameters that its tokens stand in, the signature's first.
    fn params(&self) -> &[Name] {
        &[]
    }

    /// Calls `visit` with the parameters of each form that it has, the signature's first.
    fn for_each_param_set(&self, visit: &mut dyn FnMut(&[Name])) {
        visit(self.params());
    }

    /// The parameters to look for in `query`, for an algorithm that has several forms.
    fn params_for(&self, _request: &dyn Request, _query: &[u8]) -> &[Name] {
        self.params()
    }

    /// False if passing it proves nothing, so that the request is `open` and not `valid`.
    fn authenticates(&self) -> bool {
        true
    }

    /// The methods that the vendor lets through, if not all.
    fn default_methods(&self) -> Option<&'static [&'static str]> {
        None
    }

    fn path_shape(&self) -> Option<PathShape> {
        None
    }

    /// True when `segments` look like a token. Whether it verifies plays no part.
    fn is_path_token(&self, _request: &dyn Request, _segments: &[u8], _query: &[u8]) -> bool {
        false
    }

    /// Tells it its rule's `path`, decoded and without a final `/`, unless that is the default's.
    fn set_rule_directory(&mut self, _directory: &[u8]) {}

    /// False when no link can sign the query parameter `name`. It is known at load.
    fn may_sign(&self, _name: &str) -> bool {
        false
    }

    /// The parameters that the link signs, as a query for
    /// [`signed_value`](super::params::signed_value). Ask only once [`Algorithm::verify`] has
    /// passed this very view with a proof that has no `leaves_query`. A request that a grant lets
    /// in has none.
    fn signed_query<'a>(&'a self, _view: &View<'a>) -> &'a [u8] {
        b""
    }

    /// True when the policy's `viewer` is a field of the token, which [`Algorithm::verify`] reads.
    fn reads_viewer(&self) -> bool {
        false
    }

    /// The option that gives the signer's time zone, if its times depend on one.
    fn zone_option(&self) -> Option<&'static Opt> {
        None
    }
}

pub const BIND_CLIENT_IP: Opt =
    Opt::new("bindClientIp", Kind::Flag, "Tokens hold for one client address. Default: false.");
