//! Sessions, in which a valid link is issued grants for more files than its own. A cookie or a
//! leading path segment carries a grant for a directory. A playlist carries a grant for each URL in
//! it.

mod cookie;
mod grant;
mod grant_cache;
#[cfg(feature = "tools")]
pub mod grant_terms;
pub mod group;
mod in_playlist;
mod inherited;
mod issue;
pub mod options;
pub mod playlist;
mod scope;
mod session_end;
mod subject;
mod url_grant;
mod verify;

use self::cookie::Cookie;
use self::group::GroupSettings;
use self::playlist::GrantIssuer;
use crate::crypto::signature::Mac;
use crate::token::algorithm::Algorithm;
use crate::token::claims::{Claims, SessionScope};
use crate::token::keys::Keys;
use crate::token::path_token::{Extent, PathShape};
use crate::token::refusal::{Refusal, VerifyResult};
use crate::token::view::{PathToken, View};
use crate::wire::cookies::Values;
use crate::wire::query::Name;
use crate::wire::reason::{CheckResult, Reason};

/// The prefix of the path segment that contains a grant.
const GRANT_SEGMENT_PREFIX: &str = "su-grant-";
/// Describes a grant's path segment to the code that searches paths for tokens.
pub const GRANT_PATH_SHAPE: PathShape = PathShape {
    segments: 1,
    min_len: GRANT_SEGMENT_PREFIX.len(),
    after_rule_path: false,
    matcher: |segment| {
        looks_like_grant(PathToken { text: segment.text, at: 0 }).then_some(Extent::Alone)
    },
};

/// Where the client sends a session's grant.
#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    Cookie,
    Path,
    Playlist,
}

/// A protection's `session` options, with the keys that sign its grants.
pub struct Session {
    keys: Keys<Mac>,
    /// True if sessions are part of the vendor's own format, as with `edgecdnx`. Grants are then
    /// signed with the link's keys, and the grant for a prefix link names no rule.
    is_native: bool,
    /// The extensions of the entries, which are the files whose links start a session.
    entry_extensions: Box<[Box<[u8]>]>,
    /// Compiled glob patterns for the names of further files whose links start a session.
    entry_names: Box<[Box<[u8]>]>,
    /// How many levels above its playlist's directory a grant starts.
    parents: u8,
    pub carrier: Carrier,
    /// The query parameter that contains the grant under `carrier: playlist`.
    parameter: [Name; 1],
    cookie: Cookie,
    ttl: u64,
    /// True if a new grant lasts at least as long as its link, which is the default without `ttl`.
    outlasts_link: bool,
    /// True if the protection has no `methods`, or its links sign their method, so that a grant allows
    /// only the methods that players use.
    only_player_methods: bool,
    /// True if each link is signed for one method.
    link_signs_method: bool,
    /// True if a link can say when its session ends.
    has_session_end: bool,
    renew_within: u64,
    max_lifetime: Option<u64>,
    /// True if the protection binds its links to a client address, so that a grant without one is
    /// invalid.
    needs_address: bool,
    /// The id that grants sign: that of `group`, or else the rule's own.
    rule_id: String,
    /// The option `group`, as it is written.
    group: Option<Box<str>>,
    /// The settings of the session's group, if it is in one.
    group_settings: Option<GroupSettings>,
    /// True if grants record their link's id, expiry and viewer, as `revocations`, `viewer` and
    /// `maxClients` require.
    pub grants_name_link: bool,
}

/// What a session adds to the response to a valid request.
#[derive(Clone, Copy, Default)]
pub struct SessionResponse<'a> {
    pub cookie: Option<&'a [u8]>,
    pub redirect: Option<&'a [u8]>,
    /// True if the grant is a new one, and not a renewal.
    pub starts_session: bool,
    /// The issuer of grants for the URLs in the response, if the response is a playlist.
    pub playlist: Option<GrantIssuer<'a>>,
}

/// A callback that says whether the protection would admit verified claims. The protection checks
/// whatever the session returns, so the session needs the callback only to choose among several
/// tokens.
pub type Admit<'c> = &'c dyn Fn(&Claims) -> CheckResult;

