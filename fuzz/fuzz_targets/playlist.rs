//! Fuzzes playlist rewriting with arbitrary bytes. Removing the grants must restore the original,
//! and a grant must be valid for its URL but not for a different one.
//!
//! Each input is tried as every format. To try only some, set `FUZZ_FORMAT` to `playlist`, `json`
//! or `storyboard`.

#![no_main]

#[path = "../../crates/signed-urls/tests/common/mod.rs"]
mod common;
#[path = "../../crates/signed-urls/tests/common/player.rs"]
mod player;

use std::sync::LazyLock;

use player::{Document, check_document_invariants, check_rewrite_invariants};

static FORMAT: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("FUZZ_FORMAT").ok());

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let is_chosen = |format| FORMAT.as_deref().is_none_or(|chosen| chosen == format);
    if is_chosen("playlist") {
        check_rewrite_invariants(body);
    }
    if is_chosen("json") {
        check_document_invariants(Document::AssetList, body);
        check_document_invariants(Document::SteeringManifest, body);
    }
    if is_chosen("storyboard") {
        check_document_invariants(Document::Storyboard, body);
    }
});
