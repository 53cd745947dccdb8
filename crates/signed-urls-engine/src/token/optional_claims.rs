//! The claims that few links have.
//!
//! Claims and verdicts are copied on every request. So these values share one slice of the request's
//! arena, which is empty for most links, and do not each have a field.

use crate::wire::arena::Arena;
use crate::wire::bytes::concat;

/// A list of entries, each with its kind in one byte, its value's length, and the value.
#[derive(Clone, Copy, Default)]
pub struct OptionalClaims<'a>(&'a [u8]);

#[derive(Clone, Copy)]
enum Kind {
    Methods,
    Exposed,
    MaxBodySize,
    SessionEnd,
    Renewal,
}

/// Each `with_` method returns the list unchanged if its value is `None`.
impl<'a> OptionalClaims<'a> {
    /// Returns the only methods that the link allows, separated by commas.
    pub fn methods(self) -> Option<&'a [u8]> {
        self.get(Kind::Methods)
    }

    /// Returns the claims that `exposeClaims` names, in the form that
    /// [`exposed_claims`](super::exposed_claims) describes.
    pub fn exposed(self) -> Option<&'a [u8]> {
        self.get(Kind::Exposed)
    }

    /// Returns the most bytes that the request's body may have.
    pub fn max_body_size(self) -> Option<u64> {
        self.get_number(Kind::MaxBodySize)
    }

    /// Returns the Unix time at which the link asks for its session to end.
    pub fn session_end(self) -> Option<u64> {
        self.get_number(Kind::SessionEnd)
    }

    /// Returns true if the token asks the server to replace it before it expires.
    #[cfg(feature = "tools")]
    pub fn asks_for_renewal(self) -> bool {
        self.get(Kind::Renewal).is_some()
    }

    pub fn with_renewal(self, arena: &'a (impl Arena + ?Sized), is_asked_for: bool) -> Self {
        if is_asked_for { self.with(arena, Kind::Renewal, b"") } else { self }
    }

    #[inline]
    pub fn with_methods(self, arena: &'a (impl Arena + ?Sized), methods: Option<&[u8]>) -> Self {
        methods.map_or(self, |methods| self.with(arena, Kind::Methods, methods))
    }

    #[inline]
    pub fn with_exposed(self, arena: &'a (impl Arena + ?Sized), exposed: Option<&[u8]>) -> Self {
        exposed.map_or(self, |exposed| self.with(arena, Kind::Exposed, exposed))
    }

    pub fn with_max_body_size(self, arena: &'a (impl Arena + ?Sized), size: Option<u64>) -> Self {
        size.map_or(self, |size| self.with(arena, Kind::MaxBodySize, &size.to_ne_bytes()))
    }

    pub fn with_session_end(self, arena: &'a (impl Arena + ?Sized), end: Option<u64>) -> Self {
        end.map_or(self, |end| self.with(arena, Kind::SessionEnd, &end.to_ne_bytes()))
    }

    #[inline(never)]
    fn with(self, arena: &'a (impl Arena + ?Sized), kind: Kind, value: &[u8]) -> Self {
        Self(concat(arena, &[&[kind as u8], &value.len().to_ne_bytes(), value, self.0]))
    }

    #[inline]
    fn get(self, kind: Kind) -> Option<&'a [u8]> {
        let mut entries = self.0;
        loop {
            let (&found, rest) = entries.split_first()?;
            let (&len, rest) = rest.split_first_chunk()?;
            let (value, rest) = rest.split_at_checked(usize::from_ne_bytes(len))?;
            if found == kind as u8 {
                return Some(value);
            }
            entries = rest;
        }
    }

    #[inline]
    fn get_number(self, kind: Kind) -> Option<u64> {
        Some(u64::from_ne_bytes(*self.get(kind)?.first_chunk()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::arena::HeapArena;

    #[test]
    fn each_claim_is_found_among_the_others() {
        let arena = HeapArena::default();
        let claims = OptionalClaims::default()
            .with_methods(&arena, Some(b"GET"))
            .with_max_body_size(&arena, Some(0))
            .with_session_end(&arena, None)
            .with_exposed(&arena, Some(b"a=1"));
        assert_eq!(claims.methods(), Some(&b"GET"[..]));
        assert_eq!(claims.max_body_size(), Some(0));
        assert_eq!(claims.session_end(), None);
        assert_eq!(claims.exposed(), Some(&b"a=1"[..]));
    }
}
