//! The reasons for which a request is refused.

use std::fmt;

use super::status::Status;

/// The result of a check whose failure has only a reason, and no details of a verified link.
pub type CheckResult<T = ()> = Result<T, Reason>;

/// Defines [`Reason`] from a table of each variant's status and wording.
macro_rules! reasons {
    ($($name:ident => $status:ident, $text:literal;)+) => {
        /// Why a request is refused. Its wording is fixed text, so it is safe to log. Code must branch on
        /// the variant, because the wording may change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $(#[doc = concat!("Refused because ", $text, ".")] $name,)+
            /// A reason that only one format can have. It is defined in that algorithm's own file.
            Format(&'static FormatReason),
        }

        impl Reason {
            /// Returns the status of a refusal for this reason.
            pub const fn status(self) -> Status {
                match self {
                    $(Self::$name => Status::$status,)+
                    Self::Format(reason) => reason.status,
                }
            }

            /// Returns the reason's wording, as the error log and `signed-urls verify` show it.
            pub const fn text(self) -> &'static str {
                match self {
                    $(Self::$name => $text,)+
                    Self::Format(reason) => reason.text,
                }
            }
        }

        #[cfg(test)]
        const SHARED_REASONS: &[Reason] = &[$(Reason::$name),+];
    };
}

reasons! {
    // The URL.
    FragmentInUrl => Malformed, "the URL has a raw #";
    DotSegment => Malformed, "the path has a . or .. segment";
    InvalidPath => Malformed, "the path has no leading /, a broken % escape or a NUL";
    InvalidBaseUrl => Malformed, "the public URL is not scheme://host; see signed_urls_base_url";

    // The policy and the tenant.
    PolicySuspended => Denied, "this worker has not been able to load the policy's current files";
    NoTenant => Denied, "the request does not name a valid tenant";
    UnknownTenant => Denied, "the tenant has no key";
    TenantChanged => Denied, "$signed_urls_tenant had another value before the access phase";
    TenantKeysFaulty => Denied, "the tenant's key files are all faulty or unreadable; nginx -t says why";
    TenantHasNoKeyForRule => Denied, "the tenant has no key that this rule can use";

    // Finding and reading a token.
    DeniedByRule => Denied, "the rule denies every request";
    NoToken => Missing, "the request has no token";
    RepeatedTokenParam => Malformed, "a token parameter is given twice";
    RepeatedSignedParam => Malformed, "a signed parameter is given twice";
    SignatureNotBase64 => Malformed, "the signature is not base64 of the right length";
    SignatureNotHex => Malformed, "the signature is not hex of the right length";
    InvalidAddress => Malformed, "the token's address is not one";
    NoTime => Malformed, "the token has no time";
    TimeNotSeconds => Malformed, "the time is not Unix seconds in ten digits";
    TimeInMilliseconds => Malformed, "the time has 13 digits: milliseconds, not seconds";
    TimeNotMilliseconds => Malformed, "the time is not Unix milliseconds in 13 digits";
    TimeNotHex => Malformed, "the time is not Unix seconds in eight hex digits";
    TimeNotIso8601 => Malformed, "the time is not ISO 8601 with a zone, as in 2030-01-01T00:00:00Z";
    UnreadableVariable => Malformed, "a variable of the policy cannot be read, or leads back to the verdict";
    ControlCharacterInParam => Malformed, "a decoded parameter contains a control character";
    ControlByteInResponseParam => Malformed, "a response- parameter holds a control byte";

    // The signature.
    BadSignature => BadSignature, "the signature does not match";
    UnknownKey => UnknownKey, "the policy has no key of that name";
    TooManyTokens => BadSignature, "too many tokens to try them all";
    NoAddressToSign => BadSignature, "the client has no IP address to check";
    SignedHeaderMissing => BadSignature, "a header that the link signs is not in the request";

    // The scope and the client.
    OtherPath => OutOfScope, "the token is for other paths";
    OtherHost => OutOfScope, "the token is for another host or scheme";
    NotHttps => OutOfScope, "the token is only for https";
    NoPathClaim => OutOfScope, "the token has no claim that says what it opens; see pathClaim";
    OtherMethod => WrongMethod, "the token is for other methods";
    OtherAddress => WrongClient, "the token is for another address";
    AddressNotListed => WrongClient, "the client's address is in none of the ranges";
    UnknownCountry => WrongClient, "the client's country is unknown; see signed_urls_country";
    OtherCountry => WrongClient, "the token is for other countries";

    // A session's grant.
    InvalidGrant => Malformed, "the session's grant is not well formed";
    InvalidGrantLink => Malformed, "the session's link is not an id";
    InvalidGrantUrl => Malformed, "the session's url is not base64";
    GrantOfOtherRule => OutOfScope, "the session began under another rule";
    GrantOfOtherTenant => OutOfScope, "the session began under another tenant";
    GrantWithoutAddress => WrongClient, "the session is bound to no address";
    MethodNotForGrant => WrongMethod, "a session is for watching, unless methods says more";
    InvalidPlaylistGrant => Malformed, "the playlist's grant is not well formed";
    PlaylistGrantForOtherUrl => BadSignature, "the playlist's grant is not for this URL";

    // The policy's limits.
    MethodNotAllowed => WrongMethod, "the method is not among the policy's methods";
    NoExpiry => TooLong, "the link never ends, and the policy has a maxTtl";
    LongerThanMaxTtl => TooLong, "the link lasts longer than the policy's maxTtl";
    Revoked => Revoked, "the link or its viewer is in the list of revocations";
    RevocationsNotRead => Revoked, "the list of revocations has not been read";
    TooManyClients => TooManyClients, "the link is in use at as many addresses as maxClients allows";
    NoAddressToCount => TooManyClients, "the client has no IP address to count";
    TooManyStreams => TooManyStreams, "the viewer is playing as many newer streams as maxStreams allows";
    NoViewerToCount => Malformed, "the link names no viewer, and the policy has maxStreams";
    UsedUp => UsedUp, "the link has been used as often as maxUses allows";
    NoExpiryToCount => TooLong, "the link never ends, and the policy has maxUses";

    // The counts.
    ZoneFull => Unavailable, "signed_urls_zone has no room to count the request";
    ZoneQuotaReached => Unavailable, "the uses of the viewer, link or tenant fill its share of signed_urls_zone";
    NoStateFile => Unavailable, "maxUses needs the state file, which cannot be used; nginx -t says why";
    CountsLocked => Unavailable, "another process has held the lock of the state file for over a second";

    // The time.
    Expired => Expired, "the token's time is over";
    NotYetValid => NotYetValid, "the token's time has not begun";
    EndsBeforeStart => NotYetValid, "the token's time ends before it begins";
}

