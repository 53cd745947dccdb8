//! Sessions: a valid link earns a grant for more than its own file, which a cookie or a leading
//! path segment then carries.

mod cookie;
mod grant;
mod issue;
pub mod options;
mod redeem;

use self::cookie::Cookie;
use crate::crypto::signature::Mac;
use crate::token::algorithm::PathShape;
use crate::token::keys::Keys;
use crate::token::proof::{Checked, Proof, any};
use crate::token::view::{PathToken, View};

/// How the segment that holds a grant starts.
const SEGMENT: &str = "su-grant-";
pub const SHAPE: PathShape =
    PathShape { segments: 1, shortest: SEGMENT.len(), after_rule_path: false };

pub struct Session {
    keys: Keys<Mac>,
    /// The keys are the link's own, and a prefix link's grant names no rule: `edgecdnx`.
    native: bool,
    /// Extensions whose links start a session.
    entries: Box<[Box<[u8]>]>,
    /// The carrier is a leading path segment.
    pub in_path: bool,
    cookie: Cookie,
    ttl: u64,
    /// No `ttl` is written, so a new grant also lasts as long as its link.
    outlasts_link: bool,
    /// No `methods` is written, so a grant passes only those that players use.
    only_watches: bool,
    renew_within: u64,
    max_lifetime: Option<u64>,
    /// The protection binds its links to an address, so a grant without one is void.
    needs_address: bool,
    rule_id: String,
}

/// What a server adds to its answer to a valid request.
#[derive(Clone, Copy, Default)]
pub struct Answer<'a> {
    pub cookie: Option<&'a [u8]>,
    pub redirect: Option<&'a [u8]>,
    /// The grant is a new one, not a renewal.
    pub starts_session: bool,
}

/// True for a leading segment that looks like some session's grant, whose JSON starts with `{"`.
pub fn is_any_grant(token: PathToken) -> bool {
    let grant = token.text.strip_prefix(SEGMENT.as_bytes()).unwrap_or_default();
    token.at == 0 && grant.starts_with(b"eyJ") && grant.contains(&b'.') && !grant.contains(&b'/')
}

impl Session {
    /// The grant in a path token, if it holds one for this session.
    pub fn grant_in<'a>(&self, token: PathToken<'a>) -> Option<&'a [u8]> {
        let grant = token.text.strip_prefix(SEGMENT.as_bytes())?;
        (self.in_path && token.at == 0 && !grant.contains(&b'/')).then_some(grant)
    }

    /// Passes the request if its grant or its `link` does, and starts or renews the session.
    pub fn continue_or_start<'a>(
        &'a self,
        view: &View<'a>,
        link: Checked<'a>,
    ) -> Checked<'a, (Proof<'a>, Answer<'a>)> {
        // A grant in the path goes first, or a link beside it would redirect without end.
        let in_path = view.path_token.and_then(|token| self.grant_in(token));
        if let (None, Ok(proof)) = (in_path, link)
            && let Some(answer) = self.start(view, &proof)
        {
            return Ok((proof, answer));
        }

        let granted = match in_path {
            Some(grant) => self.redeem(view, grant),
            None => {
                let [cookies] = view.cookies(&self.cookie.name);
                any(cookies, |grant| self.redeem(view, grant))
            }
        };
        match (link, granted) {
            // Even beside a valid link the cookie is renewed, to be there when the link ends.
            (Ok(proof), Ok((_, renewal))) => Ok((proof, renewal)),
            (Ok(proof), Err(_)) => {
                let replacement = in_path.and_then(|_| self.start(view, &proof));
                Ok((proof, replacement.unwrap_or_default()))
            }
            (Err(refusal), granted) => granted.map_err(|other| refusal.or_if_found(other)),
        }
    }
}
