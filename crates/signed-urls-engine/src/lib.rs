//! Verifies and makes the signed URLs and cookies of many CDNs, from one YAML or JSON policy.
//!
//! A [`Policy`] is loaded once. [`Policy::judge`] is then a function of the policy, the request
//! and the time: this crate knows no server and reads no clock.
//!
//! ```
//! use signed_urls::{Policy, Signing, Status, UrlRequest};
//!
//! let text = "default: { algorithm: cloudflare, secret: an-example-secret }";
//! let policy = Policy::parse(text.as_bytes(), "policy.yaml")?;
//! let link = policy.sign("/video.mp4", &Signing::until(1_900_000_000), 1_800_000_000)?;
//!
//! let request = UrlRequest::new(link.url());
//! assert_eq!(policy.judge(&request, 1_900_000_000).status(), Status::Valid);
//! assert_eq!(policy.judge(&request, 1_900_000_001).status(), Status::Expired);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Items hidden from these docs serve the nginx module, and may change in any release.

#![forbid(unsafe_code)]

mod algorithms;
mod crypto;
mod document;
#[doc(hidden)]
pub mod lifecycle;
mod load;
mod policy;
#[doc(hidden)]
pub mod revocation;
mod session;
mod token;
mod tools;
mod wire;

pub use document::diagnostic::{Diagnostic, LoadError};
#[doc(hidden)]
pub use document::loader::NamedVariable;
pub use policy::Policy;
pub use policy::verdict::Verdict;
#[doc(hidden)]
pub use session::playlist::{LARGEST as LARGEST_PLAYLIST, NotRewritten, Rewritten};
pub use token::signing::{SignError, Signed, Signing};
#[doc(hidden)]
pub use tools::detect::{Detection, KeySource, detect};
pub use tools::explain::{Explanation, explain};
pub use tools::schema::schema;
pub use tools::url_request::UrlRequest;
#[doc(hidden)]
pub use wire::request::Place;
pub use wire::request::Request;
pub use wire::status::Status;

#[doc(hidden)]
pub fn is_base_url(text: &[u8]) -> bool {
    wire::origin::Origin::parse(text).is_some()
}

#[doc(hidden)]
pub const ALGORITHM_COUNT: usize = algorithms::ALGORITHMS.len();

#[doc(hidden)]
pub fn algorithm_names() -> impl Iterator<Item = &'static str> {
    algorithms::ALGORITHMS.iter().map(|spec| spec.name)
}
