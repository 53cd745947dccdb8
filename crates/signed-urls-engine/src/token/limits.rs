//! The restrictions that a token puts on its client: a network, countries, methods, a rate and
//! counts.

use std::num::{NonZeroU8, NonZeroU32, NonZeroU64};

use ipnet::IpNet;

use super::view::View;
use crate::document::options::{Kind, OptionSpec};
use crate::wire::bytes::split;
use crate::wire::reason::{CheckResult, Reason};

pub const MAX_STREAMS: OptionSpec = OptionSpec::new(
    "maxStreams",
    Kind::Number(1, 64),
    "How many streams one viewer may play at once. Default: any number.",
);
pub const MAX_USES: OptionSpec = OptionSpec::new(
    "maxUses",
    Kind::Number(1, 1_000_000),
    "How many downloads or uploads one link allows. Default: any number.",
);

/// A link's restrictions on its client. A session that the link starts inherits them.
#[derive(Clone, Copy, Default)]
pub struct Limits<'a> {
    pub network: Option<IpNet>,
    /// The allowed country codes, separated by commas.
    pub countries: Option<&'a [u8]>,
    pub blocked_countries: Option<&'a [u8]>,
    /// The rate limit of the response, in bytes a second.
    pub rate: Option<NonZeroU64>,
    /// The link's own limit on its viewer's streams, which can only lower the policy's.
    pub max_streams: Option<NonZeroU8>,
    /// The link's own limit on its uses, which can only lower the policy's.
    pub max_uses: Option<NonZeroU32>,
    /// True if the link is not valid over plain HTTP. A cookie or path grant needs no field for this,
    /// because its prefix has the scheme.
    pub https_only: bool,
}

impl Limits<'_> {
    /// Checks the client's address and country, and the scheme.
    pub fn check(&self, view: &View) -> CheckResult {
        if self.https_only {
            check_https(view)?;
        }
        self.network.map_or(Ok(()), |network| check_network(view, network))?;
        check_country(view, self.countries, self.blocked_countries)
    }

    /// Returns the rate as a grant stores it. A whole number of kilobytes a second is in the first
    /// value, which every release reads. Any other rate is in the second, in bytes a second.
    pub fn rate_for_grant(&self) -> (Option<u32>, Option<NonZeroU64>) {
        let whole = self.rate.map(NonZeroU64::get).filter(|rate| rate % 1000 == 0);
        let kilobytes = whole.and_then(|rate| u32::try_from(rate / 1000).ok());
        (kilobytes, self.rate.filter(|_| kilobytes.is_none()))
    }
}

/// Converts a rate in kilobytes a second to bytes a second. A rate of 0 is no limit.
pub fn rate_from_kilobytes(kilobytes: u32) -> Option<NonZeroU64> {
    NonZeroU64::new(u64::from(kilobytes) * 1000)
}

/// Checks that the request's method is in `methods`, which are separated by commas. GET includes HEAD.
pub fn check_method(view: &View, methods: &[u8]) -> CheckResult {
    let method = view.request.method();
    let allows = |listed: &[u8]| listed == method || listed == b"GET" && method == b"HEAD";
    if split(methods, b',').any(allows) { Ok(()) } else { Err(Reason::OtherMethod) }
}

/// Checks that the request's public URL has the scheme `https`.
pub fn check_https(view: &View) -> CheckResult {
    if view.origin()?.is_https() { Ok(()) } else { Err(Reason::NotHttps) }
}

pub(super) fn check_network(view: &View, network: IpNet) -> CheckResult {
    match view.client_ip() {
        Some(address) if network.contains(&address) => Ok(()),
        _ => Err(Reason::OtherAddress),
    }
}

pub(super) fn check_country(
    view: &View,
    allowed: Option<&[u8]>,
    blocked: Option<&[u8]>,
) -> CheckResult {
    if allowed.is_none() && blocked.is_none() {
        return Ok(());
    }
    let country = view.request.country().trim_ascii();
    let listed = |codes: &[u8]| {
        codes.split(|&b| b == b',').any(|code| code.trim_ascii().eq_ignore_ascii_case(country))
    };
    // Geolocation modules give "-" or "--" for an address that they do not know.
    if country.len() != 2 || !country.iter().all(u8::is_ascii_alphabetic) {
        Err(Reason::UnknownCountry)
    } else if allowed.is_none_or(listed) && !blocked.is_some_and(listed) {
        Ok(())
    } else {
        Err(Reason::OtherCountry)
    }
}
