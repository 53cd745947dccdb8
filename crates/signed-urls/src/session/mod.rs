//! Sessions: a valid link earns a grant for more than its own file, which a cookie or a leading
//! path segment then carries.

mod cookie;
mod grant;
pub mod options;

use self::cookie::Cookie;
use self::grant::Grant;
use crate::crypto::signature::{Mac, Part::Text};
use crate::token::algorithm::PathShape;
use crate::token::attempt::Answer;
use crate::token::attempt::{Attempt, OTHER_HOST, PathToken};
use crate::token::keys::{Key, Keys};
use crate::wire::base64;
use crate::wire::bytes::concat;
use crate::wire::encoding::percent_encode;
use crate::wire::extension::extension;
use crate::wire::origin::Origin;
use crate::wire::spelling::escape_for_wire;
use crate::wire::status::{Outcome, malformed, refusal};
use crate::wire::url::directory;

/// How the segment that holds a grant starts.
const SEGMENT: &str = "su-grant-";
pub const SHAPE: PathShape =
    PathShape { segments: 1, shortest: SEGMENT.len(), after_rule_path: false };
/// `maxLifetime` where none is written, except for an `edgecdnx` prefix, which has none.
const LIFETIME: u64 = 86_400;

/// The methods that players use. Some POST to the stream's own URLs, for a licence.
const WATCHING: [&[u8]; 4] = [b"GET", b"HEAD", b"OPTIONS", b"POST"];

/// True for a leading segment that looks like some session's grant, whose JSON starts with `{"`.
pub fn is_any_grant(token: PathToken) -> bool {
    let grant = token.text.strip_prefix(SEGMENT.as_bytes()).unwrap_or_default();
    token.at == 0 && grant.starts_with(b"eyJ") && grant.contains(&b'.') && !grant.contains(&b'/')
}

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
    /// No `methods` is written, so a grant passes those of [`WATCHING`] alone.
    only_watches: bool,
    renew_within: u64,
    max_lifetime: Option<u64>,
    /// The protection binds its links to an address, so a grant without one is void.
    needs_address: bool,
    rule_id: String,
}

