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
mod custom;
mod edgecdnx;
mod fastly;
mod fixed;
mod google_cdn;
mod jwt;
mod protectserve;
mod s3;
mod searchbots;
mod secure_link;

pub use self::fixed::{ALLOW, allow};
use self::prelude::*;
pub use self::s3::VERSION_2;
use crate::token::algorithm::BIND_CLIENT_IP;
use crate::token::path_token::PathShape;
use crate::token::secrets::{KEYS, SECRET, SECRET_ENV, SECRET_FILE};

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
    &custom::options::SPEC,
    &edgecdnx::SPEC,
    &fastly::SPEC,
    &google_cdn::SPEC,
    &jwt::SPEC,
    &protectserve::SPEC,
    &s3::SPEC,
    &searchbots::SPEC,
    &secure_link::SPEC,
];

/// How many algorithms there are.
pub const ALGORITHM_COUNT: usize = ALGORITHMS.len();

/// The name of each algorithm, in an order that is the same for the life of the process.
pub fn algorithm_names() -> impl Iterator<Item = &'static str> {
    ALGORITHMS.iter().map(|spec| spec.name)
}

/// What nearly every algorithm's file uses.
mod prelude {
    pub(super) use super::SECRETS;
    pub(super) use crate::crypto::signature::Part::{Secret, Text};
    pub(super) use crate::crypto::signature::{Hash, KeyedHash, Mac, Signature, Signer};
    pub(super) use crate::document::options::{Kind, OptionSpec};
    pub(super) use crate::document::section::Section;
    pub(super) use crate::token::algorithm::{Algorithm, Capabilities, Spec};
    pub(super) use crate::token::claims::{Claims, SignatureResult, UncheckedClaims};
    pub(super) use crate::token::keys::Keys;
    pub(super) use crate::token::link::VIEWER;
    pub(super) use crate::token::refusal::{VerifyResult, any};
    pub(super) use crate::token::signing::SignResult;
    pub(super) use crate::token::signing_request::SigningRequest;
    pub(super) use crate::token::view::View;
    pub(super) use crate::wire::query::{Name, names};
    pub(super) use crate::wire::reason::{CheckResult, Reason, malformed, refusal};
    pub(super) use crate::wire::request::Request;
    pub(super) use crate::wire::time;
}

const SECRETS: &[OptionSpec] = &[SECRET, SECRET_FILE, SECRET_ENV, KEYS];

const SIGN_FIELD: OptionSpec =
    OptionSpec::new("signField", Kind::Name, "The name under which the token is sent.");
const SIGN_QUERY: OptionSpec = OptionSpec::new(
    "signQuery",
    Kind::Flag,
    "The query is signed after the path. Default: true for cloudflare-waf, else false.",
);
const TIME_FIELD: OptionSpec =
    OptionSpec::new("timeField", Kind::Name, "The parameter that holds the time.");

/// The algorithms that take the option `key`, in words.
pub fn taking(key: &str) -> Option<String> {
    let takes =
        |spec: &&&Spec| spec.options.iter().chain(spec.keys).any(|option| option.name == key);
    let names: Vec<_> = ALGORITHMS.iter().filter(takes).map(|spec| spec.name).collect();
    (!names.is_empty()).then(|| names.join(", "))
}
