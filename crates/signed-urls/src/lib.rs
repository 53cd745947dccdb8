//! Verifies and creates the signed URLs and cookies of many CDNs, from one YAML or JSON policy.
//!
//! Load a [`Policy`] once, and call [`Policy::judge`] for each request. You pass in the time, so
//! the same request at the same time always gets the same [`Verdict`].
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
//! This crate keeps no state between requests, so two things work only in the nginx module:
//!
//! - **`maxClients`, `maxStreams` and `maxUses` are not enforced here.** A link passes any number of
//!   times, from any number of addresses.
//! - A policy's `revocations` are read once, when it is loaded. Load it again to see new entries.
//!
//! This crate's API stays compatible in later releases. It is a thin layer over
//! `signed-urls-engine`, which makes no such promise.

#![forbid(unsafe_code)]

mod policy;
mod verdict;

pub use signed_urls_engine::tools::{Explanation, UrlRequest, explain, schema};
pub use signed_urls_engine::{Diagnostic, LoadError, Request, SignError, Signed, Signing, Status};

pub use self::policy::Policy;
pub use self::verdict::Verdict;
