//! The list of algorithms, and the options that several of them share. Each algorithm is one file
//! or folder with its options, its verifier and its signer.

mod akamai;
mod alibaba;
mod azure;
mod bunny;
mod bunny_basic;
mod cat;
mod cdn77;
mod cloudflare;
mod cloudflare_images;
mod cloudflare_waf;
mod cloudfront;
mod custom;
mod edgecdnx;
mod fastly;
mod fixed;
mod gcs;
mod google_cdn;
mod jwt;
mod presigned;
mod protectserve;
mod s3;
mod searchbots;
mod secure_link;
mod separators;
mod uri_signing;
mod url_match;

pub use self::fixed::{ALLOW, allow};
use self::prelude::*;
use crate::token::algorithm::BIND_CLIENT_IP;
use crate::token::key_directory::KEY_DIRECTORY;
use crate::token::path_token::PathShape;
use crate::token::secrets::{KEYS, NAMED_KEYS, SECRET, SECRET_ENV, SECRET_FILE};

/// Every algorithm that a policy can name.
pub static ALGORITHMS: &[&Spec] = &[
    &fixed::ALLOW,
    &fixed::DENY,
    &akamai::SPEC,
    &alibaba::SPEC,
    &azure::SPEC,
    &bunny::SPEC,
    &bunny_basic::SPEC,
    &cat::SPEC,
    &cdn77::SPEC,
    &cloudflare::SPEC,
    &cloudflare_images::SPEC,
    &cloudflare_waf::SPEC,
    &cloudfront::SPEC,
    &custom::options::SPEC,
    &edgecdnx::SPEC,
    &fastly::SPEC,
    &gcs::SPEC,
    &google_cdn::SPEC,
    &jwt::SPEC,
    &protectserve::SPEC,
    &s3::SPEC,
    &searchbots::SPEC,
    &secure_link::SPEC,
    &uri_signing::SPEC,
];

/// The algorithms that `detect` uses for its own purposes. A new algorithm needs no line here.
#[cfg(feature = "tools")]
pub mod for_detect {
    /// The algorithm that accepts any secret, with no other option.
    pub use super::cloudflare::SPEC as ANY_SECRET;
    /// The algorithm in which a template is written.
    pub use super::custom::options::SPEC as CUSTOM;
    /// The algorithm that accepts any public key or JWK set, with no other option.
    pub use super::jwt::SPEC as ANY_PUBLIC_KEY;
    pub use super::secure_link::DEFAULT_PARAMS as SECURE_LINK_PARAMS;
    /// The algorithm in which a template with plain MD5 is written.
    pub use super::secure_link::SPEC as SECURE_LINK;
}

/// The number of algorithms.
pub const ALGORITHM_COUNT: usize = ALGORITHMS.len();

/// Returns the name of each algorithm, in an order that is the same for the life of the process.
pub fn algorithm_names() -> impl Iterator<Item = &'static str> {
    ALGORITHMS.iter().map(|spec| spec.name)
}

/// The imports that nearly every algorithm needs.
mod prelude {
    pub(super) use super::{NAMED_SECRETS, SECRETS};
    pub(super) use crate::crypto::signature::Part::{Secret, Text};
    pub(super) use crate::crypto::signature::{Hash, KeyedHash, Mac, Signature, Signer};
    pub(super) use crate::document::options::{Kind, OptionSpec};
    pub(super) use crate::document::section::Section;
    pub(super) use crate::token::algorithm::{Algorithm, Capabilities, Spec};
    pub(super) use crate::token::claims::{Claims, SignatureResult, UncheckedClaims};
    pub(super) use crate::token::keys::Keys;
    pub(super) use crate::token::link::VIEWER;
    pub(super) use crate::token::refusal::{VerifyResult, any};
    pub(super) use crate::token::view::View;
    #[cfg(feature = "tools")]
    pub(super) use crate::token::{
        algorithm::hints::Hints,
        signing::{SignResult, sign_error},
        signing_request::SigningRequest,
    };
    #[cfg(feature = "tools")]
    pub(super) use crate::wire::encoding::query_value;
    pub(super) use crate::wire::query::{Name, names};
    pub(super) use crate::wire::reason::{CheckResult, Reason, malformed, refusal};
    pub(super) use crate::wire::request::Request;
    pub(super) use crate::wire::time;
}

/// The key options of an algorithm that signs with a shared secret, whose keys need no names.
const SECRETS: &[OptionSpec] = &[SECRET, SECRET_FILE, SECRET_ENV, KEYS, KEY_DIRECTORY];
/// The key options of an algorithm that signs with a shared secret, and whose tokens name their key.
const NAMED_SECRETS: &[OptionSpec] = &[NAMED_KEYS, KEY_DIRECTORY];

const SIGN_FIELD: OptionSpec =
    OptionSpec::new("signField", Kind::Name, "The name under which the token is sent.");
const SIGN_QUERY: OptionSpec = OptionSpec::new(
    "signQuery",
    Kind::Flag,
    "The query is signed after the path. Default: true for cloudflare-waf, else false.",
);
const TIME_FIELD: OptionSpec =
    OptionSpec::new("timeField", Kind::Name, "The parameter that holds the time.");

/// Returns the comma-separated names of the algorithms that accept the option `key`, if any do.
pub fn algorithms_with_option(key: &str) -> Option<String> {
    let takes =
        |spec: &&&Spec| spec.options.iter().chain(spec.keys).any(|option| option.name == key);
    let names: Vec<_> = ALGORITHMS.iter().filter(takes).map(|spec| spec.name).collect();
    (!names.is_empty()).then(|| names.join(", "))
}
