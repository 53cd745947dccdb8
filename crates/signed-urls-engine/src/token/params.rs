//! An algorithm's parameters in a query. They are found once, for its check and for the clean URL.

use super::template::arg;
use super::view::View;
use crate::wire::bytes::concat;
use crate::wire::encoding::{form_decode, percent_decode};
use crate::wire::query::{Name, join, name_and_value, pairs, value_of, without};
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;

/// How many of the names have their values kept.
const MAX_NAMES: usize = 6;

pub struct Params<'a> {
    /// The first holds the signature: without it there is no token, and the others are the
    /// application's.
    pub names: &'a [Name],
    /// The query without the token.
    pub rest: &'a [u8],
    values: [Option<&'a [u8]>; MAX_NAMES],
    repeated: bool,
}

impl<'a> Params<'a> {
    #[inline(always)]
    pub fn find(request: &'a dyn Request, query: &'a [u8], names: &'a [Name]) -> Self {
        let mut found = Self { names, rest: query, values: [None; MAX_NAMES], repeated: false };
        if names.is_empty() || query.is_empty() {
            return found;
        }
        let mut has_others = false;
        for pair in pairs(query) {
            let mut slots = names.iter().zip(&mut found.values);
            match slots.find_map(|(name, slot)| Some((value_of(pair, name)?, slot))) {
                Some((value, slot)) => found.repeated |= slot.replace(value).is_some(),
                None => has_others = true,
            }
        }
        if found.has_token() {
            found.rest = if has_others { without(request, query, names) } else { b"" };
        }
        found
    }

    pub fn has_token(&self) -> bool {
        self.values[0].is_some()
    }

    /// True when the query has none of the names.
    pub fn is_empty(&self) -> bool {
        self.values.iter().all(Option::is_none)
    }

    /// The value of each name, as sent.
    pub fn values(&self) -> impl Iterator<Item = Option<&'a [u8]>> {
        self.values.iter().copied()
    }

    pub fn require_once(&self) -> CheckResult {
        if self.repeated { Err(Reason::RepeatedTokenParam) } else { Ok(()) }
    }

    /// The values of the first `N` names, as sent.
    pub fn sent<const N: usize>(&self) -> CheckResult<[Option<&'a [u8]>; N]> {
        const { assert!(N <= MAX_NAMES) };
        let values =
            self.values.first_chunk().filter(|_| self.has_token()).ok_or(Reason::NoToken)?;
        self.require_once().map(|()| *values)
    }

    /// Like [`Params::sent`], percent-decoded, and empty where absent.
    #[inline(always)]
    pub fn decoded<const N: usize>(&self, request: &'a dyn Request) -> CheckResult<[&'a [u8]; N]> {
        Ok(self.sent()?.map(|value| percent_decode(request, value.unwrap_or_default())))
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
