//! What a token proves. A right signature makes a [`Proof`], which each further check hands on or
//! turns into a [`Refusal`].

use ipnet::IpNet;

use super::link::{Link, Seal, Viewer};
use super::view::View;
use crate::wire::network::parse_network;
use crate::wire::origin::Origin;
use crate::wire::status::{NO_TOKEN, Outcome, Status, Why, malformed, refusal};
use crate::wire::url::merge_slashes;

pub const OUTSIDE: Why = refusal!(OutOfScope, "the token is for other paths");
pub const OTHER_HOST: Why = refusal!(OutOfScope, "the token is for another host or scheme");
const EXPIRED: Why = refusal!(Expired, "the token's time is over");

pub type Checked<'a, T = Proof<'a>> = Result<T, Refusal<'a>>;

#[derive(Clone, Copy, Default)]
pub struct Proof<'a> {
    pub link: Link<'a>,
    pub limits: Limits<'a>,
    pub earns: Earns<'a>,
    /// The application's query, where that is not just what the token leaves of the client's.
    pub query: Option<&'a [u8]>,
    /// The values of the headers that the link sets on the answer, a line for each.
    pub headers: &'a [u8],
    /// This token signs no parameter, though others of its algorithm do. Only the one that passed
    /// can say: a client may send more beside it.
    pub leaves_query: bool,
}

/// The limits that a session inherits.
#[derive(Clone, Copy, Default)]
pub struct Limits<'a> {
    pub network: Option<IpNet>,
    pub countries: Option<&'a [u8]>,
    pub blocked_countries: Option<&'a [u8]>,
    /// Kilobytes a second.
    pub rate: Option<u32>,
}

/// The session that a link can start.
#[derive(Clone, Copy, Default)]
pub enum Earns<'a> {
    /// One for its directory, if it is a playlist's.
    #[default]
    Directory,
    /// Its pattern or prefix covers only some of the directory. The client chose the file name, so
    /// that must not earn it the rest.
    Nothing,
    /// One for this URL prefix, which the link asks for.
    Prefix(&'a [u8]),
}

#[derive(Clone, Copy)]
pub struct Refusal<'a> {
    pub why: Why,
    /// Empty unless the signature is right.
    pub link: Link<'a>,
}

impl From<Why> for Refusal<'_> {
    fn from(why: Why) -> Self {
        Self { why, link: Link::default() }
    }
}

/// Passes if any candidate does. Otherwise the refusal is the first of those that got furthest.
#[inline(always)]
pub fn any<'a, C, T>(
    candidates: impl IntoIterator<Item = C>,
    mut check: impl FnMut(C) -> Checked<'a, T>,
) -> Checked<'a, T> {
    let progress =
        |why: Why| (why.status.is_signed(), why.found_token, why.status != Status::Malformed);
    let mut best = Refusal::from(NO_TOKEN);
    for candidate in candidates {
        match check(candidate) {
            Ok(passed) => return Ok(passed),
            Err(refusal) if progress(refusal.why) > progress(best.why) => best = refusal,
            Err(_) => {}
        }
    }
    Err(best)
}

impl<'a> Refusal<'a> {
    /// Of two refusals, the first that found a token, or else the first.
    pub fn or_if_found(self, other: Self) -> Self {
        if other.why.found_token && !self.why.found_token { other } else { self }
    }
}

/// A limit that is `None` is one that the token does not have.
impl<'a> Proof<'a> {
    /// The signature is right under the key of this name.
    pub fn signed_by(key: Option<&'a str>, seal: Seal<'a>) -> Self {
        Self { link: Link { key, seal, ..Link::default() }, ..Self::default() }
    }

