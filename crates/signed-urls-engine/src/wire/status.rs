//! Statuses, and the causes of refusals.

use std::fmt;

/// Whether a request passes and, if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// A token verified.
    Valid,
    /// No protection applies.
    Open,
    /// The rule is `deny`.
    Denied,
    /// The request has no token.
    Missing,
    /// The token, or the path, is not well formed.
    Malformed,
    /// No key makes this signature.
    BadSignature,
    /// The token names a key that the policy lacks.
    UnknownKey,
    /// The token's time is over, and nothing else is wrong with it.
    Expired,
    /// The token's time has not begun, and nothing else is wrong with it.
    NotYetValid,
    /// The signature is right, for other content.
    OutOfScope,
    /// The signature is right, for another address or country.
    WrongClient,
    /// The method is not allowed.
    WrongMethod,
    /// The signature is right, and the link lasts longer than `maxTtl` allows.
    TooLong,
    /// The link or its viewer is in the policy's `revocations`.
    Revoked,
    /// The link is in use at as many other addresses as `maxClients` allows.
    TooManyClients,
}

/// Every status, in the order of its discriminant.
pub const ALL_STATUSES: [Status; 15] = {
    use Status::*;
    [
        Valid,
        Open,
        Denied,
        Missing,
        Malformed,
        BadSignature,
        UnknownKey,
        Expired,
        NotYetValid,
        OutOfScope,
        WrongClient,
        WrongMethod,
        TooLong,
        Revoked,
        TooManyClients,
    ]
};

impl Status {
    /// The name that `$signed_urls_status` shows.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Valid => "valid",
            Self::Open => "open",
            Self::Denied => "denied",
            Self::Missing => "missing",
            Self::Malformed => "malformed",
            Self::BadSignature => "bad_signature",
            Self::UnknownKey => "unknown_key",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::OutOfScope => "out_of_scope",
            Self::WrongClient => "wrong_client",
            Self::WrongMethod => "wrong_method",
            Self::TooLong => "too_long",
            Self::Revoked => "revoked",
            Self::TooManyClients => "too_many_clients",
        }
    }

    /// True for `Valid` and `Open`.
    pub const fn passes(self) -> bool {
        matches!(self, Self::Valid | Self::Open)
    }

    /// True for a refusal after which no `fallback` is tried.
    pub(crate) fn is_final(self) -> bool {
        matches!(self, Self::Revoked | Self::TooManyClients)
    }

    /// True for the refusals that come after every other check has passed.
    pub(crate) fn is_about_time(self) -> bool {
        matches!(self, Self::Expired | Self::NotYetValid)
    }

    /// True for what is only said once the signature holds.
    pub(crate) fn is_signed(self) -> bool {
        use Status::*;
        !matches!(self, Open | Denied | Missing | Malformed | BadSignature | UnknownKey)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
