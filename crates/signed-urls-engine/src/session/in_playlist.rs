//! Sessions with `carrier: playlist`: starting one, and verifying the grant in a URL's query.

use std::num::NonZeroU64;

use arrayvec::ArrayVec;

use super::playlist::{Format, GrantIssuer};
use super::subject::{PARAMETER, host, subject};
use super::url_grant::{GrantHeader, MAX_TAGS, TagContext, read_group};
use super::{Admit, Session};
use crate::crypto::signature::Mac;
use crate::crypto::signature::Part::Text;
use crate::token::algorithm::Algorithm;
use crate::token::claims::Claims;
use crate::token::keys::Key;
use crate::token::link::{Fingerprint, Viewer};
use crate::token::params::Params;
use crate::token::refusal::{Refusal, VerifyResult};
use crate::token::view::View;
use crate::wire::base64;
use crate::wire::bytes::{Buffer, concat, offset, split_at};
use crate::wire::query::{is_named, join, pairs, value_of, without};
use crate::wire::reason::{CheckResult, Reason};

const DAY: u64 = 86_400;
/// The maximum number of `su-grant` parameters that are tried for one request.
const MAX_GRANTS: usize = 4;
/// The maximum number of grant and token parameters in a request that repeats them. No player sends
/// nearly as many.
const MAX_REPEATED_PARAMS: usize = 32;

/// A grant whose tag is valid for the request's URL.
#[derive(Clone, Copy)]
struct UrlGrant<'a> {
    header: GrantHeader<'a>,
    key: &'a Key<Mac>,
    /// The query that the tag covers.
    query: &'a [u8],
    /// The same query with any repeated token that is valid for this URL, and so is authenticated too.
    authenticated_query: &'a [u8],
}

