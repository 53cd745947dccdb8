//! Recognizes the two header lines of a list that `revoke` or `sync` created because the file was
//! missing.
//!
//! A list with this header is called marked. It lacks the entries of the missing file, so its
//! entries must be added to those in force instead of replacing them. The exception is
//! a list whose id has been in force before: no command creates the same id twice, so the user must
//! have put that list back.

use std::num::NonZeroU64;

use xxhash_rust::xxh3::xxh3_64;

/// The first line of a list that a command has created. The second is `# id: ` and a random id.
pub const CREATED_MARKER: &str =
    "# Created by signed-urls. nginx adds this list to the one in force until its next reload.";

/// The maximum length of the two header lines in bytes, even in UTF-16.
pub const MAX_MARKER_LEN: u64 = 512;

/// The hash of a marked list's id line. It differs each time that a command creates the list, and
/// stays the same when the list is edited.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CreationId(pub(super) NonZeroU64);

impl CreationId {
    /// The id of a marked list that has no id line.
    pub(super) const WITHOUT_ID: Self = Self(NonZeroU64::MIN);
    /// The id that the table records once a list with [`Self::WITHOUT_ID`] has been deleted, so
    /// that the next such list counts as newly created.
    pub(super) const DELETED: Self = Self(NonZeroU64::MAX);

    /// Parses the first bytes of a file. Returns `None` if the file is not marked.
    pub fn parse(start: &[u8]) -> Option<Self> {
        // An editor may have added a byte-order mark, or saved the file as UTF-16.
        let text: Vec<u8> = start.iter().copied().filter(|byte| (1..0x80).contains(byte)).collect();
        let mut lines = text.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
        if lines.next()? != CREATED_MARKER.as_bytes() {
            return None;
        }
        let id = lines.find(|line| !line.is_empty()).and_then(|line| line.strip_prefix(b"# id:"));
        Some(id.and_then(|id| NonZeroU64::new(xxh3_64(id))).map_or(Self::WITHOUT_ID, Self))
    }

    /// Returns false for a list that has no id line, because it cannot be told from another such
    /// list.
    pub fn is_unique(self) -> bool {
        self != Self::WITHOUT_ID && self != Self::DELETED
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::testing::marked_list;

    fn parse(text: impl AsRef<[u8]>) -> Option<CreationId> {
        CreationId::parse(text.as_ref())
    }

    #[test]
    fn only_the_first_line_marks_a_list() {
        assert_eq!(parse(format!("{CREATED_MARKER}\nviewer a\n")), Some(CreationId::WITHOUT_ID));
        assert_eq!(parse(format!("viewer a\n{CREATED_MARKER}\n")), None);
        assert_eq!(parse(format!("{CREATED_MARKER} Or not.\n")), None);
        assert_eq!(parse(""), None);
    }

    #[test]
    fn the_id_depends_on_the_second_line_and_not_on_the_encoding() {
        let id = parse(marked_list(1, [5]));
        assert_ne!(parse(marked_list(2, [5])), id);
        assert_eq!(parse(marked_list(1, [6, 7])), id);
        let windows = format!("\u{FEFF}{}", marked_list(1, [5]).replace('\n', "\r\n"));
        assert_eq!(parse(&windows), id);
        assert_eq!(parse(Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes))), id);
    }
}
