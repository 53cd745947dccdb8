//! Reads CBOR (RFC 8949) in place with minicbor's decoder, within limits on depth and size.

use arrayvec::ArrayVec;
use minicbor::Decoder;
use minicbor::data::Type;

use crate::algorithms::prelude::*;

/// The maximum nesting of arrays, maps and tags within an item.
const MAX_DEPTH: usize = 16;
/// The maximum number of entries in a map that is read. Finding duplicate keys takes quadratic time.
const MAX_ENTRIES: usize = 64;

const INVALID: Reason =
    malformed!("the token's CBOR is invalid, nested too deeply, or followed by other bytes");

/// The bytes of one data item. A method fails unless they are of its type.
#[derive(Clone, Copy)]
pub struct Item<'a>(pub &'a [u8]);

/// A map's key. All encodings of one key are equal.
#[derive(Clone, Copy, PartialEq)]
pub enum Label<'a> {
    Int(i64),
    Text(&'a str),
}

impl<'a> Item<'a> {
    pub fn int(self) -> Option<i64> {
        self.decoder().i64().ok()
    }

    /// Returns an integer or a finite float.
    pub fn number(self) -> Option<f64> {
        match self.datatype()? {
            Type::F32 | Type::F64 => self.decoder().f64().ok().filter(|number| number.is_finite()),
            _ => self.int().map(|number| number as f64),
        }
    }

    pub fn text(self) -> Option<&'a str> {
        self.decoder().str().ok()
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        self.decoder().bytes().ok()
    }

    /// Returns the content of a byte string or a text string.
    pub fn bytes_or_text(self) -> Option<&'a [u8]> {
        match self.datatype()? {
            Type::String => self.text().map(str::as_bytes),
            _ => self.bytes(),
        }
    }

    pub fn is_null(self) -> bool {
        self.datatype() == Some(Type::Null)
    }

    /// Returns the item's outermost tag and its content, or `None` and the item if it has no tag.
    pub fn split_tag(self) -> (Option<u64>, Self) {
        let mut decoder = self.decoder();
        match (self.datatype() == Some(Type::Tag)).then(|| decoder.tag()) {
            Some(Ok(tag)) => {
                (Some(tag.as_u64()), Self(self.0.get(decoder.position()..).unwrap_or_default()))
            }
            _ => (None, self),
        }
    }

    /// Returns the items of an array of at most `N`.
    pub fn array<const N: usize>(self, wrong_type: Reason) -> CheckResult<ArrayVec<Self, N>> {
        let mut items = ArrayVec::new();
        self.for_each_item(wrong_type, |item| items.try_push(item).map_err(|_| wrong_type))?;
        Ok(items)
    }

    /// Calls `visit` with each item of an array.
    pub fn for_each_item(
        self,
        wrong_type: Reason,
        mut visit: impl FnMut(Self) -> CheckResult,
    ) -> CheckResult {
        let mut decoder = self.decoder();
        let mut remaining = decoder.array().map_err(|_| wrong_type)?;
        while has_next(&mut decoder, &mut remaining) {
            visit(read_item(&mut decoder)?)?;
        }
        self.require_end(&decoder)
    }

    /// Calls `visit` with a text, or with each text of an array.
    pub fn for_each_text(
        self,
        wrong_type: Reason,
        mut visit: impl FnMut(&'a str) -> CheckResult,
    ) -> CheckResult {
        let mut visit = |item: Self| visit(item.text().ok_or(wrong_type)?);
        match self.datatype() {
            Some(Type::String) => visit(self),
            _ => self.for_each_item(wrong_type, visit),
        }
    }

    /// Calls `visit` with each entry of a map, and returns their number. A duplicate key is an error,
    /// because parsers differ on which one counts.
    pub fn for_each_entry(
        self,
        wrong_type: Reason,
        mut visit: impl FnMut(Label<'a>, Self) -> CheckResult,
    ) -> CheckResult<usize> {
        let (mut decoder, mut seen) = (self.decoder(), ArrayVec::<_, MAX_ENTRIES>::new());
        let mut remaining = decoder.map().map_err(|_| wrong_type)?;
        while has_next(&mut decoder, &mut remaining) {
            let label = match decoder.datatype() {
                Ok(Type::String) => decoder.str().map(Label::Text),
                _ => decoder.i64().map(Label::Int),
            };
            let label = label.map_err(|_| INVALID)?;
            if seen.contains(&label) {
                return Err(malformed!("a map in the token has a key twice"));
            }
            seen.try_push(label)
                .map_err(|_| malformed!("a map in the token has more than 64 entries"))?;
            visit(label, read_item(&mut decoder)?)?;
        }
        self.require_end(&decoder).map(|()| seen.len())
    }

    fn decoder(self) -> Decoder<'a> {
        Decoder::new(self.0)
    }

    fn datatype(self) -> Option<Type> {
        self.decoder().datatype().ok()
    }

    fn require_end(self, decoder: &Decoder) -> CheckResult {
        if decoder.position() == self.0.len() { Ok(()) } else { Err(INVALID) }
    }
}

/// Returns true if an array or a map has another element. `remaining` is `None` for one of indefinite
/// length, whose final break is consumed.
fn has_next(decoder: &mut Decoder, remaining: &mut Option<u64>) -> bool {
    match remaining {
        Some(0) => false,
        Some(count) => {
            *count -= 1;
            true
        }
        None if matches!(decoder.datatype(), Ok(Type::Break)) => {
            decoder.set_position(decoder.position() + 1);
            false
        }
        None => true,
    }
}

fn read_item<'a>(decoder: &mut Decoder<'a>) -> CheckResult<Item<'a>> {
    let start = decoder.position();
    skip(decoder, MAX_DEPTH)
        .and_then(|()| decoder.input().get(start..decoder.position()))
        .map(Item)
        .ok_or(INVALID)
}

/// Skips one well-formed item. minicbor's own `skip` has no limit on depth, and needs the heap for
/// nested items of indefinite length.
fn skip(decoder: &mut Decoder, depth: usize) -> Option<()> {
    let (mut remaining, items_per_element) = match decoder.datatype().ok()? {
        Type::Array | Type::ArrayIndef => (decoder.array().ok()?, 1),
        Type::Map | Type::MapIndef => (decoder.map().ok()?, 2),
        Type::Tag => (decoder.tag().ok().map(|_| Some(1))?, 1),
        Type::Bytes => return decoder.bytes().ok().map(drop),
        Type::Break | Type::Unknown(_) => return None,
        _ => return decoder.skip().ok(),
    };
    let depth = depth.checked_sub(1)?;
    while has_next(decoder, &mut remaining) {
        (0..items_per_element).try_for_each(|_| skip(decoder, depth))?;
    }
    Some(())
}
