//! The changes that turn a playlist into a viewer's copy: where each grant goes, and what is removed.

use super::targets::Grant;

/// The text between a URL and the parameter that is added to it.
#[derive(Clone, Copy)]
pub enum Separator {
    QuestionMark,
    Ampersand,
    /// `&amp;`, for a URL in XML.
    EscapedAmpersand,
}

/// One change to the playlist. Offsets fit in 32 bits, because a playlist has at most 16 MiB.
#[derive(Clone, Copy)]
pub enum Edit {
    /// Inserts the parameter `su-grant` before the byte at the offset `at`.
    AddGrant {
        at: u32,
        separator: Separator,
        grant: Grant,
    },
    Remove {
        start: u32,
        end: u32,
    },
}

/// Collects the edits to a playlist, which must be made in the order of their offsets.
pub struct EditList<'s> {
    /// The playlist's text, without any byte order mark. Offsets are relative to it.
    pub source: &'s [u8],
    /// The offset at which the last edit ends.
    pub position: usize,
    edits: Vec<Edit>,
    /// The length of the byte order mark, which is added to each offset.
    text_start: usize,
}

impl Edit {
    /// Returns the grant that this edit adds, if it adds one.
    pub fn grant(&self) -> Option<Grant> {
        if let Self::AddGrant { grant, .. } = self { Some(*grant) } else { None }
    }
}

impl Separator {
    /// Returns the separator that another parameter needs after `url`, in plain text.
    pub fn after(url: &[u8]) -> Self {
        if url.contains(&b'?') { Self::Ampersand } else { Self::QuestionMark }
    }

    /// Returns the separator, followed by the parameter's name and `=`.
    pub fn with_parameter(self) -> &'static [u8] {
        match self {
            Self::QuestionMark => b"?su-grant=",
            Self::Ampersand => b"&su-grant=",
            Self::EscapedAmpersand => b"&amp;su-grant=",
        }
    }
}

impl<'s> EditList<'s> {
    pub fn new(body: &'s [u8]) -> Self {
        let source = body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body);
        Self { source, position: 0, edits: Vec::new(), text_start: body.len() - source.len() }
    }

    /// Adds `grant` to the URL that ends at the offset `url_end`.
    pub fn add_grant(&mut self, url_end: usize, separator: Separator, grant: Grant) {
        let at = self.advance_to(url_end);
        self.edits.push(Edit::AddGrant { at, separator, grant });
    }

    /// Removes the bytes from `start` up to `end`.
    pub fn remove(&mut self, start: usize, end: usize) {
        let (start, end) = (self.advance_to(start), self.advance_to(end));
        self.edits.push(Edit::Remove { start, end });
    }

    pub fn finish(self) -> Box<[Edit]> {
        self.edits.into()
    }

    /// Moves forward to `offset`, and returns the position as an offset into the whole body. It
    /// never moves back or past the end, so the edits are always in order and in range.
    fn advance_to(&mut self, offset: usize) -> u32 {
        self.position = self.position.max(offset).min(self.source.len());
        (self.text_start + self.position) as u32
    }
}
