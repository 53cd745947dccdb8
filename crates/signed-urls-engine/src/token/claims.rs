//! What a token proves. A right signature makes a [`Claims`], which each further check hands on or
//! turns into a [`Refusal`]. The checks of time only record their result: see [`Validity`].

use ipnet::IpNet;

use super::link::{Fingerprint, Link, Viewer};
use super::validity::Validity;
use super::view::View;
use crate::wire::network::parse_network;
use crate::wire::origin::Origin;
use crate::wire::reason::{Outcome, Reason};
use crate::wire::status::Status;
use crate::wire::url::merge_slashes;

pub type Checked<'a, T = Claims<'a>> = Result<T, Refusal<'a>>;

#[derive(Clone, Copy, Default)]
pub struct Claims<'a> {
    pub link: Link<'a>,
    /// A proof that is not current opens nothing.
    pub validity: Validity,
    pub limits: Limits<'a>,
    pub session_scope: SessionScope<'a>,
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
pub enum SessionScope<'a> {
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
    pub reason: Reason,
    /// Empty unless the signature is right.
    pub link: Link<'a>,
    /// No `fallback` is tried after it. An expired link never stands in the way of a fallback,
    /// whatever else is wrong with it.
    pub is_final: bool,
}

impl From<Reason> for Refusal<'_> {
    fn from(reason: Reason) -> Self {
        Self { reason, link: Link::default(), is_final: false }
    }
}

/// The first candidate's proof that is current, or else the first proof, or else the first of the
/// refusals that got furthest.
#[inline(always)]
pub fn any<'a, C>(
    candidates: impl IntoIterator<Item = C>,
    mut check: impl FnMut(C) -> Checked<'a>,
) -> Checked<'a> {
    let mut best = Err(Refusal::from(Reason::NoToken));
    for candidate in candidates {
        match (check(candidate), &best) {
            (Ok(claims), _) if claims.is_current() => return Ok(claims),
            (Ok(claims), Err(_)) => best = Ok(claims),
            (Err(refusal), Err(earlier)) if refusal.progress() > earlier.progress() => {
                best = Err(refusal)
            }
            _ => {}
        }
    }
    best
}

impl<'a> Refusal<'a> {
    /// Of two refusals, one that is final, or else the first that found a token, or else the first.
    pub fn or_if_found(self, other: Self) -> Self {
        if other.is_final || other.reason.found_token() && !self.reason.found_token() {
            other
        } else {
            self
        }
    }

    /// How far the token got through the checks. A greater value is further.
    fn progress(&self) -> [bool; 5] {
        let status = self.reason.status();
        [
            self.is_final,
            status.is_about_time(),
            status.is_signed(),
            self.reason.found_token(),
            status != Status::Malformed,
        ]
    }
}

/// A limit that is `None` is one that the token does not have.
impl<'a> Claims<'a> {
    /// The signature is right under the key of this name.
    pub fn signed_by(key: Option<&'a str>, fingerprint: Fingerprint<'a>) -> Self {
        Self { link: Link { key, fingerprint, ..Link::default() }, ..Self::default() }
    }

    pub fn refuse(&self, reason: Reason) -> Refusal<'a> {
        Refusal {
            reason,
            link: self.link,
            is_final: reason.status().is_final() && self.is_current(),
        }
    }

    /// False when the token has expired, or is not yet valid.
    pub fn is_current(&self) -> bool {
        self.validity.is_current
    }

    pub fn require(self, is_satisfied: bool, reason: Reason) -> Checked<'a> {
        if is_satisfied { Ok(self) } else { Err(self.refuse(reason)) }
    }

    /// Records that the token is valid up to and in the second `expiry`. It never refuses.
    pub fn valid_through(mut self, view: &View, expiry: impl Into<Option<u64>>) -> Checked<'a> {
        self.link.expires = expiry.into();
        let last = self.link.expires.unwrap_or(u64::MAX).saturating_add(view.leeway);
        self.validity.last_second = last;
        self.validity.is_current &= view.now <= last;
        Ok(self)
    }

    /// Records that the token is valid before the second `expiry`. It never refuses.
    pub fn valid_before(mut self, view: &View, expiry: u64) -> Checked<'a> {
        self.link.expires = Some(expiry);
        let end = expiry.saturating_add(view.leeway);
        self.validity.last_second = end.saturating_sub(1);
        self.validity.is_current &= view.now < end;
        Ok(self)
    }

    /// Records that the token is valid from the second `start`. It never refuses.
    pub fn valid_from(mut self, view: &View, start: Option<u64>) -> Checked<'a> {
        let first = start.unwrap_or(0).saturating_sub(view.leeway);
        self.validity.first_second = first;
        self.validity.is_current &= first <= view.now;
        Ok(self)
    }

    /// The request must fall under `prefix`, an absolute URL that is still percent-encoded.
    pub fn under_url(self, view: &View<'a>, origin: &Origin<'a>, prefix: &'a [u8]) -> Checked<'a> {
        Ok(self.covering(check_url(view, origin, prefix).map_err(|reason| self.refuse(reason))?))
    }

    /// The request must fall under `prefix`, a decoded path.
    pub fn under_path(self, view: &View<'a>, prefix: Option<&'a [u8]>) -> Checked<'a> {
        let Some(prefix) = prefix else { return Ok(self) };
        Ok(self.covering(check_path(view, prefix).map_err(|reason| self.refuse(reason))?))
    }

    /// Notes whether the token's scope is a whole directory or one file, and no part of either.
    pub fn covering(self, is_whole: bool) -> Self {
        Self {
            session_scope: if is_whole { SessionScope::Directory } else { SessionScope::Nothing },
            ..self
        }
    }

    /// The signed string held this address or network.
    pub fn bound_to(mut self, network: Option<impl Into<IpNet>>) -> Self {
        self.limits.network = network.map(Into::into);
        self
    }

    /// The client must be at `network`: an address or a CIDR, as text.
    pub fn client_in(self, view: &View, network: Option<&[u8]>) -> Checked<'a> {
        let Some(network) = network else { return Ok(self) };
        let network = parse_network(network).ok_or_else(|| self.refuse(Reason::InvalidAddress))?;
        check_network(view, network).map_err(|reason| self.refuse(reason))?;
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
        check_country(view, allowed, blocked).map_err(|reason| self.refuse(reason))?;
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
    check_path(
        view,
        view.decode(origin.path_of(prefix).or_else(as_websocket).ok_or(Reason::OtherHost)?),
    )
}

/// The request must fall under `prefix`. True when that covers all of a directory or of a file's
/// name.
pub fn check_path<'a>(view: &View<'a>, prefix: &'a [u8]) -> Outcome<bool> {
    let served = view.url.served;
    let merged = || served.strip_prefix(merge_slashes(view.request, prefix));
    let rest = served.strip_prefix(prefix).or_else(merged).ok_or(Reason::OtherPath)?;
    Ok(rest.is_empty() || prefix.ends_with(b"/") || rest.contains(&b'/'))
}

fn check_network(view: &View, network: IpNet) -> Outcome {
    match view.client_ip() {
        Some(address) if network.contains(&address) => Ok(()),
        _ => Err(Reason::OtherAddress),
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
        Err(Reason::UnknownCountry)
    } else if allowed.is_none_or(listed) && !blocked.is_some_and(listed) {
        Ok(())
    } else {
        Err(Reason::OtherCountry)
    }
}
