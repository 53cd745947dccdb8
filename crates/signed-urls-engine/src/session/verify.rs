//! Verifies the grant that a client sends in a cookie or in the path.

use std::num::NonZeroU64;

use super::Session;
use super::grant::Grant;
use super::grant_cache::{self, VerifiedGrant};
use crate::crypto::signature::Part::Text;
use crate::crypto::signature::{Mac, Signer};
use crate::token::claims::Claims;
use crate::token::keys::Key;
use crate::token::limits::{Limits, check_method, rate_from_kilobytes};
use crate::token::link::{Fingerprint, LinkId};
use crate::token::refusal::VerifyResult;
use crate::token::view::View;
use crate::wire::base64;
use crate::wire::network::parse_network;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::tenant::TenantName;

/// The methods that players use. Some send a POST to the stream's own URLs, to get a licence.
pub(super) const PLAYER_METHODS: [&[u8]; 4] = [b"GET", b"HEAD", b"OPTIONS", b"POST"];

impl Session {
    /// Verifies a grant, and returns its claims. If the grant is about to expire, `renewal` is set to
    /// the cookie that replaces it, which the caller must send only if it admits the claims.
    pub(super) fn verify_grant<'a>(
        &'a self,
        view: &View<'a>,
        signed: &'a [u8],
        renewal: &mut Option<&'a [u8]>,
    ) -> VerifyResult<'a> {
        // An explanation shows the signed string, so it does not take the grant from the cache.
        let keys_id = self.keys.id(view.tenant).filter(|_| !view.budget.is_tracing());
        let cached = keys_id.and_then(|keys_id| grant_cache::get(keys_id, view.request, signed));
        let fresh;
        let VerifiedGrant { grant, prefix, key_index, digest } = match &cached {
            Some(verified) => verified,
            None => {
                fresh = self.verify_signature(view, signed)?;
                &fresh
            }
        };
        let key = self.keys.of(view.tenant).get(*key_index).ok_or(Reason::BadSignature)?;
        let mut claims = key.claims(Fingerprint::Digest(*digest));
        if let Some(id) = grant.link {
            let id = LinkId::parse(id.as_bytes()).map_err(|_| Reason::InvalidGrantLink)?;
            claims.link.fingerprint =
                Fingerprint::Session { id, link_end: grant.link_expires.and_then(NonZeroU64::new) };
        }
        let claims = claims.with_viewer(grant.viewer.map(|name| view.decode(name.as_bytes())));

        let last_second = self.lifetime_end(grant, self.start_time(grant, view.now));
        let claims = claims.valid_through(view, grant.expires.min(last_second.unwrap_or(u64::MAX)));

        let origin = view.origin()?;
        if !origin.has_authority(grant.service.as_bytes()) {
            return Err(claims.refuse(Reason::OtherHost));
        }
        let mut claims = claims.under_url(view, &origin, prefix)?;
        if !grant.rule.map_or(self.is_native, |rule| rule == self.rule_id) {
            return Err(claims.refuse(Reason::GrantOfOtherRule));
        }

        // An application may make EdgeCDN-X's cookie itself. Like a link, that names no tenant.
        let is_from_application = grant.rule.is_none() && grant.tenant.is_none();
        if !is_for_tenant(grant, view) && !is_from_application {
            return Err(claims.refuse(Reason::GrantOfOtherTenant));
        }

        let network = grant.ip.map(|text| parse_network(text.as_bytes()));
        claims.limits = Limits {
            network: network.map(|parsed| parsed.ok_or(Reason::InvalidAddress)).transpose()?,
            countries: grant.countries.map(str::as_bytes),
            blocked_countries: grant.blocked_countries.map(str::as_bytes),
            rate: grant.limit_rate.or(grant.rate.and_then(rate_from_kilobytes)),
            max_streams: grant.max_streams,
            ..Limits::default()
        };
        claims.optional = (claims.optional)
            .with_methods(view.request, grant.methods.map(str::as_bytes))
            .with_exposed(view.request, grant.claims.map(str::as_bytes));
        // A grant that names no rule is EdgeCDN-X's cookie, which allows any method.
        let only_player_methods = self.only_player_methods && grant.rule.is_some();
        self.check_limits(view, &claims, only_player_methods)
            .map_err(|reason| claims.refuse(reason))?;

        let is_expiring = |expiry: u64| expiry.saturating_sub(view.now) < self.renew_within;
        if claims.is_current() && claims.link.expires.is_some_and(is_expiring) {
            *renewal = self.renewal_cookie(view, grant, claims.link, &origin, prefix);
        }
        Ok(claims)
    }

    /// Decodes a grant and verifies its signature, and caches the result.
    #[inline(never)]
    fn verify_signature<'a>(
        &'a self,
        view: &View<'a>,
        signed: &'a [u8],
    ) -> CheckResult<VerifiedGrant<'a>> {
        let (grant, json, signature) = Grant::parse_signed(view.request, signed)?;
        if !grant.key_name.is_empty() {
            self.keys.named(view, grant.key_name.as_bytes())?;
        }
        view.budget.charge_for_hashing(&[Text(json)])?;
        let has_signed = |key: &Key<Mac>| {
            (grant.key_name.is_empty() || key.name() == grant.key_name)
                && key.material.sign(&[Text(json)]) == signature
        };
        let verified = VerifiedGrant {
            grant,
            key_index: self
                .keys
                .of(view.tenant)
                .iter()
                .position(has_signed)
                .ok_or(Reason::BadSignature)?,
            prefix: base64::decode(view.request, grant.url.as_bytes())
                .ok_or(Reason::InvalidGrantUrl)?,
            digest: signature.as_bytes().first_chunk().copied().unwrap_or_default(),
        };
        if let Some(keys_id) = self.keys.id(view.tenant) {
            grant_cache::insert(keys_id, signed, &verified);
        }
        Ok(verified)
    }

    /// Checks the request against the limits that a grant has inherited from its link.
    pub(super) fn check_limits(
        &self,
        view: &View,
        claims: &Claims,
        only_player_methods: bool,
    ) -> CheckResult {
        if self.needs_address && claims.limits.network.is_none() {
            return Err(Reason::GrantWithoutAddress);
        }
        claims.limits.check(view)?;
        claims.optional.methods().map_or(Ok(()), |methods| check_method(view, methods))?;
        match !only_player_methods || PLAYER_METHODS.contains(&view.request.method()) {
            true => Ok(()),
            false => Err(Reason::MethodNotForGrant),
        }
    }
}

fn is_for_tenant(grant: &Grant, view: &View) -> bool {
    grant.tenant.map(str::as_bytes) == view.tenant.name.map(TenantName::as_bytes)
}
