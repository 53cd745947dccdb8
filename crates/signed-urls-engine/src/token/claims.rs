//! The verified claims of a token: who signed it, when it is valid, and what it may be used for.
//!
//! A valid signature gives [`UncheckedClaims`]. An algorithm must return [`Claims`], and the only
//! way from the one type to the other is to state the token's expiry and to check its scope, so
//! neither can be forgotten:
//!
//! | Check | Methods that complete it |
//! | --- | --- |
//! | Expiry | [`Claims::valid_through`], [`Claims::valid_before`] |
//! | Scope | [`Claims::for_signed_path`], [`Claims::for_any_path`], [`Claims::under_url`], [`Claims::under_path`], [`Claims::matching`] |
//!
//! The expiry is only recorded here. [`Validity`] explains why it is enforced last.

use std::marker::PhantomData;

use ipnet::IpNet;

use super::limits::{Limits, check_country, check_network, rate_from_kilobytes};
use super::link::{Fingerprint, Link, Viewer};
use super::optional_claims::OptionalClaims;
use super::params::SignedParams;
use super::refusal::{Refusal, VerifyResult};
use super::scope::{Coverage, check_path, check_url};
use super::validity::Validity;
use super::view::View;
use crate::wire::network::parse_network;
use crate::wire::origin::Origin;
use crate::wire::reason::Reason;

/// Marks a check that the algorithm has made.
#[derive(Clone, Copy)]
pub enum Checked {}

/// Marks a check that the algorithm has still to make.
#[derive(Clone, Copy)]
pub enum Unchecked {}

/// The claims of a token whose signature is valid, before its expiry and scope are checked.
pub type UncheckedClaims<'a> = Claims<'a, Unchecked, Unchecked>;

/// The result of verifying a signature.
pub type SignatureResult<'a> = VerifyResult<'a, UncheckedClaims<'a>>;

/// The result of verifying a signature whose message includes the request's path.
pub type PathResult<'a> = VerifyResult<'a, Claims<'a, Unchecked, Checked>>;

/// What a token with a valid signature says. `Expiry` and `Scope` are [`Checked`] or [`Unchecked`].
#[derive(Clone, Copy)]
pub struct Claims<'a, Expiry = Checked, Scope = Checked> {
    pub link: Link<'a>,
    /// The period in which the token is valid. Claims outside it never admit a request.
    pub validity: Validity,
    pub limits: Limits<'a>,
    pub session_scope: SessionScope<'a>,
    /// The query parameters that this token signs, which can therefore be trusted.
    pub signed_params: SignedParams<'a>,
    /// The query to pass to the application, if that is not simply the client's without the token.
    pub query: Option<&'a [u8]>,
    /// The values of the response headers that the link sets, one on each line.
    pub headers: &'a [u8],
    pub optional: OptionalClaims<'a>,
    checks: PhantomData<(Expiry, Scope)>,
}

/// The session that a link is allowed to start.
#[derive(Clone, Copy, Default)]
pub enum SessionScope<'a> {
    /// A session for the link's directory, if the link is for a playlist.
    #[default]
    Directory,
    /// Like `Directory`, for a link that is known to cover a whole folder. The client chose the file,
    /// so the link never gets what `parents` or a storyboard gives to a link for one file.
    Folder,
    /// No session. The link's pattern or prefix covers only part of the directory, and the client
    /// chose the file name, so a session would give it the rest of the directory.
    Nothing,
    /// A session for this URL prefix, which the link asks for.
    Prefix(&'a [u8]),
    /// No session under any carrier, because the link has a restriction that a grant cannot hold.
    /// The text says which.
    Restricted(&'static str),
}

impl<'a> UncheckedClaims<'a> {
    /// Returns the claims of a token whose signature is valid under the key called `key`.
    pub fn signed_by(key: Option<&'a str>, fingerprint: Fingerprint<'a>) -> Self {
        Self {
            link: Link { key, fingerprint, ..Link::default() },
            validity: Validity::default(),
            limits: Limits::default(),
            session_scope: SessionScope::default(),
            signed_params: SignedParams::None,
            query: None,
            headers: b"",
            optional: OptionalClaims::default(),
            checks: PhantomData,
        }
    }
}

impl<'a> Claims<'a> {
    /// Returns the query that a playlist's grant was verified for, if these are such a grant's
    /// claims. It lacks any token that the player has repeated and that nothing has verified.
    pub fn granted_query(&self) -> Option<&'a [u8]> {
        match (self.link.fingerprint, self.signed_params) {
            (Fingerprint::Session { .. }, SignedParams::All(query)) => Some(query),
            _ => None,
        }
    }

    /// Records that the link starts no session. `why` names the restriction that a grant cannot hold.
    pub fn without_session(mut self, why: &'static str) -> Self {
        self.session_scope = SessionScope::Restricted(why);
        self
    }

    /// Returns the claims of a request that needs no token. They have no expiry and no scope.
    pub fn without_token() -> Self {
        UncheckedClaims::signed_by(None, Fingerprint::None).mark()
    }
}

impl<'a, Scope> Claims<'a, Unchecked, Scope> {
    /// Records that the token is valid up to and including the second `expiry`. With `None`, it
    /// never expires.
    #[inline(always)]
    pub fn valid_through(
        mut self,
        view: &View,
        expiry: impl Into<Option<u64>>,
    ) -> Claims<'a, Checked, Scope> {
        self.link.expires = expiry.into();
        let last = self.link.expires.unwrap_or(u64::MAX).saturating_add(view.leeway);
        self.validity.last_second = last;
        self.validity.is_current &= view.now <= last;
        self.mark()
    }

    /// Records that the token is valid only before the second `expiry`.
    #[inline(always)]
    pub fn valid_before(mut self, view: &View, expiry: u64) -> Claims<'a, Checked, Scope> {
        self.link.expires = Some(expiry);
        let end = expiry.saturating_add(view.leeway);
        self.validity.last_second = end.saturating_sub(1);
        self.validity.is_current &= view.now < end;
        self.mark()
    }
}

