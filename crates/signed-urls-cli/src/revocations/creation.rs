//! The two header lines that `revoke` and `sync` write when they have to create a missing list.
//!
//! The new list lacks the entries of the missing one, so nginx and `sync` add its entries to those
//! that they already have. The header's random id lets them distinguish a newly created list from
//! an edit of the same list.

use std::io;
use std::path::Path;

use signed_urls_engine::revocation::CREATED_MARKER;

/// Returns both header lines, with a new random id.
pub fn new_header() -> io::Result<String> {
    let mut id = [0; 16];
    getrandom::fill(&mut id)
        .map_err(|error| io::Error::other(format!("no random bytes: {error}")))?;
    Ok(format!("{CREATED_MARKER}\n# id: {}\n", const_hex::encode(id)))
}

/// Returns the warning to print after creating a list without knowing what the missing one
/// contained.
pub fn created_warning(path: &Path) -> String {
    format!(
        "warning: created {}, which was missing; nginx keeps any earlier revocations only until \
        its next reload or restart, so restore the old list before then, by appending it to this one",
        path.display()
    )
}

/// Returns the warning to print after taking back an entry of a list that a command has created.
/// Only nginx knows which entries it retains, so no command can lift them.
pub fn retained_warning(path: &Path) -> String {
    format!(
        "warning: {} was created in place of a missing list; unrevoke cannot lift an entry that \
        nginx retains from that one, so if the link is still refused, reload nginx, which lifts \
        all such entries",
        path.display()
    )
}
