//! The status of a verdict, which `$signed_urls_status` reports.

use std::fmt;

/// Whether a request passes and, if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The request has a valid token.
    Valid,
    /// No protection applies to the request.
    Open,
    /// The rule's algorithm is `deny`.
    Denied,
    /// The request has no token.
    Missing,
    /// The token or the path is malformed.
    Malformed,
    /// The signature is not valid under any of the keys.
    BadSignature,
    /// The token names a key that is not in the policy.
    UnknownKey,
    /// The token has expired, and is otherwise valid.
    Expired,
    /// The token's start time is in the future, and the token is otherwise valid.
    NotYetValid,
    /// The signature is valid, but the token does not cover the requested URL.
    OutOfScope,
    /// The signature is valid, but the token is bound to another address or country.
    WrongClient,
    /// The request's method is not allowed.
    WrongMethod,
    /// The signature is valid, but the link's lifetime is longer than `maxTtl` allows.
    TooLong,
    /// The link or its viewer is in the policy's revocation list.
    Revoked,
    /// The link is already in use from as many other addresses as `maxClients` allows.
    TooManyClients,
    /// The viewer is playing as many newer streams as `maxStreams` allows.
    TooManyStreams,
    /// The link has been used as often as `maxUses` allows.
    UsedUp,
    /// The link is valid, but the server cannot count the request, and so responds with 503.
    Unavailable,
}

/// Every status, in the order of its discriminant.
pub const ALL_STATUSES: [Status; 18] = {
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
        TooManyStreams,
        UsedUp,
        Unavailable,
    ]
};

impl Status {
    /// Returns the name that `$signed_urls_status` shows.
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
            Self::TooManyStreams => "too_many_streams",
            Self::UsedUp => "used_up",
            Self::Unavailable => "unavailable",
        }
    }

    /// Returns true for `Valid` and `Open`, the statuses with which a request is admitted.
    pub const fn passes(self) -> bool {
        matches!(self, Self::Valid | Self::Open)
    }

    /// Returns true for a refusal after which no `fallback` is tried.
    pub(crate) fn is_final(self) -> bool {
        use Status::*;
        matches!(self, Revoked | TooManyClients | TooManyStreams | UsedUp | Unavailable)
    }

    /// Returns true for `Expired` and `NotYetValid`, which are reported only after every other
    /// check has passed.
    pub(crate) fn is_time_error(self) -> bool {
        matches!(self, Self::Expired | Self::NotYetValid)
    }

    /// Returns true for the statuses that are reported only after the signature has been verified.
    pub(crate) fn has_verified_signature(self) -> bool {
        use Status::*;
        !matches!(self, Open | Denied | Missing | Malformed | BadSignature | UnknownKey)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