/// Returns true for a leading path segment that looks like a grant of any session. `eyJ` is the
/// base64 of the `{"` with which a grant's JSON starts.
pub fn looks_like_grant(token: PathToken) -> bool {
    let grant = token.text.strip_prefix(GRANT_SEGMENT_PREFIX.as_bytes()).unwrap_or_default();
    token.at == 0 && grant.starts_with(b"eyJ") && grant.contains(&b'.') && !grant.contains(&b'/')
}

impl Session {
    /// Returns the signed grant in a path token, if this session's carrier is the path and the
    /// token has the grant prefix.
    pub fn grant_in<'a>(&self, token: PathToken<'a>) -> Option<&'a [u8]> {
        let grant = token.text.strip_prefix(GRANT_SEGMENT_PREFIX.as_bytes())?;
        (self.carrier == Carrier::Path && token.at == 0 && !grant.contains(&b'/')).then_some(grant)
    }

    /// Returns the names of the query parameters that carry this session's grants.
    pub fn params(&self) -> &[Name] {
        if self.carrier == Carrier::Playlist { &self.parameter } else { &[] }
    }

    /// Verifies any grant in the request, and returns what the response needs to start or renew the
    /// session. `result` comes in as the result of verifying the link with `algorithm`, and is
    /// replaced with the grant's result if the grant decides.
    pub fn continue_or_start<'a>(
        &'a self,
        view: &View<'a>,
        result: &mut VerifyResult<'a>,
        algorithm: &'a dyn Algorithm,
        admit: Admit,
    ) -> SessionResponse<'a> {
        if self.carrier != Carrier::Playlist {
            return self.handle_directory_grant(view, result, algorithm, admit);
        }
        // EdgeCDN-X's cookie is part of the vendor's format, so it is issued and accepted whatever
        // the carrier.
        let asks_for_cookie =
            matches!(result, Ok(Claims { session_scope: SessionScope::Prefix(_), .. }));
        let response = if asks_for_cookie {
            self.handle_directory_grant(view, result, algorithm, admit)
        } else {
            SessionResponse::default()
        };
        let playlist = self.handle_playlist_grant(view, result, algorithm, admit);
        match result {
            Err(_) if self.is_native => self.handle_directory_grant(view, result, algorithm, admit),
            _ => SessionResponse { playlist, ..response },
        }
    }

    /// Does the work of [`Self::continue_or_start`] for a grant in a cookie or in the path.
    fn handle_directory_grant<'a>(
        &'a self,
        view: &View<'a>,
        result: &mut VerifyResult<'a>,
        algorithm: &'a dyn Algorithm,
        admit: Admit,
    ) -> SessionResponse<'a> {
        // A grant in the path takes precedence, or a link in the same URL would cause a redirect
        // loop.
        let path_grant = view.path_token.and_then(|token| self.grant_in(token));
        if let (None, Ok(claims)) = (path_grant, &*result)
            && let Some(response) = self.start(view, claims, algorithm)
        {
            return response;
        }

        let [grants] = match path_grant {
            Some(grant) => [Values::from_iter([grant])],
            None => view.cookies(&self.cookie.name),
        };
        let mut grant_refusal = Refusal::from(Reason::NoToken);
        for grant in &grants {
            let mut renewal = None;
            let claims = match self.verify_grant(view, grant, &mut renewal) {
                Ok(claims) => claims,
                Err(refusal) => {
                    grant_refusal = grant_refusal.or_if_further(refusal);
                    continue;
                }
            };
            // An expired or revoked grant must not be chosen over a valid one that follows it.
            if (grants.len() > 1 || !claims.is_current())
                && let Err(reason) = admit(&claims)
            {
                grant_refusal = grant_refusal.or_if_further(claims.refuse(reason));
                continue;
            }
            if result.is_err() {
                *result = Ok(claims);
            }
            // The cookie is renewed even if the link is valid, so that it is still there when the
            // link expires.
            return SessionResponse { cookie: renewal, ..SessionResponse::default() };
        }
        match result {
            Ok(claims) => {
                path_grant.and_then(|_| self.start(view, claims, algorithm)).unwrap_or_default()
            }
            Err(refusal) => {
                *refusal = refusal.or_if_found(grant_refusal);
                SessionResponse::default()
            }
        }
    }
}
