//! The nginx module. It asks the `signed-urls` crate for a verdict, and applies it.
//!
//! `nginx` holds every `unsafe` block; the rest is plain Rust on top of it.

#![deny(unsafe_code)]

mod answer;
mod bypass;
mod config;
mod earned;
mod lists;
mod metrics;
#[allow(unsafe_code, reason = "the glue: see its own docs")]
mod nginx;
mod phases;
mod places;
mod playlist;
mod refusal;
mod state;
mod variables;
