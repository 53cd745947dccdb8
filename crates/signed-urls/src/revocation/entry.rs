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
        let target = Target::parse(kind, words.next().unwrap_or_default())?;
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

/// The line, without its end.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.target.kind(), self.target.id())?;
        self.until.map_or(Ok(()), |until| write!(f, " {until}"))
    }
}
