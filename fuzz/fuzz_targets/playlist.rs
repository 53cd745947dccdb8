//! Any bytes as a playlist. Without its grants the answer is the original, and the grant on a line
//! of HLS opens that line's URL and not its neighbour.

#![no_main]

#[path = "../../crates/signed-urls/tests/common/mod.rs"]
mod common;
#[path = "../../crates/signed-urls/tests/common/player.rs"]
mod player;

libfuzzer_sys::fuzz_target!(|body: &[u8]| player::check_rewrite_invariants(body));