    pub fn refuse(&self, why: Why) -> Refusal<'a> {
        Refusal { why, link: self.link }
    }

    pub fn require(self, holds: bool, why: Why) -> Checked<'a> {
        if holds { Ok(self) } else { Err(self.refuse(why)) }
    }

    /// The token holds up to and in the second `expiry`.
    pub fn valid_through(mut self, view: &View, expiry: impl Into<Option<u64>>) -> Checked<'a> {
        self.link.expires = expiry.into();
        let holds = |expiry: u64| view.now <= expiry.saturating_add(view.leeway);
        self.require(self.link.expires.is_none_or(holds), EXPIRED)
    }

    /// The token holds before the second `expiry`.
    pub fn valid_before(mut self, view: &View, expiry: u64) -> Checked<'a> {
        self.link.expires = Some(expiry);
        self.require(view.now < expiry.saturating_add(view.leeway), EXPIRED)
    }

    pub fn valid_from(self, view: &View, start: Option<u64>) -> Checked<'a> {
        self.require(
            start.is_none_or(|start| start <= view.now.saturating_add(view.leeway)),
            refusal!(NotYetValid, "the token's time has not begun"),
        )
    }

    /// The request must fall under `prefix`, an absolute URL that is still percent-encoded.
    pub fn under_url(self, view: &View<'a>, origin: &Origin<'a>, prefix: &'a [u8]) -> Checked<'a> {
        Ok(self.covering(check_url(view, origin, prefix).map_err(|why| self.refuse(why))?))
    }

    /// The request must fall under `prefix`, a decoded path.
    pub fn under_path(self, view: &View<'a>, prefix: Option<&'a [u8]>) -> Checked<'a> {
        let Some(prefix) = prefix else { return Ok(self) };
        Ok(self.covering(check_path(view, prefix).map_err(|why| self.refuse(why))?))
    }

    /// Notes whether the token's scope is a whole directory or one file, and no part of either.
    pub fn covering(self, is_whole: bool) -> Self {
        Self { earns: if is_whole { Earns::Directory } else { Earns::Nothing }, ..self }
    }

    /// The signed string held this address or network.
    pub fn bound_to(mut self, network: Option<impl Into<IpNet>>) -> Self {
        self.limits.network = network.map(Into::into);
        self
    }

    /// The client must be at `network`: an address or a CIDR, as text.
    pub fn client_in(self, view: &View, network: Option<&[u8]>) -> Checked<'a> {
        let Some(network) = network else { return Ok(self) };
        let network = parse_network(network).ok_or(malformed!("the token's address is not one"))?;
        check_network(view, network).map_err(|why| self.refuse(why))?;
        Ok(self.bound_to(Some(network)))
    }

    /// The client's country must be among `allowed` and not among `blocked`: comma-separated codes.
    pub fn country_in(
        mut self,
        view: &View,
        allowed: Option<&'a [u8]>,
        blocked: Option<&'a [u8]>,
    ) -> Checked<'a> {
        (self.limits.countries, self.limits.blocked_countries) = (allowed, blocked);
        check_country(view, allowed, blocked).map_err(|why| self.refuse(why))?;
        Ok(self)
    }

    /// The signed string held this name of its viewer.
    pub fn made_for(mut self, viewer: Option<&'a [u8]>) -> Self {
        self.link.viewer = viewer.and_then(Viewer::new);
        self
    }

    /// The answer may be sent at so many kilobytes a second.
    pub fn at_rate(mut self, rate: Option<u32>) -> Self {
        self.limits.rate = rate;
        self
    }
}

impl Limits<'_> {
    /// The client must be within them.
    pub fn check(&self, view: &View) -> Outcome {
        self.network.map_or(Ok(()), |network| check_network(view, network))?;
        check_country(view, self.countries, self.blocked_countries)
    }
}

/// Like [`check_path`], for an absolute URL that is still percent-encoded.
pub fn check_url<'a>(view: &View<'a>, origin: &Origin<'a>, prefix: &'a [u8]) -> Outcome<bool> {
    let as_websocket = || origin.websocket(view.request)?.path_of(prefix);
    check_path(view, view.decode(origin.path_of(prefix).or_else(as_websocket).ok_or(OTHER_HOST)?))
}

/// The request must fall under `prefix`. True when that covers all of a directory or of a file's
/// name.
pub fn check_path<'a>(view: &View<'a>, prefix: &'a [u8]) -> Outcome<bool> {
    let served = view.url.served;
    let merged = || served.strip_prefix(merge_slashes(view.request, prefix));
    let rest = served.strip_prefix(prefix).or_else(merged).ok_or(OUTSIDE)?;
    Ok(rest.is_empty() || prefix.ends_with(b"/") || rest.contains(&b'/'))
}

fn check_network(view: &View, network: IpNet) -> Outcome {
    match view.client_ip() {
        Some(address) if network.contains(&address) => Ok(()),
        _ => Err(refusal!(WrongClient, "the token is for another address")),
    }
}

fn check_country(view: &View, allowed: Option<&[u8]>, blocked: Option<&[u8]>) -> Outcome {
    if allowed.is_none() && blocked.is_none() {
        return Ok(());
    }
    let country = view.request.country().trim_ascii();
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
