//! Admits clients by their IP address, as a fallback for crawlers. The `User-Agent` header is not
//! used, because any client can forge it.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::Deserialize;

use super::prelude::*;
use crate::document::loader::Loader;
use crate::document::text;
use crate::wire::network::parse_network;

pub static SPEC: Spec = Spec { options: &[RANGES, RANGE_FILES], ..Spec::new("searchbots", load) };

const RANGES: OptionSpec = OptionSpec::new("ranges", Kind::List, "Addresses or CIDRs.");
const RANGE_FILES: OptionSpec = OptionSpec::new(
    "rangeFiles",
    Kind::List,
    "Files with one CIDR a line, or in the JSON that Google, Bing and Apple publish.",
);

/// One set of addresses for `ranges`, and one for each file. Rules that name the same file share
/// its set.
struct SearchBots(Vec<Arc<Ranges>>);

/// The first and last address of each range. The ranges are sorted and do not overlap.
struct Ranges(Box<[(IpAddr, IpAddr)]>);

/// The JSON in which Google, Bing and Apple publish their crawlers' addresses.
#[derive(Deserialize)]
struct PublishedRanges {
    prefixes: Vec<Prefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Prefix {
    ipv4_prefix: Option<String>,
    ipv6_prefix: Option<String>,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    if !section.has(&RANGES) && !section.has(&RANGE_FILES) {
        return section.fail(&RANGES, "searchbots needs ranges or rangeFiles");
    }
    let read = |name| section.loader.cached(name, || read_file(section.loader, name));
    let mut sets = section.non_empty_list(&RANGE_FILES, read).unwrap_or_default();
    let listed = section.non_empty_list(&RANGES, |range| network(range).ok_or(NOT_A_RANGE.into()));
    sets.extend(listed.map(Ranges::new));
    Some(Box::new(SearchBots(sets)))
}

const NOT_A_RANGE: &str = "not an address or a CIDR, such as 192.0.2.0/24";

fn network(text: &str) -> Option<IpNet> {
    parse_network(text.trim().as_bytes())
}

fn read_file(loader: &Loader, name: &str) -> Result<Arc<Ranges>, String> {
    let path = loader.resolve(name);
    let path = path.display();
    let text =
        text::decode(&loader.file(name)?).map_err(|error| format!("{path}: {}", error.message))?;
    let networks: Result<Vec<IpNet>, String> = if text.trim_start().starts_with('{') {
        let published: PublishedRanges = serde_json::from_str(&text).map_err(|error| {
            format!("{path}:{}: not JSON with a list of \"prefixes\"", error.line())
        })?;
        let ranges = published
            .prefixes
            .iter()
            .flat_map(|prefix| prefix.ipv4_prefix.iter().chain(&prefix.ipv6_prefix));
        (1..)
            .zip(ranges)
            .map(|(at, range)| {
                network(range).ok_or_else(|| format!("{path}: prefix {at}: {NOT_A_RANGE}"))
            })
            .collect()
    } else {
        let lines =
            (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()));
        let ranges = lines.filter(|(_, line)| !line.is_empty());
        ranges
            .map(|(at, range)| network(range).ok_or_else(|| format!("{path}:{at}: {NOT_A_RANGE}")))
            .collect()
    };
    match networks? {
        networks if networks.is_empty() => Err(format!("{path} is empty: it lists no range")),
        networks => Ok(Ranges::new(networks)),
    }
}

impl Ranges {
    fn new(networks: Vec<IpNet>) -> Arc<Self> {
        let mut ranges: Vec<_> =
            networks.iter().map(|network| (network.network(), network.broadcast())).collect();
        // CIDRs overlap only by nesting, and this order puts the outer one first.
        ranges.sort_by_key(|&(first, last)| (first, std::cmp::Reverse(last)));
        ranges.dedup_by(|inner, outer| inner.1 <= outer.1);
        Arc::new(Self(ranges.into()))
    }

    fn contains(&self, address: IpAddr) -> bool {
        let next = self.0.partition_point(|&(_, last)| last < address);
        self.0.get(next).is_some_and(|&(first, _)| first <= address)
    }
}

impl Algorithm for SearchBots {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let is_listed = |address: &IpAddr| self.0.iter().any(|ranges| ranges.contains(*address));
        let address = view.client_ip().filter(is_listed).ok_or(Reason::AddressNotListed)?;
        Ok(Claims::without_token().bound_to(Some(address)))
    }

    #[cfg(feature = "tools")]
    fn address_ranges(&self) -> Vec<&[(IpAddr, IpAddr)]> {
        self.0.iter().map(|ranges| &*ranges.0).collect()
    }
}
