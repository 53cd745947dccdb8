//! Checking a grant that the client brings.

use std::num::NonZeroU64;

use super::grant::Grant;
use super::{FinalCheck, Session};
use crate::crypto::signature::Part::Text;
use crate::token::claims::{Checked, Claims, Limits, check_url};
use crate::token::link::{Fingerprint, LinkId};
use crate::token::view::View;
use crate::wire::base64;
use crate::wire::network::parse_network;
use crate::wire::reason::Outcome;
use crate::wire::reason::Reason;

/// The methods that players use. Some POST to the stream's own URLs, for a licence.
const WATCHING: [&[u8]; 4] = [b"GET", b"HEAD", b"OPTIONS", b"POST"];

impl Session {
    /// If the grant holds and it is time, `renewal` becomes the cookie that replaces it.
    pub(super) fn redeem<'a>(
        &'a self,
        view: &View<'a>,
        signed: &'a [u8],
        final_check: FinalCheck,
        renewal: &mut Option<&'a [u8]>,
    ) -> Checked<'a> {
        let (grant, json, signature) = Grant::parse_signed(view.request, signed)?;
        let mut claims = match grant.key_name {
            "" => self.keys.verify(view, &[Text(json)], &signature)?,
            name => self.keys.named(name.as_bytes())?.verify(view, &[Text(json)], &signature)?,
        };

        if let Some(id) = grant.link {
            let id = LinkId::parse(id.as_bytes()).map_err(|_| Reason::InvalidGrantLink)?;
            claims.link.fingerprint =
                Fingerprint::Session { id, link_end: grant.link_expires.and_then(NonZeroU64::new) };
        }
        let claims = claims.made_for(grant.viewer.map(|name| view.decode(name.as_bytes())));

        let last_second = self.last_second(&grant, self.began(&grant, view.now));
        let claims =
            claims.valid_through(view, grant.expires.min(last_second.unwrap_or(u64::MAX)))?;

        let refuse = |reason| claims.refuse(reason);
        let origin = view.origin()?;
        if !origin.is_at(grant.service.as_bytes()) {
            return Err(refuse(Reason::OtherHost));
        }
        let prefix =
            base64::decode(view.request, grant.url.as_bytes()).ok_or(Reason::InvalidGrantUrl)?;
        check_url(view, &origin, prefix).map_err(refuse)?;
        if !grant.rule.map_or(self.native, |rule| rule == self.rule_id) {
            return Err(refuse(Reason::GrantOfOtherRule));
        }

        let network = grant.ip.map(|text| parse_network(text.as_bytes()));
        let limits = Limits {
            network: network.map(|it| it.ok_or(Reason::InvalidAddress)).transpose()?,
            countries: grant.countries.map(str::as_bytes),
            blocked_countries: grant.blocked_countries.map(str::as_bytes),
            rate: grant.rate,
        };
        // A grant that names no rule is EdgeCDN-X's cookie, which passes any method.
        let only_watches = self.only_watches && grant.rule.is_some();
        self.check_limits(view, &limits, only_watches).map_err(refuse)?;
        final_check(&claims).map_err(refuse)?;

        if claims.link.expires.is_some_and(|end| end.saturating_sub(view.now) < self.renew_within) {
            *renewal = self.renewal(view, &grant, claims.link, &origin, prefix);
        }
        Ok(Claims { limits, ..claims })
    }

    /// Holds a request to the limits that its grant has from the link.
    pub(super) fn check_limits(&self, view: &View, limits: &Limits, only_watches: bool) -> Outcome {
        if self.needs_address && limits.network.is_none() {
            return Err(Reason::GrantWithoutAddress);
        }
        limits.check(view)?;
        match !only_watches || WATCHING.contains(&view.request.method()) {
            true => Ok(()),
            false => Err(Reason::MethodNotForGrant),
        }
    }
}
