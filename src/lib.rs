//! The nginx module. It turns nginx's phases and filters into events for the engine's state machine,
//! and applies the effects that come back.
//!
//! All `unsafe` code is in the `nginx` submodule. The other submodules are safe Rust built on its
//! wrappers.

#![deny(unsafe_code)]

mod body_limit;
mod buckets;
mod bypass;
mod config;
mod context;
mod counts;
mod debug;
mod effects;
mod filters;
mod lists;
mod metrics;
#[allow(unsafe_code, reason = "the glue: see its own docs")]
mod nginx;
mod phases;
mod policies;
mod server;
mod variables;
mod watch;
