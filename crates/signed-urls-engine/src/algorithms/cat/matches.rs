//! The matches that `catu` applies to a part of the URL, and `cath` to a header.

use std::rc::Rc;

use memchr::memmem;
use sha2::{Digest, Sha256, Sha512_256};

use super::cbor::{Item, Label};
use crate::algorithms::prelude::*;
use crate::algorithms::url_match::{Anchoring, Regex};

pub const EXACT: i64 = 0;
pub const PREFIX: i64 = 1;
const SUFFIX: i64 = 2;
const CONTAINS: i64 = 3;
const REGEX: i64 = 4;
const SHA_256: i64 = -1;
const SHA_512_256: i64 = -2;

/// The maximum length of a regular expression's array, which has the pattern and the expected groups.
const MAX_REGEX_ITEMS: usize = 17;

const INVALID: Reason =
    malformed!("a match in the token's catu or cath is empty, unknown or of the wrong type");

pub enum Match<'m> {
    Literal(Position, &'m [u8]),
    Sha256([u8; 32]),
    Sha512_256([u8; 32]),
    /// An expression, and the texts that its groups must have. `None` accepts any.
    Regex(Rc<Regex>, &'m [Option<&'m [u8]>]),
}

/// Where a literal must be in the text.
#[derive(Clone, Copy)]
pub enum Position {
    Whole,
    Start,
    End,
    Anywhere,
}

impl Match<'_> {
    /// Calls `visit` with each match in a map, which must not be empty.
    pub fn for_each(
        view: &View,
        map: Item,
        mut visit: impl FnMut(Match) -> CheckResult,
    ) -> CheckResult {
        let count = map.for_each_entry(INVALID, |label, value| {
            let literal = |position| Some(Match::Literal(position, value.text()?.as_bytes()));
            let parsed = match label {
                Label::Int(EXACT) => literal(Position::Whole),
                Label::Int(PREFIX) => literal(Position::Start),
                Label::Int(SUFFIX) => literal(Position::End),
                Label::Int(CONTAINS) => literal(Position::Anywhere),
                Label::Int(SHA_256) => parse_digest(value).map(Match::Sha256),
                Label::Int(SHA_512_256) => parse_digest(value).map(Match::Sha512_256),
                Label::Int(REGEX) => return visit_regex(view, value, &mut visit),
                _ => None,
            };
            visit(parsed.ok_or(INVALID)?)
        })?;
        if count > 0 { Ok(()) } else { Err(INVALID) }
    }

    pub fn accepts(&self, view: &View, text: &[u8]) -> CheckResult<bool> {
        let charge = || view.budget.spend(text.len());
        match self {
            Self::Literal(Position::Whole, literal) => Ok(text == *literal),
            Self::Literal(Position::Start, literal) => Ok(text.starts_with(literal)),
            Self::Literal(Position::End, literal) => Ok(text.ends_with(literal)),
            Self::Literal(Position::Anywhere, literal) => {
                charge().map(|()| memmem::find(text, literal).is_some())
            }
            Self::Sha256(digest) => charge().map(|()| Sha256::digest(text).0 == *digest),
            Self::Sha512_256(digest) => charge().map(|()| Sha512_256::digest(text).0 == *digest),
            Self::Regex(regex, []) => regex.is_match(view, text),
            Self::Regex(regex, groups) => regex.has_groups(view, text, groups),
        }
    }

    /// Returns true if the match accepts only one text.
    pub fn is_exact(&self) -> bool {
        match self {
            Self::Literal(position, _) => matches!(position, Position::Whole),
            Self::Sha256(_) | Self::Sha512_256(_) => true,
            Self::Regex(regex, _) => regex.is_literal(),
        }
    }

    /// Returns true if the match is certain to accept every longer text that starts with `prefix`.
    pub fn accepts_all_under(&self, view: &View, prefix: &[u8]) -> CheckResult<bool> {
        match self {
            Self::Literal(Position::Start | Position::Anywhere, _) => self.accepts(view, prefix),
            Self::Regex(regex, []) => regex.matches_all_under(view, prefix),
            _ => Ok(false),
        }
    }
}

fn visit_regex(view: &View, array: Item, visit: impl FnOnce(Match) -> CheckResult) -> CheckResult {
    let items = array.array::<MAX_REGEX_ITEMS>(INVALID)?;
    let mut texts = [None; MAX_REGEX_ITEMS];
    for (text, item) in texts.iter_mut().zip(&items).filter(|(_, item)| !item.is_null()) {
        *text = Some(item.text().ok_or(INVALID)?.as_bytes());
    }
    // Any groups after the last one that has a text need not be captured.
    let len = texts.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
    let Some([Some(pattern), groups @ ..]) = texts.get(..len) else { return Err(INVALID) };
    visit(Match::Regex(Regex::get(view, pattern, Anchoring::Anywhere)?, groups))
}

/// Parses a digest. npm's `@eyevinn/cat` writes it as text, in hex.
fn parse_digest(value: Item) -> Option<[u8; 32]> {
    match value.bytes_or_text()? {
        hex if hex.len() == 64 => const_hex::decode_to_array(hex).ok(),
        bytes => bytes.try_into().ok(),
    }
}
