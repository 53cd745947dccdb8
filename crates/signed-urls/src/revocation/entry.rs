//! One line of the list: `link ID [UNTIL]` or `viewer ID [UNTIL]`.

use std::fmt;

use crate::token::link::{LinkId, Viewer};
use crate::wire::time::digits;

/// Something that is revoked, and for how long.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// What is revoked.
    pub target: Target,
    /// The last second in which it is, or None for good.
    pub until: Option<u64>,
}

/// What an entry revokes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// A link, and every session that it began.
    Link(LinkId),
    /// All links that were made for this viewer, whose name is decoded.
    Viewer(Vec<u8>),
}

impl Entry {
    /// Reads a line without its end. None for a blank one or a comment. The cause of a fault never
    /// quotes the line, which may be a pasted link.
    pub fn parse(line: &[u8]) -> Result<Option<Self>, &'static str> {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let mut words = words.take_while(|word| !word.starts_with(b"#"));
        let Some(kind) = words.next() else { return Ok(None) };
        let id = words.next().unwrap_or_default();
        let target = Target::parse(kind, id)?;
        if matches!(target, Target::Viewer(_)) {
            check_pasted(id)?;
        }
        let until = words.next().map(|word| {
            digits(word)
                .ok_or("the time must be Unix seconds; write a space in a viewer's id as %20")
        });
        match words.next() {
            None => Ok(Some(Self { target, until: until.transpose()? })),
            Some(_) => {
                Err("there are more than three words; write a space in a viewer's id as %20")
            }
        }
    }
}

impl Target {
    /// `kind` is `link` or `viewer`, and a viewer's `id` may be percent-encoded.
    pub fn parse(kind: &[u8], id: &[u8]) -> Result<Self, &'static str> {
        if kind.eq_ignore_ascii_case(b"link") {
            LinkId::parse(id).map(Self::Link)
        } else if !kind.eq_ignore_ascii_case(b"viewer") {
            Err("an entry starts with link or viewer")
        } else if id.is_empty() {
            Err("the viewer's id is missing")
        } else {
            Ok(Self::Viewer(percent_encoding::percent_decode(id).collect()))
        }
    }

    /// `link` or `viewer`.
    pub fn kind(&self) -> &'static str {
        if matches!(self, Self::Link(_)) { "link" } else { "viewer" }
    }

    /// The id as one word, which [`Target::parse`] reads back.
    pub fn id(&self) -> String {
        match self {
            Self::Link(id) => id.to_string(),
            Self::Viewer(name) => Viewer::new(name).map(Viewer::as_word).unwrap_or_default(),
        }
    }

    pub(super) fn key(&self) -> LinkId {
        match self {
            Self::Link(id) => *id,
            Self::Viewer(name) => Viewer::new(name).map_or(LinkId([0; 12]), Viewer::key),
        }
    }
}

/// A viewer's id may be any text, so one with what pasting adds would quietly match nobody.
fn check_pasted(id: &[u8]) -> Result<(), &'static str> {
    let text = std::str::from_utf8(id).unwrap_or_default();
    let is_unseen = |it: char| it.is_whitespace() || "\u{200B}\u{2060}\u{FEFF}".contains(it);
    let is_escape = |bytes: &[u8]| {
        matches!(bytes, [b'\\', b'x', b'0'..=b'9' | b'A'..=b'F', b'0'..=b'9' | b'A'..=b'F'])
    };
    if text.starts_with(['"', '\u{201C}']) && text.ends_with(['"', '\u{201D}']) {
        Err("a viewer's id has no quotes around it; write one that belongs to it as %22")
    } else if text.contains(is_unseen) {
        Err("the viewer's id has a character that does not show; remove or percent-encode it")
    } else if id.windows(4).any(is_escape) {
        Err(r"the viewer's id has an escape of nginx's log; write \xC3 as %C3, or a plain \ as %5C")
    } else {
        Ok(())
    }
}

/// The line, without its end.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.target.kind(), self.target.id())?;
        self.until.map_or(Ok(()), |until| write!(f, " {until}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "00112233445566778899aabb";

    fn read(line: &str) -> Result<Option<String>, &'static str> {
        Ok(Entry::parse(line.as_bytes())?.map(|entry| entry.to_string()))
    }

    #[test]
    fn letter_case_spaces_and_comments_do_not_matter() {
        let line = format!(" \tLINK  {}\t17 # why", ID.to_uppercase());
        assert_eq!(read(&line), Ok(Some(format!("link {ID} 17"))));
        assert_eq!(read("Viewer A#%62 #c"), Ok(Some("viewer A%23b".into())));
        for line in ["", " \t", "# link", " #viewer a"] {
            assert_eq!(read(line), Ok(None));
        }
    }

    #[test]
    fn a_fault_is_named() {
        for (line, cause) in [
            (ID, "starts with link or viewer"),
            ("link", "24 hex digits"),
            ("link 0x112233445566778899aabb", "24 hex digits"),
            ("link https://cdn.example.com/a?mac=b", "24 hex digits"),
            ("viewer #12", "id is missing"),
            ("viewer ann lee", "%20"),
            ("viewer ann 2027-01-01", "Unix seconds"),
            ("viewer ann -1", "Unix seconds"),
            ("viewer ann 1 2", "more than three words"),
            ("viewer \"ann\"", "%22"),
            ("viewer \u{201C}ann\u{201D}", "%22"),
            ("viewer ann\u{A0}", "percent-encode"),
            ("viewer \u{200B}ann", "percent-encode"),
            (r"viewer Jos\xC3\xA9", "%C3"),
        ] {
            assert!(read(line).unwrap_err().contains(cause), "{line}");
        }
    }

    #[test]
    fn any_viewer_is_written_as_one_word_that_reads_back() {
        let odd = ["\"a\"", "\u{201C}a\u{201D}", "a\u{A0}", r"\xC3", "%41"].map(Vec::from);
        for name in (0..=255).map(|byte| vec![byte; 3]).chain(odd) {
            let entry = Entry { target: Target::Viewer(name), until: Some(5) };
            assert_eq!(Entry::parse(entry.to_string().as_bytes()), Ok(Some(entry)));
        }
    }
}
