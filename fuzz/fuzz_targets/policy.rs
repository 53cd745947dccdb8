//! Fuzzes policy loading with arbitrary bytes. A policy must either load and be usable, or fail
//! with an error message.

#![no_main]

use libfuzzer_sys::fuzz_target;
use signed_urls_engine::tools::UrlRequest;
use signed_urls_engine::{Policy, Signing};

fuzz_target!(|text: &[u8]| {
    // Skip any input that may contain an option such as `secretFile`, so that the fuzzer does not
    // open arbitrary files. Escape sequences and UTF-16 can also encode such an option's name.
    let without_nuls: Vec<u8> = text.iter().copied().filter(|&b| b != 0).collect();
    let contains = |part: &[u8]| without_nuls.windows(part.len()).any(|window| window == part);
    if contains(b"File")
        || (contains(b"\\") && contains(b"F")
            || contains(b"\\x4")
            || contains(b"\\u004")
            || contains(b"\\U"))
    {
        return;
    }
    match Policy::parse(text, "policy") {
        Ok(policy) => {
            for url in ["http://h/", "http://h/a/b%20c/main.m3u8?x=1"] {
                policy.judge(&UrlRequest::new(url), 1_800_000_000);
                drop(policy.sign(url, &Signing::until(1_900_000_000), 1_800_000_000));
            }
        }
        Err(error) => assert!(error.diagnostics().iter().any(|diagnostic| diagnostic.is_error())),
    }
});
