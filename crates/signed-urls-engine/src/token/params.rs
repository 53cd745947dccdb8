//! Finds an algorithm's parameters in a query. The query is searched once, and the result serves
//! both to verify the token and to remove it from the URL.

use super::template::arg;
use super::view::View;
use crate::wire::arena::Arena;
use crate::wire::bytes::{concat, offset};
use crate::wire::encoding::{form_decode, percent_decode};
use crate::wire::query::{Name, join, name_and_value, pairs, value_of, without};
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;

/// The number of values that [`Params`] stores in itself, which is enough for most algorithms. Any
/// further values are recorded in the request's arena.
const INLINE_VALUES: usize = 6;

/// The values that a query has for an algorithm's parameters. There may be any number of them.
pub struct Params<'a> {
    /// The names of the parameters. The first is the one that carries the signature. A query
    /// without it has no token, and any of the other parameters then belong to the application.
    pub names: &'a [Name],
    /// The query without the token.
    pub rest: &'a [u8],
    inline_values: [Option<&'a [u8]>; INLINE_VALUES],
    /// The values of the remaining names, if the query has any of those names.
    overflow: Option<Overflow<'a>>,
    has_repeated_name: bool,
}

/// The values of the names after the first [`INLINE_VALUES`]. An arena provides only bytes, so each
/// value is stored as a range of the query.
#[derive(Clone, Copy)]
struct Overflow<'a> {
    query: &'a [u8],
    /// One range for each name.
    ranges: &'a [StoredRange],
}

/// The start and the end of a value in the query, each as the bytes of a `usize`.
type StoredRange = [[u8; size_of::<usize>()]; 2];
/// The range of a parameter that is absent. It lies outside every query.
const ABSENT: StoredRange = [usize::MAX.to_ne_bytes(); 2];

impl<'a> Params<'a> {
    /// Searches `query` for the parameters with these names.
    #[inline(always)]
    pub fn find(request: &'a dyn Request, query: &'a [u8], names: &'a [Name]) -> Self {
        let mut params = Self::before_search(query, names);
        params.search(request);
        params
    }

    /// Returns the parameters with no values yet. [`Params::search`] then fills them in place, which
    /// saves copying them for each request.
    #[inline(always)]
    pub fn before_search(query: &'a [u8], names: &'a [Name]) -> Self {
        let inline_values = [None; INLINE_VALUES];
        Self { names, rest: query, inline_values, overflow: None, has_repeated_name: false }
    }

    /// Searches the query that [`Params::before_search`] was given.
    #[inline(always)]
    pub fn search(&mut self, request: &'a dyn Request) {
        let (query, names) = (self.rest, self.names);
        if names.is_empty() || query.is_empty() {
            return;
        }
        let mut has_other_pairs = false;
        for pair in pairs(query) {
            let mut slots = names.iter().zip(&mut self.inline_values);
            match slots.find_map(|(name, slot)| Some((value_of(pair, name)?, slot))) {
                Some((value, slot)) => self.has_repeated_name |= slot.replace(value).is_some(),
                None => has_other_pairs = true,
            }
        }
        if has_other_pairs
            && names.len() > INLINE_VALUES
            && let Some((overflow, has_repeated_name)) = Overflow::find(request, query, names)
        {
            self.overflow = Some(overflow);
            self.has_repeated_name |= has_repeated_name;
        }
        if self.has_token() {
            self.rest = if has_other_pairs { without(request, query, names) } else { b"" };
        }
    }

    /// Returns true if the query has the parameter that carries the signature.
    pub fn has_token(&self) -> bool {
        self.inline_values[0].is_some()
    }

    /// Returns true if the query has none of the names.
    pub fn is_empty(&self) -> bool {
        self.inline_values.iter().all(Option::is_none) && self.overflow.is_none()
    }

