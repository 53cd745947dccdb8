//! One protection's look at one request: the steps that all algorithms share.

use std::cell::RefCell;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::crypto::signature::Part;
use crate::token::keys::BAD_SIGNATURE;
use crate::wire::cookies::{self, Values};
use crate::wire::encoding::percent_decode;
use crate::wire::headers;
use crate::wire::network::{parse_network, text_of};
use crate::wire::origin::Origin;
use crate::wire::query::{self, Name};
use crate::wire::request::Request;
use crate::wire::status::{Cause, NO_TOKEN, Outcome, Status, Why, malformed, refusal};
use crate::wire::url::{Url, directory, merge_slashes};

pub const REPEATED: Why = malformed!("a token parameter is given twice");
pub const OUTSIDE: Why = refusal!(OutOfScope, "the token is for other paths");
pub const OTHER_HOST: Why = refusal!(OutOfScope, "the token is for another host or scheme");
const EXPIRED: Why = refusal!(Expired, "the token's time is over");
const NO_ADDRESS: Why = refusal!(BadSignature, "the client has no IP address to check");

/// Bytes that a protection may hash with each key, for a target of up to 8 KiB. One token in all
/// its spellings always fits; eight cookies, each against a path of that length, do not.
const WORK: usize = 12 * 8192;

/// Path segments that hold a token.
#[derive(Clone, Copy)]
pub struct PathToken<'a> {
    /// The segments as sent, without the slashes around them.
    pub text: &'a [u8],
    /// Where they stood in [`Url::path`]: 0 for a leading token.
    pub at: usize,
}

/// What a token has been shown to say.
#[derive(Clone, Copy, Default)]
pub struct Proof<'a> {
    pub key: Option<&'a str>,
    pub expires: Option<u64>,
    /// The limits that a session inherits.
    pub network: Option<IpNet>,
    pub countries: Option<&'a [u8]>,
    pub blocked_countries: Option<&'a [u8]>,
    /// Kilobytes a second.
    pub rate: Option<u32>,
    /// The token covers some of the request's directory, by a pattern or prefix. The client chose
    /// the file name, so it must not earn a session for the rest.
    pub partial: bool,
    /// A URL prefix for which the link asks for a session.
    pub session_prefix: Option<&'a [u8]>,
}

/// What a server adds to its answer to a valid request.
#[derive(Clone, Copy, Default)]
pub struct Answer<'a> {
    pub cookie: Option<&'a [u8]>,
    pub redirect: Option<&'a [u8]>,
    /// The grant is a new one, not a renewal.
    pub starts_session: bool,
}

/// The query parameters that hold a token.
#[derive(Clone, Copy)]
pub struct TokenParams<'a> {
    pub names: &'a [Name],
    /// The query holds nothing else.
    pub alone: bool,
}

pub struct Attempt<'a> {
    pub request: &'a dyn Request,
    /// Without any path token.
    pub url: Url<'a>,
    /// The path token, whichever protection of the rule it belongs to.
    pub path_token: Option<PathToken<'a>>,
    /// The rule's `path`, decoded.
    pub rule_path: &'a [u8],
    pub now: u64,
    pub leeway: u64,
    pub sees_cookies: bool,
    /// Collects the signed strings, masked, for an explanation.
    pub trace: Option<&'a RefCell<Vec<String>>>,
    pub work: usize,
    /// The work spent on other spellings of the origin, which is counted apart.
    pub respelling_work: usize,
    pub params: Option<TokenParams<'a>>,
    /// The application's parameters that a valid path token held, and that join the query.
    pub carried_params: &'a [u8],
    pub proof: Proof<'a>,
    pub answer: Answer<'a>,
}

impl<'a> Attempt<'a> {
    /// The values of a token's query parameters, as sent. The first of `names` holds the
    /// signature: without it there is no token, and the others are the application's.
    #[inline(always)]
    pub fn params<const N: usize>(
        &mut self,
        names: &'a [Name; N],
    ) -> Outcome<[Option<&'a [u8]>; N]> {
        if self.url.query.is_empty() {
            return Err(NO_TOKEN);
        }
        let found = query::find(self.url.query, names);
        if !matches!(found.values.first(), Some(Some(_))) {
            return Err(NO_TOKEN);
        }
        self.params = Some(TokenParams { names, alone: !found.others });
        if found.repeated { Err(REPEATED) } else { Ok(found.values) }
    }

    /// Like [`Attempt::params`], percent-decoded, and empty where absent.
    #[inline(always)]
    pub fn decoded_params<const N: usize>(
        &mut self,
        names: &'a [Name; N],
    ) -> Outcome<[&'a [u8]; N]> {
        let values = self.params(names)?;
        let mut decoded = [b"".as_slice(); N];
        for (slot, value) in decoded.iter_mut().zip(values) {
            *slot = self.decode(value.unwrap_or_default());
        }
        Ok(decoded)
    }

