//! The two lines that start a list which a command had to create.
//!
//! Such a list lacks whatever the missing one contained, so nginx and `sync` add it to what they
//! already have. The id tells them a new creation from an edit of the same list.

use std::io;
use std::path::Path;

use signed_urls_engine::revocation::CREATED_MARKER;

const ID_PREFIX: &str = "# id: ";

/// The header is within this many bytes of the start of the file.
pub const MAX_HEADER_LEN: u64 = 256;

/// Both lines, with a new random id.
pub fn new_header() -> io::Result<String> {
    let mut id = [0; 16];
    getrandom::fill(&mut id)
        .map_err(|error| io::Error::other(format!("no random bytes: {error}")))?;
    Ok(format!("{CREATED_MARKER}\n{ID_PREFIX}{}\n", const_hex::encode(id)))
}

/// The id of the list that begins with `start`. None if no command created that list.
pub fn creation_id(start: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(start);
    let mut lines = text.lines();
    lines.next().filter(|&line| line == CREATED_MARKER)?;
    lines.next()?.strip_prefix(ID_PREFIX).map(String::from)
}

/// What a command says when it has created a list without knowing what the missing one contained.
pub fn created_warning(path: &Path) -> String {
    format!(
        "warning: created {}, which was missing; nginx keeps any earlier revocations only until \
        its next reload, so restore the old list before then, by appending it to this one",
        path.display()
    )
}
