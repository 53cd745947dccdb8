//! The interface between an algorithm and the rest of the engine.
//!
//! Each algorithm has a [`Spec`], which the loader, the schema and the tools read, and which builds
//! an [`Algorithm`] from the options in a policy. Whatever depends on those options is in its
//! [`Capabilities`]. Code outside `algorithms` uses these types, and never tests an algorithm's
//! name.

#[cfg(feature = "tools")]
pub mod hints;

#[cfg(feature = "tools")]
use std::net::IpAddr;

#[cfg(feature = "tools")]
use self::hints::Hints;
use super::path_token::{PathParam, PathShape};
use super::refusal::VerifyResult;
use super::view::View;
#[cfg(feature = "tools")]
use super::{
    signing::{SignResult, sign_error},
    signing_request::SigningRequest,
};
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::wire::query::Name;
use crate::wire::request::Request;

pub const BIND_CLIENT_IP: OptionSpec = OptionSpec::new(
    "bindClientIp",
    Kind::Flag,
    "Tokens hold for one client address. Default: false.",
);

/// A function that reads an algorithm's options. It must read all of them before it fails, so that
/// every error is reported.
pub type Load = fn(&Section) -> Option<Box<dyn Algorithm>>;

/// What is known about an algorithm before any of its options are read.
pub struct Spec {
    /// The value of `algorithm` in a policy.
    pub name: &'static str,
    pub load: Load,
    pub admits: Admits,
    /// The options that supply the keys. An algorithm without keys has no links.
    pub keys: &'static [OptionSpec],
    /// The algorithm's other options.
    pub options: &'static [OptionSpec],
    /// True if the vendor's format has a session cookie of its own, signed with the link's key.
    pub has_native_sessions: bool,
    /// True if every link is for one path, so that only that path's rule can accept it.
    pub signs_one_path: bool,
    /// True if a link can say when its session ends.
    pub has_session_end: bool,
    /// True if a link can set response headers without the option `responseHeaders`.
    pub sets_response_headers: bool,
    /// The default of `methods`, if the vendor does not accept every method.
    pub default_methods: Option<&'static [&'static str]>,
    /// The default of `responseHeaders`.
    pub default_response_headers: bool,
    /// What the `detect` and `verify` commands need to know beyond the options.
    #[cfg(feature = "tools")]
    pub hints: Hints,
}

/// Which requests an algorithm lets through.
#[derive(Clone, Copy, PartialEq)]
pub enum Admits {
    /// The requests that the algorithm authenticates pass, with the status `valid`.
    Authenticated,
    /// All requests pass, with the status `open`.
    Everyone,
    Nobody,
}

impl Spec {
    /// Returns a spec with the defaults, for use in `Spec { keys, options, ..Spec::new(name, load) }`.
    pub const fn new(name: &'static str, load: Load) -> Self {
        Self {
            name,
            load,
            admits: Admits::Authenticated,
            keys: &[],
            options: &[],
            has_native_sessions: false,
            signs_one_path: false,
            has_session_end: false,
            sets_response_headers: false,
            default_methods: None,
            default_response_headers: false,
            #[cfg(feature = "tools")]
            hints: Hints::DEFAULT,
        }
    }

    pub fn has_links(&self) -> bool {
        !self.keys.is_empty()
    }
}

/// An algorithm with its options and keys.
pub trait Algorithm: Send + Sync {
    /// Finds the token, verifies its signature, checks its scope and its client, and records its
    /// expiry. An expired token also returns claims, and the protection refuses it after its other
    /// checks.
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a>;

    /// Makes a link that [`Algorithm::verify`] accepts.
    #[cfg(feature = "tools")]
    fn sign(&self, _signing: &SigningRequest) -> SignResult {
        sign_error("it has no links")
    }

    /// Describes the algorithm as it is configured. The loader calls this once.
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    /// Returns the names of the token's query parameters, with the signature's first.
    fn params(&self) -> &[Name] {
        &[]
    }

    /// Chooses the parameters to look for in `query`, if the algorithm has several forms of token.
    fn params_for(&self, _request: &dyn Request, _query: &[u8]) -> &[Name] {
        self.params()
    }

    /// Returns true if `segments`, which fit [`Capabilities::path_shape`], look like a token. It
    /// does not verify them.
    fn is_path_token(&self, _request: &dyn Request, _segments: &[u8], _query: &[u8]) -> bool {
        false
    }

    /// Returns the names of the keys, if some may come from a JWK set and so are not in the policy.
    #[cfg(feature = "tools")]
    fn key_set_names(&self) -> Vec<&str> {
        Vec::new()
    }

    /// Returns the lists of client addresses that pass without a token. Each has the first and last
    /// address of sorted, disjoint ranges.
    #[cfg(feature = "tools")]
    fn address_ranges(&self) -> Vec<&[(IpAddr, IpAddr)]> {
        Vec::new()
    }
}

/// What an algorithm can do with the options that a policy has given it.
#[derive(Default)]
pub struct Capabilities {
    /// The parameters of each form of token, with the signature's first. If this list is empty,
    /// there is one form, whose parameters are [`Algorithm::params`].
    pub forms: Vec<Vec<Name>>,
    /// The shape of the algorithm's tokens in the path, if it has any.
    pub path_shape: Option<PathShape>,
    /// The parameter that carries a token anywhere in the path, if the algorithm has one.
    pub path_param: Option<PathParam>,
    pub signable_params: SignableParams,
    /// The response headers whose parameter is not named `response-HEADER`, each with its parameter.
    pub response_params: &'static [(&'static str, &'static str)],
    /// True if the policy's `viewer` is a field of the token, which [`Algorithm::verify`] reads.
    pub reads_viewer: bool,
    /// True if, despite [`Spec::signs_one_path`], another rule may accept a link for another path.
    pub path_depends_on_rule: bool,
    /// True if each link is signed for one HTTP method.
    pub signs_method: bool,
    /// The option that gives the signer's time zone, if the token's time depends on one.
    #[cfg(feature = "tools")]
    pub time_zone_option: Option<&'static OptionSpec>,
    /// For how many seconds a link lasts after the time in its token, if the policy sets that.
    pub ttl: u64,
    /// A restriction on links that a session's grant could not carry.
    pub session_conflict: Option<SessionConflict>,
}

/// The application's query parameters that a link can sign.
#[derive(Default)]
pub enum SignableParams {
    #[default]
    None,
    Only(Vec<Name>),
    All,
}

/// The diagnostic that the loader reports if the protection has a `session`.
pub struct SessionConflict {
    /// The option that makes the restriction.
    pub option: &'static OptionSpec,
    pub message: String,
    /// True for an error, and false for a warning.
    pub is_error: bool,
}

impl Capabilities {
    /// Returns the capabilities of an algorithm whose links sign their whole query if `signs_query`
    /// is true, and none of it otherwise.
    pub fn signing_query(signs_query: bool) -> Self {
        let signable_params = if signs_query { SignableParams::All } else { SignableParams::None };
        Self { signable_params, ..Self::default() }
    }

    /// Returns false if no link can sign the query parameter `name`.
    pub fn may_sign(&self, name: &str) -> bool {
        match &self.signable_params {
            SignableParams::None => false,
            SignableParams::Only(names) => names.iter().any(|signable| **signable == *name),
            SignableParams::All => true,
        }
    }
}
