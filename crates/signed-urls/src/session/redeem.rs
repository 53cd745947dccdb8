//! Checking a grant that the client brings.

use std::num::NonZeroU64;

use super::Session;
use super::grant::Grant;
use crate::crypto::signature::Part::Text;
use crate::token::link::{LinkId, Seal};
use crate::token::proof::{Checked, Limits, OTHER_HOST, Proof};
use crate::token::view::View;
use crate::wire::base64;
use crate::wire::network::parse_network;
use crate::wire::status::{malformed, refusal};

/// The methods that players use. Some POST to the stream's own URLs, for a licence.
const WATCHING: [&[u8]; 4] = [b"GET", b"HEAD", b"OPTIONS", b"POST"];

impl Session {
    /// If the grant holds and it is time, `renewal` becomes the cookie that replaces it.
    pub(super) fn redeem<'a>(
        &'a self,
        view: &View<'a>,
        sealed: &'a [u8],
        renewal: &mut Option<&'a [u8]>,
    ) -> Checked<'a> {
        let (grant, json, signature) = Grant::unseal(view.request, sealed)?;
        let mut proof = match grant.key_name {
            "" => self.keys.verify(view, &[Text(json)], &signature)?,
            name => self.keys.named(name.as_bytes())?.verify(view, &[Text(json)], &signature)?,
        };

        if let Some(id) = grant.link {
            let id = LinkId::parse(id.as_bytes())
                .map_err(|_| malformed!("the session's link is not an id"))?;
            proof.link.seal =
                Seal::Session { id, link_end: grant.link_expires.and_then(NonZeroU64::new) };
        }
        let proof = proof.made_for(grant.viewer.map(|name| view.decode(name.as_bytes())));

        let last_second = self.last_second(&grant, self.began(&grant, view.now));
        let proof =
            proof.valid_through(view, grant.expires.min(last_second.unwrap_or(u64::MAX)))?;

        let origin = view.origin()?;
        let proof = proof.require(origin.is_at(grant.service.as_bytes()), OTHER_HOST)?;
        let prefix = base64::decode(view.request, grant.url.as_bytes())
            .ok_or(malformed!("the session's url is not base64"))?;
        let proof = proof.under_url(view, &origin, prefix)?.require(
            grant.rule.map_or(self.native, |rule| rule == self.rule_id),
            refusal!(OutOfScope, "the session began under another rule"),
        )?;

        let network = grant.ip.map(|text| parse_network(text.as_bytes()));
        let limits = Limits {
            network: network
                .map(|it| it.ok_or(malformed!("the token's address is not one")))
                .transpose()?,
            countries: grant.countries.map(str::as_bytes),
            blocked_countries: grant.blocked_countries.map(str::as_bytes),
            rate: grant.rate,
        };
        // A grant that names no rule is EdgeCDN-X's cookie, which passes any method.
        let proof =
            self.within_limits(view, proof, &limits, self.only_watches && grant.rule.is_some())?;

        if proof.link.expires.is_some_and(|end| end.saturating_sub(view.now) < self.renew_within) {
            *renewal = self.renewal(view, &grant, proof.link, &origin, prefix);
        }
        Ok(proof)
    }

    /// Holds a request to the limits that its grant has from the link.
    #[inline]
    pub(super) fn within_limits<'a>(
        &self,
        view: &View<'a>,
        proof: Proof<'a>,
        limits: &Limits<'a>,
        only_watches: bool,
    ) -> Checked<'a> {
        proof
            .require(
                limits.network.is_some() || !self.needs_address,
                refusal!(WrongClient, "the session is bound to no address"),
            )?
            .client_within(view, limits.network)?
            .country_in(view, limits.countries, limits.blocked_countries)?
            .at_rate(limits.rate)
            .require(
                !only_watches || WATCHING.contains(&view.request.method()),
                refusal!(WrongMethod, "a session is for watching, unless methods says more"),
            )
    }
}