    /// Returns the value of each name, as the client sent it.
    pub fn values(&self) -> impl Iterator<Item = Option<&'a [u8]>> {
        (0..self.names.len()).map(|index| self.value_at(index))
    }

    /// Fails if any of the names occurs more than once in the query.
    pub fn require_once(&self) -> CheckResult {
        if self.has_repeated_name { Err(Reason::RepeatedTokenParam) } else { Ok(()) }
    }

    /// Returns the values of the first `N` names, as the client sent them. Fails if the query has no
    /// token, or repeats a name.
    pub fn sent<const N: usize>(&self) -> CheckResult<[Option<&'a [u8]>; N]> {
        if !self.has_token() {
            return Err(Reason::NoToken);
        }
        self.require_once()?;
        Ok(match self.inline_values.first_chunk() {
            Some(values) => *values,
            None => std::array::from_fn(|index| self.value_at(index)),
        })
    }

    /// Returns the values of [`Params::sent`], percent-decoded. An absent value becomes empty.
    #[inline(always)]
    pub fn decoded<const N: usize>(&self, request: &'a dyn Request) -> CheckResult<[&'a [u8]; N]> {
        Ok(self.sent()?.map(|value| percent_decode(request, value.unwrap_or_default())))
    }

    #[inline(always)]
    fn value_at(&self, index: usize) -> Option<&'a [u8]> {
        match self.inline_values.get(index) {
            Some(&value) => value,
            None => self.overflow?.value_at(index - INLINE_VALUES),
        }
    }
}

impl<'a> Overflow<'a> {
    /// Searches `query` for the names after the first [`INLINE_VALUES`]. Returns their values and
    /// whether one of them is repeated, or `None` if the query has none of them.
    #[inline(never)]
    fn find(request: &'a dyn Request, query: &'a [u8], names: &[Name]) -> Option<(Self, bool)> {
        let names = names.get(INLINE_VALUES..)?;
        let bytes = request.alloc_bytes(names.len() * size_of::<StoredRange>());
        let ranges: &mut [StoredRange] = bytes.as_chunks_mut().0.as_chunks_mut().0;
        ranges.fill(ABSENT);
        let (mut has_value, mut has_repeated_name) = (false, false);
        for pair in pairs(query) {
            let mut slots = names.iter().zip(&mut *ranges);
            let found = slots.find_map(|(name, range)| Some((value_of(pair, name)?, range)));
            let Some((value, range)) = found else { continue };
            has_value = true;
            has_repeated_name |= *range != ABSENT;
            let start = offset(query, value);
            *range = [start, start + value.len()].map(usize::to_ne_bytes);
        }
        has_value.then_some((Self { query, ranges }, has_repeated_name))
    }

    fn value_at(self, index: usize) -> Option<&'a [u8]> {
        let [start, end] = self.ranges.get(index)?.map(usize::from_ne_bytes);
        self.query.get(start..end)
    }
}

/// The query parameters that one verified token signs.
#[derive(Clone, Copy)]
pub enum SignedParams<'a> {
    None,
    /// Every parameter in this query.
    All(&'a [u8]),
    /// The parameters with these names, found as nginx's `$arg_NAME` finds them.
    Named(&'a [Name]),
}

impl<'a> SignedParams<'a> {
    /// Returns the signed parameters as a query, for [`signed_value`].
    pub fn query(self, view: &View<'a>) -> Option<&'a [u8]> {
        let names = match self {
            Self::None => return None,
            Self::All(query) => return Some(query),
            Self::Named(names) => names,
        };
        // The query is rebuilt because `$arg_NAME` ignores the case of a name and does not decode
        // it, while `signed_value` does the opposite.
        let pairs = names.iter().filter_map(|name| {
            let value = arg(view.url.query, name).ok()?;
            Some(concat(view.request, &[name.as_bytes(), b"=", value]))
        });
        Some(pairs.fold(b"", |query, pair| join(view.request, query, pair)))
    }
}

/// Returns the value of `name` in a query from [`SignedParams::query`], decoded as form data.
///
/// Names are compared decoded, and a repeated name is refused. Some formats sign decoded names, or
/// sort repeated ones, so a client could otherwise hide a parameter or choose between two values.
pub fn signed_value<'a>(
    request: &'a dyn Request,
    signed_query: &'a [u8],
    name: &str,
) -> CheckResult<Option<&'a [u8]>> {
    let params = pairs(signed_query).map(name_and_value);
    let mut named = params.filter(|(sent, _)| percent_decode(request, sent) == name.as_bytes());
    match (named.next(), named.next()) {
        (only, None) => Ok(only.map(|(_, value)| form_decode(request, value))),
        _ => Err(Reason::RepeatedSignedParam),
    }
}
