//! Reads XML as a list of elements that know where their texts stand. No entity is expanded but
//! the five that XML itself has, and character references.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use crate::wire::bytes::offset;

/// What a reader is told, in the document's order.
pub enum Item<'i> {
    Start(&'i Element<'i>),
    /// The element that was started last is over. It spanned these bytes, and had this text.
    End(Range<usize>, &'i [Piece]),
}

pub struct Element<'i> {
    tag: BytesStart<'i>,
    document: &'i str,
}

/// A run of text in the document.
#[derive(Clone)]
pub struct Piece {
    span: Range<usize>,
    is_cdata: bool,
}

/// A URL in an attribute or an element's text.
#[derive(Clone, Default)]
pub struct Site {
    /// Unescaped, without white space around it and without its fragment.
    pub url: String,
    /// Where that ends in the document.
    pub end: usize,
    pub is_cdata: bool,
}

/// `bytes` as text of the same length. What is not UTF-8, such as a title in Latin-1, becomes a
/// control character, which no URL with a grant may hold.
pub fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map(Cow::from).unwrap_or_else(|_| {
        let mend = |chunk: std::str::Utf8Chunk| {
            chunk.valid().to_owned() + &"\x1A".repeat(chunk.invalid().len())
        };
        bytes.utf8_chunks().map(mend).collect()
    })
}

/// Tells `visit` of each item. None if it gives up, or if `document` is not well formed.
pub fn read(document: &str, mut visit: impl FnMut(Item) -> Option<()>) -> Option<()> {
    let mut reader = Reader::from_str(document);
    reader.config_mut().allow_dangling_amp = true;
    let (mut starts, mut text) = (Vec::new(), Vec::new());
    loop {
        let start = reader.buffer_position() as usize;
        let event = reader.read_event().ok()?;
        let end = reader.buffer_position() as usize;
        match event {
            Event::Start(tag) => {
                visit(Item::Start(&Element { tag, document }))?;
                starts.push(start);
                text.clear();
            }
            Event::Empty(tag) => {
                visit(Item::Start(&Element { tag, document }))?;
                visit(Item::End(start..end, &[]))?;
            }
            Event::End(_) => {
                visit(Item::End(starts.pop()?..end, &text))?;
                text.clear();
            }
            Event::Text(_) | Event::GeneralRef(_) => {
                text.push(Piece { span: start..end, is_cdata: false })
            }
            Event::CData(_) => text
                .push(Piece { span: start + "<![CDATA[".len()..end - "]]>".len(), is_cdata: true }),
            Event::Eof => return starts.is_empty().then_some(()),
            _ => {}
        }
    }
}

impl Element<'_> {
    /// Without any prefix.
    pub fn name(&self) -> &str {
        self.tag.local_name().into_inner()
    }

    /// The name of each attribute, with its prefix, and its value.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, Piece)> {
        let mut attributes = self.tag.attributes();
        // The check for repeats takes the square of their number.
        attributes.with_checks(false);
        attributes.map_while(Result::ok).map(|attribute| {
            let start = offset(self.document.as_bytes(), attribute.value.as_bytes());
            let span = start..start.saturating_add(attribute.value.len());
            (attribute.key.into_inner(), Piece { span, is_cdata: false })
        })
    }

    pub fn attribute(&self, name: &str) -> Option<Piece> {
        Some(self.attributes().find(|(found, _)| *found == name)?.1)
    }
}

impl Piece {
    pub fn as_written<'d>(&self, document: &'d str) -> &'d str {
        document.get(self.span.clone()).unwrap_or_default()
    }

    pub fn unescaped(&self, document: &str) -> Option<String> {
        unescape(self.as_written(document)).ok().map(Into::into)
    }

    /// The runs that white space sets apart.
    pub fn words(&self, document: &str) -> impl Iterator<Item = Self> {
        self.as_written(document).split_ascii_whitespace().map(|word| {
            let start = offset(document.as_bytes(), word.as_bytes());
            Self { span: start..start + word.len(), is_cdata: self.is_cdata }
        })
    }
}

impl Site {
    /// The URL that `pieces` make. None if it has an entity that XML does not define.
    pub fn of(document: &str, pieces: &[Piece]) -> Option<Self> {
        let mut site = Self::default();
        'pieces: for piece in pieces {
            let mut rest = piece.as_written(document);
            while let Some(first) = rest.chars().next() {
                let (character, width) = match first {
                    '&' if !piece.is_cdata => entity(rest)?,
                    _ => (first, first.len_utf8()),
                };
                rest = rest.get(width..)?;
                if character == '#' {
                    break 'pieces;
                }
                site.url.push(character);
                if !character.is_ascii_whitespace() {
                    (site.end, site.is_cdata) = (piece.span.end - rest.len(), piece.is_cdata);
                }
            }
        }
        Some(Self { url: site.url.trim_ascii().into(), ..site })
    }
}

/// The character that `text` starts with a reference to, and the reference's length.
fn entity(text: &str) -> Option<(char, usize)> {
    let len = text.bytes().take(16).position(|byte| byte == b';')? + 1;
    Some((unescape(text.get(..len)?).ok()?.chars().next()?, len))
}
