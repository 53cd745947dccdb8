//! Sessions with `carrier: playlist`: starting one, and verifying the grant in a URL's query.

use std::num::NonZeroU64;

use super::playlist::GrantIssuer;
use super::subject::{host, subject};
use super::url_grant::{GrantHeader, MAX_TAGS, Role, TagContext, read_group};
use super::{Admit, Session};
use crate::crypto::signature::Part::Text;
use crate::token::claims::Claims;
use crate::token::link::{Fingerprint, Viewer};
use crate::token::params::Params;
use crate::token::refusal::VerifyResult;
use crate::token::view::View;
use crate::wire::base64;
use crate::wire::bytes::{concat, split_at};
use crate::wire::query::without;
use crate::wire::reason::Reason;

const DAY: u64 = 86_400;

impl Session {
    /// Combines the grant in the request's query with the link's `result`: a valid grant replaces
    /// the result. Returns a grant issuer if the response is a playlist that must be rewritten.
    pub(super) fn handle_playlist_grant<'a>(
        &'a self,
        view: &View<'a>,
        result: &mut VerifyResult<'a>,
        admit: Admit,
    ) -> Option<GrantIssuer<'a>> {
        // The grant takes precedence over a link, because only the grant says whether its URL is a
        // playlist.
        let grant_result = self.verify_url_grant(view).and_then(|(claims, header)| {
            // An expired grant must not be chosen over a valid link.
            if !claims.is_current() {
                admit(&claims).map_err(|reason| claims.refuse(reason))?;
            }
            Ok((claims, header))
        });
        let header = match (grant_result, &*result) {
            (Ok((claims, header)), _) => {
                *result = Ok(claims);
                header
            }
            (Err(_), Ok(claims)) => self.new_grant_header(view, claims)?,
            (Err(grant_refusal), Err(refusal)) => {
                // If the grant's signature is valid for this URL, then parameters that look like a
                // link are just part of the URL's query, so the grant's refusal is reported.
                *result = Err(if grant_refusal.reason.status().has_verified_signature() {
                    grant_refusal
                } else {
                    refusal.or_if_found(grant_refusal)
                });
                return None;
            }
        };
        let claims =
            result.as_ref().ok().filter(|_| header.role != Role::Media && is_get_or_head(view))?;
        self.grant_issuer(view, claims, header)
    }

    /// Returns the grant header for the session that a valid link starts, or `None` if the file is
    /// not one of the session's entries. The header does not depend on the time of day, so that the
    /// URLs in a live playlist stay the same when it is reloaded.
    pub(super) fn new_grant_header<'a>(
        &self,
        view: &View,
        claims: &Claims<'a>,
    ) -> Option<GrantHeader<'a>> {
        let link = self.is_entry(view.url.served).then(|| claims.link.fingerprint.id())??;
        let link_end = claims.link.expires.unwrap_or((view.now / DAY + 1) * DAY);
        let expires = link_end.saturating_add(self.ttl);
        Some(GrantHeader {
            role: Role::Playlist,
            link_never_expires: claims.link.expires.is_none(),
            expires,
            link,
            viewer: claims.link.viewer.map(Viewer::name),
            limits: claims.limits,
        })
    }

    fn grant_issuer<'a>(
        &'a self,
        view: &View<'a>,
        claims: &Claims,
        header: GrantHeader,
    ) -> Option<GrantIssuer<'a>> {
        Some(GrantIssuer {
            key: &self.signing_key(claims.link.key)?.material,
            rule_id: &self.rule_id,
            header: concat(view.request, &[&header.write()?]),
            link: header.link,
            host: host(view.request, &view.origin().ok()?),
            playlist_path: view.url.served,
        })
    }

    /// Verifies the grant in the request's query.
    fn verify_url_grant<'a>(
        &'a self,
        view: &View<'a>,
    ) -> VerifyResult<'a, (Claims<'a>, GrantHeader<'a>)> {
        let request = view.request;
        let params = Params::find(request, view.url.query, &self.parameter);
        let [sent] = params.sent()?;
        let grant = base64::decode(request, sent.unwrap_or_default())
            .ok_or(Reason::InvalidPlaylistGrant)?;
        let mut groups = grant;
        let header = GrantHeader::read(&mut groups).ok_or(Reason::InvalidPlaylistGrant)?;
        let context = TagContext {
            header: split_at(grant, grant.len() - groups.len()).0,
            rule_id: &self.rule_id,
            host: host(request, &view.origin()?),
        };
        let subject = subject(request, view.url.served, params.rest)
            .ok_or(Reason::PlaylistGrantForOtherUrl)?;

        let link_end = NonZeroU64::new(header.expires.saturating_sub(self.ttl));
        let fingerprint = Fingerprint::Session {
            id: header.link,
            link_end: link_end.filter(|_| !header.link_never_expires),
        };
        let mut tags_seen = 0;
        let mut claims = loop {
            let (shape, tags) = read_group(&mut groups).ok_or(Reason::InvalidPlaylistGrant)?;
            tags_seen += tags.len();
            if tags.is_empty() || tags_seen > MAX_TAGS {
                return Err(Reason::InvalidPlaylistGrant.into());
            }
            view.budget.spend(context.header.len() + subject.len())?;
            if let Some(masked) = shape.mask(request, subject) {
                view.budget.record(&[Text(context.host), Text(masked)]);
                if let Ok(claims) =
                    self.keys.find(fingerprint, |key| context.verifies(key, masked, tags))
                {
                    break claims;
                }
            }
            if groups.is_empty() {
                return Err(Reason::PlaylistGrantForOtherUrl.into());
            }
        };

        claims.query = Some(match view.params.has_token() {
            true => without(request, params.rest, view.params.names),
            false => params.rest,
        });
        claims.limits = header.limits;
        let claims =
            claims.for_signed_path().with_viewer(header.viewer).valid_through(view, header.expires);
        self.check_limits(view, &claims, self.only_player_methods)
            .map_err(|reason| claims.refuse(reason))?;
        Ok((claims, header))
    }
}

/// Returns true for GET and HEAD, the only methods whose response is the playlist itself.
pub(super) fn is_get_or_head(view: &View) -> bool {
    matches!(view.request.method(), b"GET" | b"HEAD")
}