impl<'a, Expiry> Claims<'a, Expiry, Unchecked> {
    /// States that the signed message included the request's path, or a directory above it, so that
    /// verifying the signature has checked the scope as well.
    #[inline(always)]
    pub fn for_signed_path(self) -> Claims<'a, Expiry, Checked> {
        self.mark()
    }

    /// States that the token names no path, and is meant to open every path under its rule.
    #[inline(always)]
    pub fn for_any_path(self) -> Claims<'a, Expiry, Checked> {
        self.mark()
    }

    /// Requires the request to be under `prefix`, an absolute URL that is still percent-encoded.
    #[inline(always)]
    pub fn under_url(
        self,
        view: &View<'a>,
        origin: &Origin<'a>,
        prefix: &'a [u8],
    ) -> VerifyResult<'a, Claims<'a, Expiry, Checked>> {
        let coverage = check_url(view, origin, prefix).map_err(|reason| self.refuse(reason))?;
        self.matching(Some(coverage))
    }

    /// Requires the request to be under `prefix`, a decoded path.
    pub fn under_path(
        self,
        view: &View<'a>,
        prefix: &'a [u8],
    ) -> VerifyResult<'a, Claims<'a, Expiry, Checked>> {
        self.matching(check_path(view, prefix))
    }

    /// Takes the result of matching the token's own patterns against the request. `None` means that
    /// no pattern matches, and refuses the request.
    #[inline(always)]
    pub fn matching(
        mut self,
        coverage: Option<Coverage>,
    ) -> VerifyResult<'a, Claims<'a, Expiry, Checked>> {
        self.session_scope = match coverage {
            Some(Coverage::Whole) => SessionScope::Directory,
            Some(Coverage::Partial) => SessionScope::Nothing,
            None => return Err(self.refuse(Reason::OtherPath)),
        };
        Ok(self.mark())
    }
}

/// In these methods, an argument of `None` means that the token does not have that restriction.
impl<'a, Expiry, Scope> Claims<'a, Expiry, Scope> {
    /// Returns a refusal that keeps what is known about the link, for logs and variables.
    pub fn refuse(&self, reason: Reason) -> Refusal<'a> {
        Refusal {
            reason,
            link: self.link,
            is_final: reason.status().is_final() && self.is_current(),
        }
    }

    /// Returns false if the token has expired or is not yet valid.
    pub fn is_current(&self) -> bool {
        self.validity.is_current
    }

    /// Refuses the request with `reason` unless `condition` is true.
    pub fn require(self, condition: bool, reason: Reason) -> VerifyResult<'a, Self> {
        if condition { Ok(self) } else { Err(self.refuse(reason)) }
    }

    /// Records that the token is not valid before the second `start`.
    pub fn valid_from(mut self, view: &View, start: Option<u64>) -> Self {
        let first = start.unwrap_or(0).saturating_sub(view.leeway);
        self.validity.first_second = first;
        self.validity.is_current &= first <= view.now;
        self
    }

    /// Records that the signed message included the client's address or network.
    pub fn bound_to(mut self, network: Option<impl Into<IpNet>>) -> Self {
        self.limits.network = network.map(Into::into);
        self
    }

    /// Requires the client to be in `network`, which is an address or a CIDR block as text.
    pub fn client_in(self, view: &View, network: Option<&[u8]>) -> VerifyResult<'a, Self> {
        let Some(network) = network else { return Ok(self) };
        let network = parse_network(network).ok_or_else(|| self.refuse(Reason::InvalidAddress))?;
        check_network(view, network).map_err(|reason| self.refuse(reason))?;
        Ok(self.bound_to(Some(network)))
    }

    /// Requires the client's country to be in `allowed` and not in `blocked`. Both are lists of
    /// country codes, separated by commas.
    pub fn country_in(
        mut self,
        view: &View,
        allowed: Option<&'a [u8]>,
        blocked: Option<&'a [u8]>,
    ) -> VerifyResult<'a, Self> {
        (self.limits.countries, self.limits.blocked_countries) = (allowed, blocked);
        check_country(view, allowed, blocked).map_err(|reason| self.refuse(reason))?;
        Ok(self)
    }

    /// Records the name of the viewer, which must come from the signed message.
    pub fn with_viewer(mut self, viewer: Option<&'a [u8]>) -> Self {
        self.link.viewer = viewer.and_then(Viewer::new);
        self
    }

    /// Records the rate limit of the response, in kilobytes a second.
    pub fn with_rate(mut self, rate: Option<u32>) -> Self {
        self.limits.rate = rate.and_then(rate_from_kilobytes);
        self
    }

    /// Records that the signature covers every parameter in `query`.
    pub fn with_signed_query(mut self, query: &'a [u8]) -> Self {
        self.signed_params = SignedParams::All(query);
        self
    }

    /// Changes the markers. This is private, so that only the checks above can do so.
    #[inline(always)]
    fn mark<NewExpiry, NewScope>(self) -> Claims<'a, NewExpiry, NewScope> {
        Claims {
            link: self.link,
            validity: self.validity,
            limits: self.limits,
            session_scope: self.session_scope,
            signed_params: self.signed_params,
            query: self.query,
            headers: self.headers,
            optional: self.optional,
            checks: PhantomData,
        }
    }
}
