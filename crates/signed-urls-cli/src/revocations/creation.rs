//! The two header lines that `revoke` and `sync` write when they have to create a missing list.
//!
//! The new list lacks the entries of the missing one, so nginx and `sync` add its entries to those
//! that they already have. The header's random id lets them distinguish a newly created list from
//! an edit of the same list.

use std::io;
use std::path::Path;

use signed_urls_engine::revocation::CREATED_MARKER;

const ID_PREFIX: &str = "# id: ";

/// The header is within this many bytes of the start of the file.
pub const MAX_HEADER_LEN: u64 = 256;

/// Returns both header lines, with a new random id.
pub fn new_header() -> io::Result<String> {
    let mut id = [0; 16];
    getrandom::fill(&mut id)
        .map_err(|error| io::Error::other(format!("no random bytes: {error}")))?;
    Ok(format!("{CREATED_MARKER}\n{ID_PREFIX}{}\n", const_hex::encode(id)))
}

/// Returns the id in the header of a list that begins with `start`, or `None` if it has no header.
pub fn creation_id(start: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(start);
    let mut lines = text.lines();
    lines.next().filter(|&line| line == CREATED_MARKER)?;
    lines.next()?.strip_prefix(ID_PREFIX).map(String::from)
}

/// Returns the warning to print after creating a list without knowing what the missing one
/// contained.
pub fn created_warning(path: &Path) -> String {
    format!(
        "warning: created {}, which was missing; nginx keeps any earlier revocations only until \
        its next reload, so restore the old list before then, by appending it to this one",
        path.display()
    )
}
