//! Formats IP addresses, and parses addresses and CIDR networks.

use std::fmt::Write;
use std::net::IpAddr;

use arrayvec::ArrayString;
use ipnet::IpNet;

use super::arena::Arena;
use super::bytes::concat;

/// Formats `address` into a buffer from `arena`.
pub fn format_address(arena: &(impl Arena + ?Sized), address: IpAddr) -> &[u8] {
    let mut text = ArrayString::<46>::new();
    // The write cannot fail, because an address has at most 45 characters.
    let _ = write!(text, "{address}");
    concat(arena, &[text.as_bytes()])
}

/// Parses an IP address or a CIDR network. An IPv4-mapped IPv6 address is converted to IPv4.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, text};

    fn parse(text: &str) -> Option<String> {
        parse_network(text.as_bytes()).map(|network| network.to_string())
    }

    #[test]
    fn a_bare_address_is_a_single_host_network() {
        assert_eq!(parse("192.0.2.1").unwrap(), "192.0.2.1/32");
        assert_eq!(parse("2001:DB8::1").unwrap(), "2001:db8::1/128");
    }

    #[test]
    fn mapped_ipv6_is_ipv4_unless_the_network_is_wider() {
        assert_eq!(parse("::ffff:192.0.2.1").unwrap(), "192.0.2.1/32");
        assert_eq!(parse("::ffff:192.0.2.0/120").unwrap(), "192.0.2.0/24");
        assert_eq!(parse("::ffff:0.0.0.0/96").unwrap(), "0.0.0.0/0");
        assert_eq!(parse("::ffff:0.0.0.0/95").unwrap(), "::ffff:0.0.0.0/95");
    }

    #[test]
    fn a_malformed_address_is_refused() {
        for text in
            ["", "192.0.2", "192.0.2.1/", "192.0.2.1/33", "192.0.2.1:80", " 192.0.2.1", "[::1]"]
        {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    #[test]
    fn the_longest_address_is_not_truncated() {
        let longest = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff";
        assert_eq!(
            text(format_address(&FakeRequest::default(), longest.parse().unwrap())),
            longest
        );
    }
}
