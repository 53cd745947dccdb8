//! Starting and renewing a session.

use super::grant::Grant;
use super::scope::Scope;
use super::{Carrier, GRANT_SEGMENT_PREFIX, Session, SessionResponse};
use crate::crypto::signature::Mac;
use crate::token::algorithm::Algorithm;
use crate::token::claims::Claims;
use crate::token::keys::Key;
use crate::token::link::{Link, Viewer};
use crate::token::tenant::Tenant;
use crate::token::view::View;
use crate::wire::base64;
use crate::wire::bytes::concat;
use crate::wire::encoding::percent_encode;
use crate::wire::normalize::escape_like_browser;
use crate::wire::origin::Origin;
use crate::wire::query;
use crate::wire::tenant::TenantName;

/// The default of `maxLifetime`, in seconds. A session for an `edgecdnx` prefix has no default.
pub(super) const DEFAULT_MAX_LIFETIME: u64 = 86_400;

impl Session {
    /// Issues a cookie or path grant for a valid link, or returns `None` if the link starts no
    /// session.
    pub(super) fn start<'a>(
        &'a self,
        view: &View<'a>,
        claims: &Claims<'a>,
        algorithm: &'a dyn Algorithm,
    ) -> Option<SessionResponse<'a>> {
        let (request, scope) = (view.request, self.scope(view, claims, algorithm).ok()?);
        let (origin, key) = (view.origin().ok()?, self.signing_key(view.tenant, claims.link.key)?);
        let prefix = match scope {
            Scope::Prefix(prefix) => prefix,
            Scope::Directory(directory) => {
                let is_allowed_in_path =
                    |byte: u8| byte.is_ascii_graphic() && !b"%?#".contains(&byte);
                concat(
                    request,
                    &[origin.text, percent_encode(request, directory, is_allowed_in_path)],
                )
            }
        };

        let limits = claims.limits;
        let address =
            limits.network.map(|network| match network.prefix_len() == network.max_prefix_len() {
                true => network.addr().to_string(),
                false => network.to_string(),
            });
        // The values converted here are all ASCII by now. If a limit were not, `?` keeps it in the
        // grant, where dropping it would lift the limit.
        let text = |bytes| std::str::from_utf8(bytes).unwrap_or("?");
        let link = Some(claims.link).filter(|_| self.grants_name_link);
        let id = link.and_then(|link| link.fingerprint.id()).map(|id| id.to_string());
        let viewer = link.and_then(|link| link.viewer).map(Viewer::percent_encoded);
        let ((rate, limit_rate), fixed_end) = (limits.rate_for_grant(), self.fixed_end(claims));
        let grant = Grant {
            key_name: key.name(),
            expires: 0,
            service: text(origin.authority),
            url: &base64::encode_url(prefix),
            ip: address.as_deref(),
            issued: None,
            rule: matches!(scope, Scope::Directory(_)).then_some(&self.rule_id),
            countries: limits.countries.map(text),
            blocked_countries: limits.blocked_countries.map(text),
            rate,
            link: id.as_deref(),
            link_expires: claims.link.expires.filter(|_| link.is_some() || fixed_end.is_some()),
            viewer: viewer.as_deref(),
            tenant: view.tenant.name.map(TenantName::as_str),
            methods: claims.optional.methods().map(text),
            limit_rate,
            max_streams: limits.max_streams,
            claims: claims.optional.exposed().map(text),
            fixed_end: fixed_end.is_some(),
        };
        let link_expiry =
            if self.outlasts_link { claims.link.expires.unwrap_or(u64::MAX) } else { 0 };
        let until = fixed_end.unwrap_or(view.now.saturating_add(self.ttl).max(link_expiry));
        let grant = self.with_expiry(grant, view.now, until);
        let signed = grant.sign(&key.material);

        // Only GET and HEAD are redirected, because a 302 would turn any other method into GET and
        // lose its body.
        let redirects =
            self.carrier == Carrier::Path && matches!(request.method(), b"GET" | b"HEAD");
        let redirect = redirects.then(|| {
            let query = claims.query.unwrap_or(view.params.rest);
            let rest = escape_like_browser(query::path_with_query(request, view.url.path, query));
            // The location starts with the grant's segment, so a path such as `//host` cannot make
            // it name another host.
            let location = format!("/{GRANT_SEGMENT_PREFIX}{}{rest}", signed.replace('=', ""));
            concat(request, &[location.as_bytes()])
        });
        // The cookie is set with `carrier: path` too. Some players go back to their original URL,
        // to reload a live playlist or, as ffmpeg does for DASH, to resolve segments. Those players
        // do keep cookies.
        let cookie = self.cookie.header(view, &signed, &origin, prefix, grant.expires);
        Some(SessionResponse {
            cookie: Some(cookie),
            redirect,
            starts_session: true,
            ..SessionResponse::default()
        })
    }

    /// Returns the `Set-Cookie` value that replaces `grant`, which covers `prefix` and is about to
    /// expire. Returns `None` if the grant cannot be extended.
    #[cold]
    pub(super) fn renewal_cookie<'a>(
        &self,
        view: &View<'a>,
        grant: &Grant,
        link: Link,
        origin: &Origin,
        prefix: &'a [u8],
    ) -> Option<&'a [u8]> {
        // A path grant cannot be renewed, nor can one whose link chose its end. A grant
        // that should name its link and does not is not
        // renewed either, because revoking the link would not revoke it.
        if self.carrier == Carrier::Path
            || grant.fixed_end
            || self.grants_name_link && grant.link.is_none()
        {
            return None;
        }
        let (key, issued) =
            (self.signing_key(view.tenant, link.key)?, self.start_time(grant, view.now));
        let until = view.now.saturating_add(self.ttl);
        let renewed = self.with_expiry(Grant { key_name: key.name(), ..*grant }, issued, until);
        (renewed.expires > link.expires?.max(view.now)).then(|| {
            self.cookie.header(view, &renewed.sign(&key.material), origin, prefix, renewed.expires)
        })
    }

    /// Returns for how many seconds a session can stay valid after its link expires, or `None` if
    /// it can be renewed indefinitely. In a group, any of the rules may keep the session valid.
    pub fn max_duration_after_link(&self) -> Option<u64> {
        if let Some(group) = self.group_settings {
            return group.max_duration_after_link;
        }
        match self.carrier {
            Carrier::Playlist if !self.is_native => Some(self.max_unrenewed_duration()),
            Carrier::Path => Some(self.max_unrenewed_duration()),
            _ => self.max_lifetime.or((!self.is_native).then_some(DEFAULT_MAX_LIFETIME)),
        }
    }

    /// Returns the Unix time at which the session started. A grant that was issued without a
    /// maximum lifetime does not record that, so the time is estimated from its expiry.
    pub(super) fn start_time(&self, grant: &Grant, now: u64) -> u64 {
        grant.issued.unwrap_or(grant.expires.saturating_sub(self.ttl).min(now))
    }

    /// Returns the time beyond which a session that started at `issued` cannot be renewed, or
    /// `None` if it has no maximum lifetime.
    pub(super) fn lifetime_end(&self, grant: &Grant, issued: u64) -> Option<u64> {
        if grant.fixed_end {
            return Some(self.latest_fixed_end(grant.link_expires.unwrap_or(issued)));
        }
        let lifetime = self.max_lifetime.or(grant.rule.map(|_| DEFAULT_MAX_LIFETIME))?;
        // A path grant is never renewed, so its start shows whether this rule's `ttl` has passed,
        // even if another rule of the group issued it for longer.
        let is_limited_by_ttl =
            self.carrier == Carrier::Path && self.group_settings.is_some() && !self.outlasts_link;
        Some(issued.saturating_add(if is_limited_by_ttl {
            lifetime.min(self.ttl)
        } else {
            lifetime
        }))
    }

    /// Returns the key that signs new grants: the session's first key or, for `edgecdnx`, the key
    /// that verified the request.
    pub(super) fn signing_key<'a>(
        &'a self,
        tenant: Tenant<'a>,
        verified_by: Option<&str>,
    ) -> Option<&'a Key<Mac>> {
        self.keys.named_or_first(tenant, verified_by.filter(|_| self.is_native))
    }

    /// Returns `grant` with its expiry set to `until`, or to the end of the session's lifetime if
    /// that is earlier.
    fn with_expiry<'g>(&self, grant: Grant<'g>, issued: u64, until: u64) -> Grant<'g> {
        let lifetime_end = self.lifetime_end(&grant, issued);
        Grant {
            expires: until.min(lifetime_end.unwrap_or(u64::MAX)),
            issued: lifetime_end.map(|_| issued),
            ..grant
        }
    }
}
