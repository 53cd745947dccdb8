//! Which addresses count as one client under `maxClients`.

use std::net::{IpAddr, Ipv6Addr};

use sha2::{Digest, Sha256};

/// Returns a key that is equal for two addresses of the same client. A client is one IPv4 address,
/// even if it is embedded in an IPv6 address, or one IPv6 /64.
///
/// An IPv4 address is read only from prefixes that are reserved for embedding one. Under any other
/// prefix the client chooses the last 64 bits, and could pose as an address that already uses the
/// link.
pub fn client_key(address: IpAddr) -> u64 {
    let address = match address.to_canonical() {
        IpAddr::V4(address) => return address.to_bits().into(),
        IpAddr::V6(address) => address,
    };
    let ipv4 = |high: u16, low: u16| u64::from(high) << 16 | u64::from(low);
    match address.segments() {
        // NAT64's well-known prefix (RFC 6052), and SIIT's older one (RFC 2765).
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0, 0, 0, 0, 0xffff, 0, high, low] => {
            ipv4(high, low)
        }
        // Teredo (RFC 4380) has the server's address in the /64, and the client's, inverted, in the
        // last 32 bits.
        [0x2001, 0, .., high, low] => ipv4(!high, !low),
        // 6to4 (RFC 3056) gives each IPv4 address a whole /48.
        [0x2002, high, low, ..] => ipv4(high, low),
        // In NAT64's local prefix (RFC 8215), the operator chooses where the IPv4 address stands.
        // ::/64 has loopback and the IPv4-compatible addresses.
        [0x64, 0xff9b, 1, ..] | [0, 0, 0, 0, ..] => whole_address_key(address),
        // The /64 is inverted, so that keys below 2^56, which the other arms use, could only come
        // from a multicast address. A multicast address is never a source.
        _ => !(address.to_bits() >> 64) as u64,
    }
}

/// Returns the address or network that `key` stands for, as text.
#[cfg(feature = "tools")]
pub fn describe_client(key: u64) -> String {
    match u32::try_from(key) {
        Ok(address) => std::net::Ipv4Addr::from_bits(address).to_string(),
        Err(_) if key >> 55 == 1 => "an IPv6 address".into(),
        Err(_) => format!("{}/64", Ipv6Addr::from_bits(u128::from(!key) << 64)),
    }
}

/// Hashes all 128 bits into a key between 2^55 and 2^56, a range that no IPv4 address or /64 maps
/// to.
#[cold]
fn whole_address_key(address: Ipv6Addr) -> u64 {
    let digest = Sha256::digest(address.octets());
    1 << 55 | u64::from_be_bytes(digest.first_chunk().copied().unwrap_or_default()) >> 9
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_share_a_key_only_if_they_are_one_client() {
        let clients = [
            "192.0.2.1 ::ffff:192.0.2.1 64:ff9b::192.0.2.1 ::ffff:0:192.0.2.1 2002:c000:201::1 \
                2002:c000:201:7::2 2001:0:c633:6401:0:1:3fff:fdfe 2001:0:cb00:7101:8000:2:3fff:fdfe",
            "192.0.2.2 64:ff9b::192.0.2.2 2001:0:c633:6401:0:1:3fff:fdfd",
            "2001:db8::1 2001:db8::192.0.2.1 2001:db8::5efe:192.0.2.2",
            "2001:db8:0:1::1",
            "64:ff9b:1::192.0.2.1",
            "64:ff9b:1::192.0.2.2",
            "64:ff9b:1:c000:2:100::",
            "64:ff9b:1:c000:2:200::",
            "::192.0.2.1",
            "::1",
            "0.0.0.1",
        ];
        let addresses = || {
            (clients.iter().enumerate()).flat_map(|(client, addresses)| {
                addresses.split(' ').map(move |address| (client, address))
            })
        };
        let key = |address: &str| client_key(address.parse().unwrap());
        for (client, address) in addresses() {
            for (other_client, other) in addresses() {
                assert_eq!(key(address) == key(other), client == other_client, "{address} {other}");
            }
        }
    }
}
