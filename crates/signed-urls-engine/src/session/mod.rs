//! Sessions: a valid link earns grants for more than its own file. A cookie or a leading path
//! segment carries one for a directory; a playlist carries one for each URL in it.

mod cookie;
mod grant;
mod in_playlist;
mod issue;
pub mod options;
pub mod playlist;
mod scope;
mod subject;
mod url_grant;
mod verify;

use self::cookie::Cookie;
use self::playlist::GrantIssuer;
use crate::crypto::signature::Mac;
use crate::token::algorithm::Algorithm;
use crate::token::claims::{Claims, SessionScope};
use crate::token::keys::Keys;
use crate::token::path_token::{Extent, PathShape};
use crate::token::refusal::{VerifyResult, any};
use crate::token::view::{PathToken, View};
use crate::wire::cookies::Values;
use crate::wire::query::Name;
use crate::wire::reason::CheckResult;

/// How the segment that holds a grant starts.
const GRANT_SEGMENT_PREFIX: &str = "su-grant-";
pub const SHAPE: PathShape = PathShape {
    segments: 1,
    min_len: GRANT_SEGMENT_PREFIX.len(),
    after_rule_path: false,
    matcher: |segment| {
        looks_like_grant(PathToken { text: segment.text, at: 0 }).then_some(Extent::Alone)
    },
};

#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    Cookie,
    Path,
    Playlist,
}

pub struct Session {
    keys: Keys<Mac>,
    /// The keys are the link's own, and a prefix link's grant names no rule: `edgecdnx`.
    is_native: bool,
    /// Extensions whose links start a session.
    entry_extensions: Box<[Box<[u8]>]>,
    /// Compiled patterns for the names of other such files.
    entry_names: Box<[Box<[u8]>]>,
    /// How many levels above its playlist's directory a grant starts.
    parents: u8,
    pub carrier: Carrier,
    /// The parameter that holds a playlist's grant.
    parameter: [Name; 1],
    cookie: Cookie,
    ttl: u64,
    /// No `ttl` is written, so a new grant also lasts as long as its link.
    outlasts_link: bool,
    /// No `methods` is written, so a grant passes only those that players use.
    only_player_methods: bool,
    renew_within: u64,
    max_lifetime: Option<u64>,
    /// The protection binds its links to an address, so a grant without one is void.
    needs_address: bool,
    rule_id: String,
    /// The policy has revocations, viewers or `maxClients`, so a grant names its link.
    pub grants_name_link: bool,
}

/// What a server adds to its answer to a valid request.
#[derive(Clone, Copy, Default)]
pub struct SessionResponse<'a> {
    pub cookie: Option<&'a [u8]>,
    pub redirect: Option<&'a [u8]>,
    /// The grant is a new one, not a renewal.
    pub starts_session: bool,
    /// The answer is a playlist, whose URLs are to get grants.
    pub playlist: Option<GrantIssuer<'a>>,
}

/// The protection's admission of verified claims. The protection applies it to whatever the session
/// returns, so the session needs it only to choose among several tokens.
pub type Admit<'c> = &'c dyn Fn(&Claims) -> CheckResult;

/// True for a leading segment that looks like some session's grant, whose JSON starts with `{"`.
pub fn looks_like_grant(token: PathToken) -> bool {
    let grant = token.text.strip_prefix(GRANT_SEGMENT_PREFIX.as_bytes()).unwrap_or_default();
    token.at == 0 && grant.starts_with(b"eyJ") && grant.contains(&b'.') && !grant.contains(&b'/')
}

impl Session {
    /// The grant in a path token, if it holds one for this session.
    pub fn grant_in<'a>(&self, token: PathToken<'a>) -> Option<&'a [u8]> {
        let grant = token.text.strip_prefix(GRANT_SEGMENT_PREFIX.as_bytes())?;
        (self.carrier == Carrier::Path && token.at == 0 && !grant.contains(&b'/')).then_some(grant)
    }

    /// The query parameters that its grants stand in.
    pub fn params(&self) -> &[Name] {
        if self.carrier == Carrier::Playlist { &self.parameter } else { &[] }
    }

    /// `checked` is what `algorithm` has made of the link. If a grant has the word instead, it
    /// becomes what is made of that. The answer starts or renews the session.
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
        // EdgeCDN-X's cookie is its vendor's, and goes on whatever the carrier.
        let asks_for_cookie =
            matches!(result, Ok(Claims { session_scope: SessionScope::Prefix(_), .. }));
        let response = if asks_for_cookie {
            self.handle_directory_grant(view, result, algorithm, admit)
        } else {
            SessionResponse::default()
        };
        let playlist = self.handle_playlist_grant(view, result, admit);
        match result {
            Err(_) if self.is_native => self.handle_directory_grant(view, result, algorithm, admit),
            _ => SessionResponse { playlist, ..response },
        }
    }

    fn handle_directory_grant<'a>(
        &'a self,
        view: &View<'a>,
        result: &mut VerifyResult<'a>,
        algorithm: &'a dyn Algorithm,
        admit: Admit,
    ) -> SessionResponse<'a> {
        // A grant in the path goes first, or a link beside it would redirect without end.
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
        let mut renewal = None;
        let grant_result = any(&grants, |grant| {
            let mut cookie = None;
            let claims = self.verify_grant(view, grant, &mut cookie)?;
            // An expired or revoked grant must not be chosen over a good one that follows it.
            if grants.len() > 1 || !claims.is_current() {
                admit(&claims).map_err(|reason| claims.refuse(reason))?;
            }
            renewal = cookie;
            Ok(claims)
        });
        match (grant_result, &*result) {
            // Even beside a valid link the cookie is renewed, to be there when the link ends.
            (Ok(_), Ok(_)) => {}
            (Err(_), Ok(claims)) => {
                return path_grant
                    .and_then(|_| self.start(view, claims, algorithm))
                    .unwrap_or_default();
            }
            (Ok(grant_result), Err(_)) => *result = Ok(grant_result),
            (Err(grant_refusal), Err(refusal)) => *result = Err(refusal.or_if_found(grant_refusal)),
        }
        SessionResponse { cookie: renewal, ..SessionResponse::default() }
    }
}
