//! Fuzzes playlist rewriting with arbitrary bytes. Removing the grants must restore the original,
//! and the grant on an HLS URI line must be valid for that URL but not for a different one.

#![no_main]

#[path = "../../crates/signed-urls/tests/common/mod.rs"]
mod common;
#[path = "../../crates/signed-urls/tests/common/player.rs"]
mod player;

libfuzzer_sys::fuzz_target!(|body: &[u8]| player::check_rewrite_invariants(body));
