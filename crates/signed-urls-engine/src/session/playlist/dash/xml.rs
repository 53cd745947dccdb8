//! A streaming XML reader that reports the byte offsets of attribute values and text. Only
//! character references and XML's five predefined entities are expanded.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use crate::session::playlist::NotRewritten;
use crate::session::playlist::edits::Separator;
use crate::wire::bytes::offset;

/// The maximum nesting depth of elements. A real manifest has a depth of about ten.
const MAX_DEPTH: usize = 256;

/// An event that [`read`] reports, in document order.
pub enum Item<'i> {
    Start(&'i Element<'i>),
    /// The end of the innermost open element. `span` covers the whole element, and `text` is the
    /// text after its last child.
    End {
        name: &'i str,
        span: Range<usize>,
        text: &'i [TextSpan],
    },
}

/// An element's start tag.
pub struct Element<'i> {
    tag: BytesStart<'i>,
    document: &'i str,
}

/// The byte range of an attribute value, of text, or of the content of a CDATA section.
pub struct TextSpan {
    span: Range<usize>,
    is_cdata: bool,
}

/// A URL in an attribute or an element's text.
#[derive(Default)]
pub struct UrlOccurrence {
    /// The URL, unescaped, trimmed of whitespace and without its fragment.
    pub url: String,
    /// The offset in the document at which `url` ends.
    pub end: usize,
    is_cdata: bool,
}

/// Converts `bytes` to a string of the same length, so that offsets stay valid. Each byte that is
/// not UTF-8, as in a Latin-1 title, becomes a control character, and a URL with a control
/// character gets no grant.
pub fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map(Cow::from).unwrap_or_else(|_| {
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text += chunk.valid();
            text.extend(chunk.invalid().iter().map(|_| '\x1A'));
        }
        text.into()
    })
}

/// Calls `visit` for the start and the end of each element. Fails with [`NotRewritten::NotAPlaylist`]
/// if `document` is not well-formed.
pub fn read(
    document: &str,
    mut visit: impl FnMut(Item) -> Result<(), NotRewritten>,
) -> Result<(), NotRewritten> {
    let mut reader = Reader::from_str(document);
    reader.config_mut().allow_dangling_amp = true;
    let (mut starts, mut text) = (Vec::new(), Vec::<TextSpan>::new());
    loop {
        let start = reader.buffer_position() as usize;
        let event = reader.read_event().map_err(|_| NotRewritten::NotAPlaylist)?;
        let end = reader.buffer_position() as usize;
        match event {
            Event::Start(_) if starts.len() == MAX_DEPTH => return Err(NotRewritten::TooLarge),
            Event::Start(tag) => {
                visit(Item::Start(&Element { tag, document }))?;
                starts.push(start);
                text.clear();
            }
            Event::Empty(tag) => {
                let element = Element { tag, document };
                visit(Item::Start(&element))?;
                visit(Item::End { name: element.name(), span: start..end, text: &[] })?;
                text.clear();
            }
            Event::End(tag) => {
                let span = starts.pop().ok_or(NotRewritten::NotAPlaylist)?..end;
                visit(Item::End { name: tag.local_name().into_inner(), span, text: &text })?;
                text.clear();
            }
            Event::Text(_) | Event::GeneralRef(_) => match text.last_mut() {
                Some(last) if last.span.end == start => last.span.end = end,
                _ => text.push(TextSpan { span: start..end, is_cdata: false }),
            },
            Event::CData(_) => {
                let span = start + "<![CDATA[".len()..end - "]]>".len();
                text.push(TextSpan { span, is_cdata: true });
            }
            Event::Eof if starts.is_empty() => return Ok(()),
            Event::Eof => return Err(NotRewritten::NotAPlaylist),
            _ => {}
        }
    }
}

impl Element<'_> {
    /// Returns the element's name without its namespace prefix.
    pub fn name(&self) -> &str {
        self.tag.local_name().into_inner()
    }

    /// Returns the name of each attribute, including its namespace prefix, and the span of its
    /// value.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, TextSpan)> {
        let mut attributes = self.tag.attributes();
        // The check for duplicate attributes takes quadratic time.
        attributes.with_checks(false);
        attributes.map_while(Result::ok).map(|attribute| {
            let start = offset(self.document.as_bytes(), attribute.value.as_bytes());
            let span = start..start.saturating_add(attribute.value.len());
            (attribute.key.into_inner(), TextSpan { span, is_cdata: false })
        })
    }

    pub fn attribute(&self, name: &str) -> Option<TextSpan> {
        Some(self.attributes().find(|(found, _)| *found == name)?.1)
    }
}

impl TextSpan {
    /// Returns the text as it appears in the document, without unescaping it.
    pub fn raw<'d>(&self, document: &'d str) -> &'d str {
        document.get(self.span.clone()).unwrap_or_default()
    }

    pub fn unescaped(&self, document: &str) -> Option<String> {
        unescape(self.raw(document)).ok().map(Into::into)
    }

    /// Splits the span at whitespace.
    pub fn words(&self, document: &str) -> impl Iterator<Item = Self> {
        self.raw(document).split_ascii_whitespace().map(|word| {
            let start = offset(document.as_bytes(), word.as_bytes());
            Self { span: start..start + word.len(), is_cdata: self.is_cdata }
        })
    }
}

impl UrlOccurrence {
    /// Parses the concatenation of `pieces` as a URL. Returns None if it has an entity that XML
    /// does not predefine.
    pub fn parse(document: &str, pieces: &[TextSpan]) -> Option<Self> {
        let mut occurrence = Self::default();
        // The length of the URL so far, excluding trailing whitespace.
        let mut len = 0;
        'pieces: for piece in pieces {
            let mut rest = piece.raw(document);
            occurrence.url.reserve(rest.len());
            while let Some(first) = rest.chars().next() {
                let (character, width) = match first {
                    '&' if !piece.is_cdata => parse_reference(rest)?,
                    _ => (first, first.len_utf8()),
                };
                if character == '#' {
                    // Whitespace before a fragment is part of the URL.
                    len = occurrence.url.len();
                    (occurrence.end, occurrence.is_cdata) =
                        (piece.span.end - rest.len(), piece.is_cdata);
                    break 'pieces;
                }
                rest = rest.get(width..)?;
                if len > 0 || !character.is_ascii_whitespace() {
                    occurrence.url.push(character);
                }
                if !character.is_ascii_whitespace() {
                    len = occurrence.url.len();
                    (occurrence.end, occurrence.is_cdata) =
                        (piece.span.end - rest.len(), piece.is_cdata);
                }
            }
        }
        occurrence.url.truncate(len);
        Some(occurrence)
    }

    /// Returns the separator that must precede another query parameter, escaped for the URL's XML
    /// context.
    pub fn separator(&self) -> Separator {
        match (self.url.contains('?'), self.is_cdata) {
            (false, _) => Separator::QuestionMark,
            (true, true) => Separator::Ampersand,
            (true, false) => Separator::EscapedAmpersand,
        }
    }
}

/// Parses the entity or character reference at the start of `text`, and returns its character and
/// its length in bytes. An `&` that starts no reference is taken literally, as it is by the players
/// that accept such a manifest.
fn parse_reference(text: &str) -> Option<(char, usize)> {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"#_-.:".contains(byte);
    let len = text.bytes().skip(1).take_while(|byte| is_in_name(byte) || !byte.is_ascii()).count();
    match text.get(..len + "&;".len()).filter(|reference| reference.ends_with(';')) {
        Some(reference) => Some((unescape(reference).ok()?.chars().next()?, reference.len())),
        None => Some(('&', 1)),
    }
}