impl Session {
    /// The grant in a path token, if it holds one for this session.
    pub fn grant_in<'a>(&self, token: PathToken<'a>) -> Option<&'a [u8]> {
        let grant = token.text.strip_prefix(SEGMENT.as_bytes())?;
        (self.in_path && token.at == 0 && !grant.contains(&b'/')).then_some(grant)
    }

    /// Passes the request if its grant or its `link` does, and starts or renews the session.
    pub fn continue_or_start<'a>(&'a self, attempt: &mut Attempt<'a>, link: Outcome) -> Outcome {
        // A grant in the path goes first, or a link beside it would redirect without end.
        let in_path = attempt.path_token.and_then(|token| self.grant_in(token));
        if in_path.is_none() && link.is_ok() && self.start(attempt) {
            return Ok(());
        }

        // Even beside a valid link the cookie is renewed, to be there when the link ends.
        let link_proof = std::mem::take(&mut attempt.proof);
        let redeem = |attempt: &mut Attempt<'a>, grant| self.redeem(attempt, grant);
        let granted = match in_path {
            Some(grant) => redeem(attempt, grant),
            None => {
                let [cookies] = attempt.cookies(&self.cookie.name);
                attempt.any(cookies, redeem)
            }
        };
        match (link, granted) {
            (Err(_), Ok(())) => granted,
            (Err(refusal), Err(other)) if other.found_token && !refusal.found_token => granted,
            _ => {
                attempt.proof = link_proof;
                if in_path.is_some() && link.is_ok() && granted.is_err() {
                    self.start(attempt);
                }
                link
            }
        }
    }

    /// Issues a grant, if this valid link is one that earns it.
    fn start<'a>(&'a self, attempt: &mut Attempt<'a>) -> bool {
        let in_url = |byte: u8| byte.is_ascii_graphic() && !b"%?#".contains(&byte);
        let (proof, served) = (attempt.proof, attempt.url.served);
        let is_entry = extension(served).is_some_and(|found| {
            self.entries.iter().any(|entry| entry.eq_ignore_ascii_case(found))
        });
        if proof.session_prefix.is_none()
            && (!is_entry || proof.partial || directory(served) == b"/")
        {
            return false;
        }
        let (Ok(origin), Some(key)) = (attempt.origin(), self.signing_key(proof.key)) else {
            return false;
        };

        let (prefix, rule) = match proof.session_prefix {
            Some(prefix) => (prefix, None),
            None => {
                let directory = percent_encode(attempt.request, directory(served), in_url);
                (concat(attempt.request, &[origin.text, directory]), Some(self.rule_id.as_str()))
            }
        };
        let address =
            proof.network.map(|network| match network.prefix_len() == network.max_prefix_len() {
                true => network.addr().to_string(),
                false => network.to_string(),
            });
        // These are all ASCII by now; a limit that was not would otherwise be lost.
        let text = |bytes| std::str::from_utf8(bytes).unwrap_or("?");
        let grant = Grant {
            key_name: key.name(),
            expires: 0,
            service: text(origin.authority),
            url: &base64::encode_url(prefix),
            ip: address.as_deref(),
            issued: None,
            rule,
            countries: proof.countries.map(text),
            blocked_countries: proof.blocked_countries.map(text),
            rate: proof.rate,
        };
        let link_end = if self.outlasts_link { proof.expires.unwrap_or(u64::MAX) } else { 0 };
        let until = attempt.now.saturating_add(self.ttl).max(link_end);
        self.hand_out(attempt, &self.lasting(grant, attempt.now, until), key, &origin, prefix);
        attempt.answer.starts_session = true;
        true
    }

    /// Checks a grant that the client brings.
    fn redeem<'a>(&'a self, attempt: &mut Attempt<'a>, sealed: &'a [u8]) -> Outcome {
        let (grant, json, signature) = Grant::unseal(attempt, sealed)?;
        match grant.key_name {
            "" => self.keys.verify(attempt, &[Text(json)], &signature)?,
            name => self.keys.named(name.as_bytes())?.verify(attempt, &[Text(json)], &signature)?,
        }

        // A grant made without `maxLifetime` does not say when it began.
        let issued =
            grant.issued.unwrap_or(grant.expires.saturating_sub(self.ttl).min(attempt.now));
        let expires = grant.expires.min(self.last_second(&grant, issued).unwrap_or(u64::MAX));
        attempt.valid_through(expires)?;

        let origin = attempt.origin()?;
        if !origin.is_at(grant.service.as_bytes()) {
            return Err(OTHER_HOST);
        }
        let prefix = base64::decode(attempt.request, grant.url.as_bytes());
        let prefix = prefix.ok_or(malformed!("the session's url is not base64"))?;
        attempt.under_url(&origin, prefix)?;
        if grant.rule.map_or(!self.native, |rule| rule != self.rule_id) {
            return Err(refusal!(OutOfScope, "the session began under another rule"));
        }
        match grant.ip {
            Some(network) => attempt.client_in(network.as_bytes())?,
            None if self.needs_address => {
                return Err(refusal!(WrongClient, "the session is bound to no address"));
            }
            None => {}
        }
        attempt.country_in(
            grant.countries.map(str::as_bytes),
            grant.blocked_countries.map(str::as_bytes),
        )?;
        attempt.proof.rate = grant.rate;
        // A grant that names no rule is EdgeCDN-X's cookie, which has no such limit.
        if self.only_watches
            && grant.rule.is_some()
            && !WATCHING.contains(&attempt.request.method())
        {
            return Err(refusal!(
                WrongMethod,
                "a session is for watching, unless methods says more"
            ));
        }

        if !self.in_path
            && expires.saturating_sub(attempt.now) < self.renew_within
            && let Some(key) = self.signing_key(attempt.proof.key)
        {
            let until = attempt.now.saturating_add(self.ttl);
            let renewed = self.lasting(Grant { key_name: key.name(), ..grant }, issued, until);
            if renewed.expires > expires.max(attempt.now) {
                self.hand_out(attempt, &renewed, key, &origin, prefix);
            }
        }
        Ok(())
    }

    /// The first key, or for `edgecdnx` the one that just verified.
    fn signing_key(&self, verified_by: Option<&str>) -> Option<&Key<Mac>> {
        self.keys.pick(verified_by.filter(|_| self.native))
    }

    /// The end that no renewal passes, for a session that began at `issued`.
    fn last_second(&self, grant: &Grant, issued: u64) -> Option<u64> {
        let lifetime = self.max_lifetime.or(grant.rule.map(|_| LIFETIME))?;
        Some(issued.saturating_add(lifetime))
    }

    /// `grant`, ending at `until` or with its session's lifetime.
    fn lasting<'g>(&self, grant: Grant<'g>, issued: u64, until: u64) -> Grant<'g> {
        let last = self.last_second(&grant, issued);
        Grant {
            expires: until.min(last.unwrap_or(u64::MAX)),
            issued: last.map(|_| issued),
            ..grant
        }
    }

    fn hand_out<'a>(
        &self,
        attempt: &mut Attempt<'a>,
        grant: &Grant,
        key: &Key<Mac>,
        origin: &Origin,
        prefix: &'a [u8],
    ) {
        let sealed = grant.seal(&key.material);
        let keep = |text: String| concat(attempt.request, &[text.as_bytes()]);
        // Under `path` too: some players go back to the URL that they were given, to reload a live
        // playlist or, as ffmpeg does for DASH, to resolve segments. They do keep a cookie.
        let covered = attempt.decode(origin.path_of(prefix).unwrap_or_default());
        let max_age = grant.expires.saturating_sub(attempt.now);
        let cookie = Some(keep(self.cookie.header(attempt, &sealed, covered, max_age, origin)));
        // A 302 would turn any other method into GET, and lose its body.
        let redirects = self.in_path && matches!(attempt.request.method(), b"GET" | b"HEAD");
        let redirect = redirects.then(|| {
            let query = attempt.other_params();
            let rest =
                [attempt.url.path, if query.is_empty() { b"" } else { b"?" }, query].concat();
            // It starts with our own segment, so no path can make it name another host.
            keep(format!("/{SEGMENT}{}{}", sealed.replace('=', ""), escape_for_wire(&rest)))
        });
        attempt.answer = Answer { cookie, redirect, starts_session: false };
    }
}
