//! The presigned URLs that Amazon S3 defined and Google Cloud Storage adopted under other names.
//! This is what the algorithms `s3` and `gcs` share: everything but the keys.

mod canonical;
pub mod header_params;
pub mod version_2;
pub mod version_4;

use crate::wire::bytes::{Buffer, split_at};
use crate::wire::reason::{Reason, malformed};

/// The maximum number of signed header names, and of header lines with those names.
const MAX_HEADERS: usize = 64;
const TOO_MANY_HEADERS: Reason = malformed!("the request has more than 64 signed headers");

/// Why a link with a signed header starts no session.
const SIGNED_HEADER: &str = "the link signs a request header, which a grant cannot hold";

/// Returns true if `name` starts with `prefix`, in any letter case.
fn has_prefix(name: &[u8], prefix: &str) -> bool {
    split_at(name, prefix.len()).0.eq_ignore_ascii_case(prefix.as_bytes())
}

/// Appends a header's value, trimmed, with each run of white space as one space.
fn push_folded(line: &mut Buffer, value: &[u8]) {
    let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    for (index, word) in words.enumerate() {
        if index > 0 {
            line.push(b" ");
        }
        line.push(word);
    }
}
