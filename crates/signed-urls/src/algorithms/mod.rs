//! The algorithms. Each is one file with its options, its verifier and its signer.

mod akamai;
mod alibaba;
mod bunny;
mod bunny_basic;
mod cdn77;
mod cloudflare;
mod cloudflare_images;
mod cloudflare_waf;
mod cloudfront;
mod edgecdnx;
mod fastly;
mod fixed;
mod google_cdn;
mod searchbots;
mod secure_link;

pub use self::fixed::open;
use self::prelude::*;
use crate::token::secrets::{KEYS, SECRET, SECRET_ENV, SECRET_FILE};
use crate::tools::sign::cannot;

pub static ALGORITHMS: &[&Spec] = &[
    &fixed::ALLOW,
    &fixed::DENY,
    &akamai::SPEC,
    &alibaba::SPEC,
    &bunny::SPEC,
    &bunny_basic::SPEC,
    &cdn77::SPEC,
    &cloudflare::SPEC,
    &cloudflare_images::SPEC,
    &cloudflare_waf::SPEC,
    &cloudfront::SPEC,
    &edgecdnx::SPEC,
    &fastly::SPEC,
    &google_cdn::SPEC,
    &searchbots::SPEC,
    &secure_link::SPEC,
];

/// What nearly every algorithm's file uses.
mod prelude {
    pub(super) use super::{Algorithm, SECRETS, Sessions, Spec};
    pub(super) use crate::crypto::signature::Part::{Secret, Text};
    pub(super) use crate::crypto::signature::{Hash, KeyedHash, Mac, Signature, Signer};
    pub(super) use crate::document::options::{Kind, Opt};
    pub(super) use crate::document::section::Section;
    pub(super) use crate::policy::verdict::{NO_TOKEN, Outcome, malformed, refusal};
    pub(super) use crate::token::attempt::Attempt;
    pub(super) use crate::token::keys::Keys;
    pub(super) use crate::tools::sign::{Order, SignResult};
    pub(super) use crate::wire::query::{Name, names};
    pub(super) use crate::wire::request::Request;
    pub(super) use crate::wire::time;
}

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
    pub segments: usize,
    /// No token has fewer bytes.
    pub shortest: usize,
    /// It may also stand after the rule's `path`, which it then does not sign.
    pub after_rule_path: bool,
}

pub trait Algorithm: Send + Sync {
    /// Finds the token, then checks its signature, time, scope and client, in that order.
    fn verify<'a>(&'a self, attempt: &mut Attempt<'a>) -> Outcome;

    fn sign(&self, _order: &Order) -> SignResult {
        cannot("it has no links")
    }

    /// The query parameters that its tokens stand in.
    fn params(&self) -> Vec<Name> {
        Vec::new()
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

    /// The option that gives the signer's time zone, if its times depend on one.
    fn zone_option(&self) -> Option<&'static Opt> {
        None
    }
}

const SECRETS: &[Opt] = &[SECRET, SECRET_FILE, SECRET_ENV, KEYS];

pub const BIND_CLIENT_IP: Opt =
    Opt::new("bindClientIp", Kind::Flag, "Tokens hold for one client address. Default: false.");
const SIGN_FIELD: Opt =
    Opt::new("signField", Kind::Name, "The name under which the token is sent.");
const SIGN_QUERY: Opt = Opt::new(
    "signQuery",
    Kind::Flag,
    "The query is signed after the path. Default: true for cloudflare-waf, else false.",
);
const TIME_FIELD: Opt = Opt::new("timeField", Kind::Name, "The parameter that holds the time.");

/// The algorithms that take the option `key`, in words.
pub fn taking(key: &str) -> Option<String> {
    let takes =
        |spec: &&&Spec| spec.options.iter().chain(spec.keys).any(|option| option.name == key);
    let names: Vec<_> = ALGORITHMS.iter().filter(takes).map(|spec| spec.name).collect();
    (!names.is_empty()).then(|| names.join(", "))
}