    /// The application's query: all but the parameters that [`Attempt::params`] found.
    pub fn other_params(&self) -> &'a [u8] {
        let sent = self.url.query;
        self.with_carried(self.params.map_or(sent, |token| token.remove_from(self.request, sent)))
    }

    #[inline(always)]
    pub fn with_carried(&self, query: &'a [u8]) -> &'a [u8] {
        query::join(self.request, query, self.carried_params)
    }

    /// The values of a header that holds a token. It is hidden whenever cookies are.
    pub fn headers(&self, name: &str) -> Values<'a> {
        if self.sees_cookies { headers::find(self.request, name) } else { Values::new() }
    }

    #[inline(always)]
    pub fn cookies<const N: usize>(&self, names: &[Name; N]) -> [Values<'a>; N] {
        cookies::find(if self.sees_cookies { self.request.cookies() } else { b"" }, names)
    }

    #[inline]
    pub fn decode(&self, text: &'a [u8]) -> &'a [u8] {
        percent_decode(self.request, text)
    }

    /// Passes if any candidate does. Otherwise the refusal is the first of those that got furthest.
    pub fn any<T>(
        &mut self,
        candidates: impl IntoIterator<Item = T>,
        mut check: impl FnMut(&mut Self, T) -> Outcome,
    ) -> Outcome {
        let progress = |&Cause { status, found_token, .. }| {
            (status.is_signed(), found_token, status != Status::Malformed)
        };
        let start = self.proof;
        let mut best = (NO_TOKEN, start);
        for candidate in candidates {
            let Err(refusal) = check(self, candidate) else { return Ok(()) };
            if progress(refusal) > progress(best.0) {
                best = (refusal, self.proof);
            }
            self.proof = start;
        }
        self.proof = best.1;
        Err(best.0)
    }

    /// Passes if the link or any cookie of this `name` does. The refusal is the link's, if the
    /// request has one.
    pub fn link_or_cookies(
        &mut self,
        link: Outcome,
        name: &[Name; 1],
        check: impl FnMut(&mut Self, &'a [u8]) -> Outcome,
    ) -> Outcome {
        let Err(refusal) = link else { return link };
        let ([cookies], link_proof) = (self.cookies(name), std::mem::take(&mut self.proof));
        match self.any(cookies, check) {
            Err(_) if refusal.found_token => {
                self.proof = link_proof;
                link
            }
            outcome => outcome,
        }
    }

    /// Accounts for hashing `message` with each key.
    #[inline]
    pub fn about_to_hash(&mut self, message: &[Part]) -> Outcome {
        self.note(message);
        let len = |part: &Part| if let Part::Text(text) = part { text.len() } else { 0 };
        self.spend(message.iter().map(len).sum())
    }

    /// Accounts for work, in bytes hashed. This is what bounds the cost of a pile of cookies.
    #[inline]
    pub fn spend(&mut self, bytes: usize) -> Outcome {
        self.work += bytes;
        if self.work > WORK && self.work > 12 * self.request.target().len() {
            return Err(refusal!(BadSignature, "too many tokens to try them all"));
        }
        Ok(())
    }

    /// Records a signed string for the explanation, if one is wanted.
    #[inline]
    pub fn note(&self, message: &[Part]) {
        #[cold]
        fn masked(message: &[Part]) -> String {
            let text = |part: &Part| match part {
                Part::Text(text) => String::from_utf8_lossy(text).into_owned(),
                Part::Secret | Part::Hidden(_) => "<secret>".into(),
            };
            message.iter().map(text).collect()
        }
        if let Some(trace) = self.trace {
            trace.borrow_mut().push(masked(message));
        }
    }

    /// The token holds up to and in the second `expiry`.
    #[inline]
    pub fn valid_through(&mut self, expiry: u64) -> Outcome {
        self.proof.expires = Some(expiry);
        if self.now > expiry.saturating_add(self.leeway) { Err(EXPIRED) } else { Ok(()) }
    }

    /// The token holds before the second `expiry`.
    pub fn valid_before(&mut self, expiry: u64) -> Outcome {
        self.proof.expires = Some(expiry);
        if self.now >= expiry.saturating_add(self.leeway) { Err(EXPIRED) } else { Ok(()) }
    }

    pub fn valid_from(&self, start: u64) -> Outcome {
        if self.now.saturating_add(self.leeway) < start {
            return Err(refusal!(NotYetValid, "the token's time has not begun"));
        }
        Ok(())
    }

    pub fn origin(&self) -> Outcome<Origin<'a>> {
        Origin::parse(self.request.base_url())
            .ok_or(malformed!("the public URL is not scheme://host; see signed_urls_base_url"))
    }

    /// Passes if `check` finds the signature right over `origin` as it was sent, or else over
    /// another spelling of it.
    #[inline]
    pub fn signed_at(
        &mut self,
        origin: &Origin<'a>,
        mut check: impl FnMut(&mut Self, &'a [u8]) -> Outcome,
    ) -> Outcome {
        match check(self, origin.text) {
            Err(BAD_SIGNATURE) => self.signed_at_respelling(origin, &mut check),
            outcome => outcome,
        }
    }

    /// These guesses have an allowance of their own, or a stale token could use up that of the
    /// good cookie behind it.
    #[cold]
    fn signed_at_respelling(
        &mut self,
        origin: &Origin<'a>,
        check: &mut dyn FnMut(&mut Self, &'a [u8]) -> Outcome,
    ) -> Outcome {
        let noted = self.trace.map_or(0, |trace| trace.borrow().len());
        std::mem::swap(&mut self.work, &mut self.respelling_work);
        let decisive = origin.respellings(self.request).into_iter().find_map(|text| {
            let outcome = check(self, text);
            if let (Err(_), Some(trace)) = (outcome, self.trace) {
                // A wrong guess explains nothing.
                trace.borrow_mut().truncate(noted);
            }
            (outcome != Err(BAD_SIGNATURE)).then_some(outcome)
        });
        std::mem::swap(&mut self.work, &mut self.respelling_work);
        if decisive == Some(Ok(())) { Ok(()) } else { Err(BAD_SIGNATURE) }
    }

    /// The request must fall under `prefix`, an absolute URL that is still percent-encoded.
    pub fn under_url(&mut self, origin: &Origin<'a>, prefix: &'a [u8]) -> Outcome {
        let as_websocket = || origin.websocket(self.request)?.path_of(prefix);
        let path = origin.path_of(prefix).or_else(as_websocket).ok_or(OTHER_HOST)?;
        self.under_path(self.decode(path))
    }

    /// The request must fall under `prefix`, a decoded path.
    pub fn under_path(&mut self, prefix: &'a [u8]) -> Outcome {
        let served = self.url.served;
        let prefix =
            if served.starts_with(prefix) { prefix } else { merge_slashes(self.request, prefix) };
        self.proof.partial = prefix.len() > directory(served).len() && prefix != served;
        if served.starts_with(prefix) { Ok(()) } else { Err(OUTSIDE) }
    }

    pub fn client_ip(&self) -> Option<IpAddr> {
        self.request.client_ip().map(|address| address.to_canonical())
    }

    /// The client's address, for a signed string that binds the token to it.
    pub fn bind_client(&mut self) -> Outcome<IpAddr> {
        let address = self.client_ip().ok_or(NO_ADDRESS)?;
        self.proof.network = Some(address.into());
        Ok(address)
    }

    /// [`Attempt::bind_client`] as text if `wanted`, else nothing.
    #[inline]
    pub fn bind_client_text(&mut self, wanted: bool) -> Outcome<&'a [u8]> {
        if wanted {
            self.bind_client().map(|address| text_of(self.request, address))
        } else {
            Ok(b"")
        }
    }

    /// The client must be at `network`: an address or a CIDR, as text.
    pub fn client_in(&mut self, network: &[u8]) -> Outcome {
        let network = parse_network(network).ok_or(malformed!("the token's address is not one"))?;
        self.proof.network = Some(network);
        if self.client_ip().is_some_and(|address| network.contains(&address)) {
            Ok(())
        } else {
            Err(refusal!(WrongClient, "the token is for another address"))
        }
    }

    /// The client's country must be among `allowed` and not among `blocked`: comma-separated codes.
    pub fn country_in(&mut self, allowed: Option<&'a [u8]>, blocked: Option<&'a [u8]>) -> Outcome {
        if allowed.is_none() && blocked.is_none() {
            return Ok(());
        }
        (self.proof.countries, self.proof.blocked_countries) = (allowed, blocked);
        let country = self.request.country().trim_ascii();
        let listed = |codes: &[u8]| {
            codes.split(|&b| b == b',').any(|code| code.trim_ascii().eq_ignore_ascii_case(country))
        };
        // Geolocation modules say "-" or "--" for an address that they do not know.
        if country.len() != 2 || !country.iter().all(u8::is_ascii_alphabetic) {
            Err(refusal!(WrongClient, "the client's country is unknown; see signed_urls_country"))
        } else if allowed.is_none_or(listed) && !blocked.is_some_and(listed) {
            Ok(())
        } else {
            Err(refusal!(WrongClient, "the token is for other countries"))
        }
    }
}

impl TokenParams<'_> {
    #[inline]
    pub fn remove_from<'a>(&self, request: &'a dyn Request, query: &'a [u8]) -> &'a [u8] {
        if self.alone { b"" } else { query::without(request, query, self.names) }
    }
}
