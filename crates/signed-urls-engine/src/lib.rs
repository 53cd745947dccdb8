//! The engine behind the signed-urls nginx module and the `signed-urls` command.
//!
//! **This interface is not stable**, and changes with the needs of those two clients. Applications
//! should use the `signed-urls` crate. The few types here that it re-exports are stable through it.
//!
//! | To | Use |
//! | --- | --- |
//! | Load a policy | [`Policy::load`], or [`Policy::load_with`] to leave out its secrets or lists |
//! | Judge one request, with no state | [`Policy::judge`], which takes a [`Request`] and gives a [`Verdict`] |
//! | Take a request through a server | [`lifecycle`], a state machine with events and effects |
//! | Sign a server's requests to a private bucket | [`bucket`], through [`lifecycle`] |
//! | Count addresses, streams and uses, and share them between machines | [`counts`] |
//! | Read, write and watch revocation lists | [`revocation`] |
//! | Keep a policy up to date with its files | [`watch`] |
//! | Sign, explain, detect a format, or get the schema | `tools`, with the feature of that name |
//!
//! Judging a request does no I/O, takes the time as an argument, and takes its memory from the
//! request. Only loading a policy, [`bucket`], [`revocation`] and [`watch`] read files, and only the
//! last two read a clock.

#![forbid(unsafe_code)]

mod algorithms;
pub mod bucket;
pub mod counts;
mod crypto;
mod document;
pub mod lifecycle;
mod load;
mod policy;
pub mod revocation;
mod session;
mod sigv4;
mod token;
#[cfg(feature = "tools")]
pub mod tools;
pub mod watch;
mod wire;

pub use algorithms::{ALGORITHM_COUNT, algorithm_names};
pub use document::diagnostic::{Diagnostic, LoadError};
pub use document::loader::{LoadOptions, NamedVariable};
pub use policy::Policy;
pub use policy::judge::Environment;
pub use policy::verdict::Verdict;
pub use session::playlist::{NotRewritten, PlaylistCache, Rewritten};
#[cfg(feature = "tools")]
pub use token::signing::{SignError, Signed, Signing};
pub use wire::origin::is_base_url;
pub use wire::reason::{FormatReason, Reason};
pub use wire::request::Request;
pub use wire::status::{ALL_STATUSES, Status};
pub use wire::tenant::{TenantName, TenantNameBuf};