/// The status and wording of a reason that only one format can have.
#[derive(Debug, PartialEq, Eq)]
pub struct FormatReason {
    status: Status,
    text: &'static str,
}

impl Reason {
    /// Returns true if the protection found a token of its own format. In a chain of fallbacks, the
    /// first such refusal is the one that is reported.
    pub fn found_token(self) -> bool {
        // An address is not a token, so a visitor with no link is still told that the token is
        // missing.
        !matches!(self.status(), Status::Denied | Status::Missing) && self != Self::AddressNotListed
    }
}

impl FormatReason {
    /// Checks and builds a reason. The macros below call this at compile time, so an invalid reason
    /// does not compile.
    pub(crate) const fn new(status: Status, text: &'static str) -> Self {
        assert!(!status.passes(), "a reason needs the status of a refusal");
        assert!(
            fits_in_log_line(text),
            "a reason is printable ASCII, with no quotes or final period"
        );
        Self { status, text }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

/// Returns true if `text` cannot break a line of the error log, which puts a reason between
/// parentheses and quotes its other fields.
const fn fits_in_log_line(text: &str) -> bool {
    let mut rest = text.as_bytes();
    while let [byte, tail @ ..] = rest {
        if !matches!(byte, b' '..=b'~') || matches!(byte, b'"' | b'(' | b')') {
            return false;
        }
        rest = tail;
    }
    !matches!(text.as_bytes(), [] | [.., b'.' | b' '])
}

/// Makes a [`Reason::Format`] from the name of a status and the wording.
macro_rules! refusal {
    ($status:ident, $text:literal) => {{
        use $crate::wire::reason::{FormatReason, Reason};
        use $crate::wire::status::Status;
        const { Reason::Format(&const { FormatReason::new(Status::$status, $text) }) }
    }};
}

/// Makes a [`Reason::Format`] whose status is `malformed`.
macro_rules! malformed {
    ($text:literal) => {
        $crate::wire::reason::refusal!(Malformed, $text)
    };
}

pub(crate) use {malformed, refusal};

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn each_shared_reason_is_a_refusal_whose_wording_fits_in_a_log_line() {
        for reason in SHARED_REASONS {
            assert!(!reason.status().passes(), "{reason:?}");
            assert!(fits_in_log_line(reason.text()), "{reason:?}");
        }
    }

    #[test]
    fn no_two_shared_reasons_have_the_same_wording() {
        let mut seen = HashSet::new();
        for reason in SHARED_REASONS {
            assert!(seen.insert(reason.text()), "{reason:?}");
        }
    }

    #[test]
    fn the_wording_that_operators_search_for_does_not_change() {
        for (reason, line) in [
            (Reason::NoToken, "missing (the request has no token)"),
            (Reason::BadSignature, "bad_signature (the signature does not match)"),
            (Reason::UnknownKey, "unknown_key (the policy has no key of that name)"),
            (Reason::Expired, "expired (the token's time is over)"),
            (Reason::NotYetValid, "not_yet_valid (the token's time has not begun)"),
            (Reason::OtherPath, "out_of_scope (the token is for other paths)"),
            (Reason::OtherAddress, "wrong_client (the token is for another address)"),
            (Reason::DeniedByRule, "denied (the rule denies every request)"),
            (Reason::Revoked, "revoked (the link or its viewer is in the list of revocations)"),
        ] {
            assert_eq!(format!("{} ({reason})", reason.status()), line);
        }
    }

    #[test]
    fn wording_that_could_break_a_log_line_is_rejected() {
        for text in ["", "a line\nbreak", "a \"quote\"", "a (remark)", "caf\u{E9}", "a period."] {
            assert!(!fits_in_log_line(text), "{text:?}");
        }
    }

    #[test]
    fn no_token_is_found_when_it_is_missing_or_the_address_is_unlisted() {
        assert!(!Reason::NoToken.found_token());
        assert!(!Reason::AddressNotListed.found_token());
        assert!(malformed!("a reason of one format").found_token());
    }
}
