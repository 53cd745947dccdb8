//! How an algorithm describes the tokens that it puts in a URL's path.

use super::view::PathToken;
use crate::wire::query::{Name, value_of};

/// A token that is written as `;NAME=VALUE` at the end of any segment, or before another `;`.
#[derive(Clone)]
pub struct PathParam {
    pub name: Name,
    /// True if `NAME=VALUE` may also be a whole segment.
    pub may_be_segment: bool,
}

impl PathParam {
    /// Returns the value of `token`, as the client sent it, if `token` is this parameter.
    pub fn value_in<'a>(&self, token: PathToken<'a>) -> Option<&'a [u8]> {
        let pair = token.text.strip_prefix(b";").or(self.may_be_segment.then_some(token.text))?;
        value_of(pair, &self.name)
    }
}

/// The size and position of a token in the path. The router uses it to find candidates quickly.
#[derive(Clone, Copy)]
pub struct PathShape {
    /// The number of path segments: 1, 2 or [`PathShape::UP_TO_HASH`].
    pub segments: usize,
    /// The length of the shortest possible token, in bytes.
    pub min_len: usize,
    /// True if the token may come after the rule's `path`, which it then does not sign. Otherwise it
    /// is at the start of the path.
    pub after_rule_path: bool,
    pub matcher: SegmentMatcher,
}

impl PathShape {
    /// The token is any number of segments, up to and including the first that is 64 hex digits.
    /// Such a token comes after the rule's `path`, and nowhere else.
    pub const UP_TO_HASH: usize = usize::MAX;
}

/// Recognises the segment that contains a path token's signature, in any of the algorithm's forms
/// and anywhere in a URL. It is used only to keep tokens out of logs.
pub type SegmentMatcher = fn(&PathSegment) -> Option<Extent>;

/// A segment of a path, with its neighbours.
pub struct PathSegment<'a> {
    /// The segment, percent-decoded. The other fields are as the client sent them.
    pub text: &'a [u8],
    /// The whole path before the segment.
    pub before: &'a [u8],
    pub previous: &'a [u8],
    pub next: Option<&'a [u8]>,
}

/// Which neighbour of the signature's segment also belongs to the token.
pub enum Extent {
    Alone,
    WithPrevious,
    WithNext,
}
