//! The name of a tenant.

use std::fmt;

use smallvec::SmallVec;

use super::bytes::ByteSet;

/// The text between a tenant's name and a key's name, in the name of a key file.
pub const KEY_SEPARATOR: &[u8] = b"__";

/// The longest host name.
const MAX_LEN: usize = 253;

static NAME_BYTES: ByteSet = ByteSet::alphanumeric_and(b"-._");

/// A valid tenant's name. It is one ordinary path segment, and needs no escaping in a header, a
/// log, a revocation list or JSON. Letter case matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantName<'a>(&'a [u8]);

impl<'a> TenantName<'a> {
    /// Checks a name. An error is a message for the user, and does not quote the name.
    pub fn parse(name: &'a [u8]) -> Result<Self, &'static str> {
        if name.is_empty() || name.len() > MAX_LEN {
            Err("a tenant's name has from 1 to 253 characters")
        } else if !NAME_BYTES.contains_all(name) {
            Err("a tenant's name may contain only letters, digits and - . _")
        } else if matches!(name, [b'.', ..] | [.., b'.']) {
            Err("a tenant's name cannot start or end with a dot")
        } else if name.ends_with(b"_") || name.windows(2).any(|pair| pair == KEY_SEPARATOR) {
            // The name of a key file could otherwise be split in more than one way.
            Err("a tenant's name cannot contain __ or end with _")
        } else {
            Ok(Self(name))
        }
    }

    /// Returns the name's bytes, which are ASCII.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// Returns the name as text.
    pub fn as_str(self) -> &'a str {
        str::from_utf8(self.0).unwrap_or_default()
    }
}

/// A tenant's name that owns its bytes. A name of the usual length is stored inline.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TenantNameBuf(SmallVec<[u8; 32]>);

impl TenantNameBuf {
    /// Borrows the name.
    pub fn as_name(&self) -> TenantName<'_> {
        TenantName(&self.0)
    }
}

impl From<TenantName<'_>> for TenantNameBuf {
    fn from(name: TenantName) -> Self {
        Self(name.0.into())
    }
}

impl fmt::Display for TenantName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_names_and_account_ids_are_valid() {
        for name in ["a", "cdn.example.com", "acct_1Ab", "_x-", "192.0.2.1", &"a".repeat(253)] {
            assert_eq!(TenantName::parse(name.as_bytes()).map(TenantName::as_str), Ok(name));
        }
    }

    #[test]
    fn a_name_that_is_unsafe_in_a_path_or_ambiguous_is_refused() {
        let long = "a".repeat(254);
        for name in [
            "", ".", "..", ".a", "a.", "a/b", "a\\b", "a__b", "a_", "a:80", "a b", "a\0", "é",
            &long,
        ] {
            assert!(TenantName::parse(name.as_bytes()).is_err(), "{name:?}");
        }
    }
}