impl Session {
    /// Combines the grant in the request's query with the link's `result`: a valid grant replaces
    /// the result. Returns a grant issuer if the response is a playlist that must be rewritten.
    pub(super) fn handle_playlist_grant<'a>(
        &'a self,
        view: &View<'a>,
        result: &mut VerifyResult<'a>,
        algorithm: &'a dyn Algorithm,
        admit: Admit,
    ) -> Option<GrantIssuer<'a>> {
        // The grant takes precedence over a link, because only the grant says whether its URL is a
        // playlist.
        let grant = self.find_url_grant(view, result.is_ok());
        let grant_refusal = match &grant {
            Ok(grant) => self.accept_url_grant(view, grant, admit, result).err(),
            Err(reason) => Some(Refusal::from(*reason)),
        };
        let header = match (grant_refusal, &*result) {
            (None, _) => grant.ok()?.header,
            (Some(_), Ok(claims)) => self.new_grant_header(view, claims, algorithm)?,
            (Some(grant_refusal), Err(refusal)) => {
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
        let format = Format::of(header.role)?;
        let claims = result.as_ref().ok().filter(|_| is_get_or_head(view))?;
        self.grant_issuer(view, claims, header, format)
    }

    /// Returns the grant header for the session that a valid link starts, or `None` if the file is
    /// not one of the session's entries. The header does not depend on the time of day, so that the
    /// URLs in a live playlist stay the same when it is reloaded.
    pub(super) fn new_grant_header<'a>(
        &self,
        view: &View<'a>,
        claims: &Claims<'a>,
        algorithm: &'a dyn Algorithm,
    ) -> Option<GrantHeader<'a>> {
        let role = self.entry_role(view, claims, algorithm)?;
        let link = claims.link.fingerprint.id()?;
        let link_end = claims.link.expires.unwrap_or((view.now / DAY + 1) * DAY);
        let fixed_end = self.fixed_end(claims);
        let expires = fixed_end.unwrap_or(link_end.saturating_add(self.ttl));
        Some(GrantHeader {
            role,
            link_never_expires: claims.link.expires.is_none(),
            expires,
            link,
            viewer: claims.link.viewer.map(Viewer::name),
            limits: claims.limits,
            methods: claims.optional.methods(),
            exposed_claims: claims.optional.exposed(),
            link_expires: fixed_end.and(NonZeroU64::new(link_end)),
        })
    }

    fn grant_issuer<'a>(
        &'a self,
        view: &View<'a>,
        claims: &Claims<'a>,
        header: GrantHeader,
        format: Format,
    ) -> Option<GrantIssuer<'a>> {
        Some(GrantIssuer {
            key: &self.signing_key(view.tenant, claims.link.key)?.material,
            rule_id: &self.rule_id,
            header: concat(view.request, &[&header.write()?]),
            tenant: view.tenant.name,
            link: view.tenant.scope(header.link),
            host: host(view.request, &view.origin().ok()?),
            playlist_path: view.url.served,
            format,
            signed_query: authenticated_params(view, claims),
        })
    }

    /// Replaces `result` with the claims of `grant`, unless its limits or its expiry refuse the
    /// request. An expired grant must not be chosen over a valid link.
    #[inline(always)]
    fn accept_url_grant<'a>(
        &self,
        view: &View<'a>,
        grant: &UrlGrant<'a>,
        admit: Admit,
        result: &mut VerifyResult<'a>,
    ) -> VerifyResult<'a, ()> {
        let header = &grant.header;
        let (link_end, expires) = match header.link_expires {
            Some(end) => (Some(end), header.expires.min(self.latest_fixed_end(end.get()))),
            None => (NonZeroU64::new(header.expires.saturating_sub(self.ttl)), header.expires),
        };
        let link_end = link_end.filter(|_| !header.link_never_expires);
        let mut claims = (grant.key.claims(Fingerprint::Session { id: header.link, link_end }))
            .for_signed_path()
            .with_signed_query(grant.authenticated_query)
            .with_viewer(header.viewer)
            .valid_through(view, expires);
        claims.limits = header.limits;
        claims.optional = (claims.optional)
            .with_methods(view.request, header.methods)
            .with_exposed(view.request, header.exposed_claims);
        claims.query = Some(match view.params.has_token() {
            true => without(view.request, grant.query, view.params.names),
            false => grant.query,
        });
        self.check_limits(view, &claims, self.only_player_methods)
            .and_then(|()| if claims.is_current() { Ok(()) } else { admit(&claims) })
            .map_err(|reason| claims.refuse(reason))?;
        *result = Ok(claims);
        Ok(())
    }

    /// Finds the grant in the request's query, and verifies its tag.
    #[inline(always)]
    fn find_url_grant<'a>(
        &'a self,
        view: &View<'a>,
        is_link_valid: bool,
    ) -> CheckResult<UrlGrant<'a>> {
        let mut params = Params::before_search(view.url.query, &self.parameter);
        params.search(view.request);
        let reason = match params.sent() {
            Ok([sent]) => {
                match self.verify_url_grant(view, sent.unwrap_or_default(), params.rest) {
                    Ok(grant) => return Ok(grant),
                    Err(reason) => reason,
                }
            }
            Err(reason) => reason,
        };
        let may_have_repeats = reason == Reason::RepeatedTokenParam
            || reason == Reason::PlaylistGrantForOtherUrl && view.params.has_token();
        may_have_repeats
            .then(|| self.verify_with_repeated_params(view, params.rest, is_link_valid))
            .flatten()
            .ok_or(reason)
    }

    /// Verifies a request to which the player has appended the manifest's own query, as DASH's
    /// `useMPDUrlQuery` tells it to. That query has the link's token, or the manifest's grant.
    /// `query` is the request's without any grant. Returns `None` if no grant is for this URL.
    #[cold]
    fn verify_with_repeated_params<'a>(
        &'a self,
        view: &View<'a>,
        query: &'a [u8],
        is_link_valid: bool,
    ) -> Option<UrlGrant<'a>> {
        let (request, sent) = (view.request, view.url.query);
        let token_names = if view.params.has_token() { view.params.names } else { &[] };
        let is_repeated =
            |pair: &&[u8]| is_named(pair, token_names) || is_named(pair, &self.parameter);
        if pairs(sent).filter(is_repeated).count() > MAX_REPEATED_PARAMS {
            return None;
        }
        let grants = pairs(sent).filter(|pair| is_named(pair, &self.parameter)).take(MAX_GRANTS);
        // The URL in the playlist ends with its grant, and may have parameters of its own with the
        // token's names. So the token is first looked for only after the grant.
        let (own, appended) = split_at(sent, offset(sent, grants.clone().next()?));
        let appended = without(request, without(request, appended, &self.parameter), token_names);
        let own = own.strip_suffix(b"&").unwrap_or(own);
        let mut queries = ArrayVec::<_, 3>::new();
        for candidate in [query, join(request, own, appended), without(request, query, token_names)]
        {
            if !queries.contains(&candidate) {
                queries.push(candidate);
            }
        }
        let grants = grants.filter_map(|pair| value_of(pair, PARAMETER));
        let grant = queries
            .into_iter()
            .flat_map(|query| grants.clone().map(move |grant| (grant, query)))
            .find_map(|(grant, query)| {
                view.budget.with_guess_budget(|| self.verify_url_grant(view, grant, query)).ok()
            })?;
        Some(if is_link_valid { UrlGrant { authenticated_query: query, ..grant } } else { grant })
    }

    /// Verifies that the grant `sent` is for the request's path with `query`.
    #[inline(always)]
    fn verify_url_grant<'a>(
        &'a self,
        view: &View<'a>,
        sent: &'a [u8],
        query: &'a [u8],
    ) -> CheckResult<UrlGrant<'a>> {
        let request = view.request;
        let grant = base64::decode(request, sent).ok_or(Reason::InvalidPlaylistGrant)?;
        let mut groups = grant;
        let header = GrantHeader::read(&mut groups).ok_or(Reason::InvalidPlaylistGrant)?;
        let context = TagContext {
            header: split_at(grant, grant.len() - groups.len()).0,
            rule_id: &self.rule_id,
            tenant: view.tenant.name,
            host: host(request, &view.origin()?),
        };
        let subject =
            subject(request, view.url.served, query).ok_or(Reason::PlaylistGrantForOtherUrl)?;

        let mut tags_seen = 0;
        loop {
            let (shape, tags) = read_group(&mut groups).ok_or(Reason::InvalidPlaylistGrant)?;
            tags_seen += tags.len();
            if tags.is_empty() || tags_seen > MAX_TAGS {
                return Err(Reason::InvalidPlaylistGrant);
            }
            view.budget.spend(context.header.len() + subject.len())?;
            if let Some(masked) = shape.mask(request, subject) {
                view.budget.record(&[Text(context.host), Text(masked)]);
                let has_signed = |key: &&Key<Mac>| context.verifies(&key.material, masked, tags);
                if let Some(key) = self.keys.of(view.tenant).iter().find(has_signed) {
                    return Ok(UrlGrant { header, key, query, authenticated_query: query });
                }
            }
            if groups.is_empty() {
                return Err(Reason::PlaylistGrantForOtherUrl);
            }
        }
    }
}

/// Returns the parameters that `claims` authenticate. Those of a link include its token.
fn authenticated_params<'a>(view: &View<'a>, claims: &Claims<'a>) -> &'a [u8] {
    let signed = claims.signed_params.query(view).unwrap_or_default();
    if matches!(claims.link.fingerprint, Fingerprint::Session { .. }) || !view.params.has_token() {
        return signed;
    }
    let mut query = Buffer::new(view.request, signed.len() + view.url.query.len() + 1);
    query.push(signed);
    for pair in pairs(view.url.query).filter(|pair| is_named(pair, view.params.names)) {
        query.push(b"&");
        query.push(pair);
    }
    query.finish()
}

/// Returns true for GET and HEAD, the only methods whose response is the playlist itself.
pub(super) fn is_get_or_head(view: &View) -> bool {
    matches!(view.request.method(), b"GET" | b"HEAD")
}
