//! Addresses and networks as text.

use std::fmt::Write;
use std::net::IpAddr;

use arrayvec::ArrayString;
use ipnet::IpNet;

use super::bytes::concat;
use super::request::Request;

pub fn text_of(request: &dyn Request, address: IpAddr) -> &[u8] {
    let mut text = ArrayString::<46>::new();
    // The longest address has 45 characters.
    let _ = write!(text, "{address}");
    concat(request, &[text.as_bytes()])
}

/// Reads an address or a CIDR. IPv4-mapped IPv6 counts as IPv4.
pub fn parse_network(text: &[u8]) -> Option<IpNet> {
    let text = std::str::from_utf8(text).ok()?;
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?;
    match (network, network.addr().to_canonical()) {
        (IpNet::V6(_), mapped @ IpAddr::V4(_)) if network.prefix_len() >= 96 => {
            IpNet::new(mapped, network.prefix_len() - 96).ok()
        }
        _ => Some(network),
    }
}
