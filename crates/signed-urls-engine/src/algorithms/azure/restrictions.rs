//! Checks a token's restrictions on the method, the scheme and the client's address, and records
//! them for a session's grants.

use std::net::IpAddr;

use ipnet::IpNet;

use super::token::Token;
use crate::algorithms::prelude::*;
use crate::token::limits::check_https;
use crate::wire::bytes::split_once;
use crate::wire::headers;

pub fn check<'a>(view: &View<'a>, token: &Token<'a>, claims: Claims<'a>) -> VerifyResult<'a> {
    let claims = check_protocols(view, token.protocols, claims)?;
    let claims = check_addresses(view, token.addresses, claims)?;
    check_permissions(view, token, claims)
}

/// Returns the letter of `sp` that allows `method`. The other letters, such as `c` for "create but
/// do not overwrite", promise what nginx cannot enforce.
pub fn permission_for(method: &[u8]) -> Option<u8> {
    match method {
        b"GET" | b"HEAD" => Some(b'r'),
        b"PUT" => Some(b'w'),
        b"DELETE" => Some(b'd'),
        _ => None,
    }
}

fn check_permissions<'a>(
    view: &View<'a>,
    token: &Token<'a>,
    mut claims: Claims<'a>,
) -> VerifyResult<'a> {
    let needed = permission_for(view.request.method());
    match needed.filter(|letter| token.permissions.contains(letter)) {
        None => Err(claims.refuse(Reason::OtherMethod)),
        // The client could write a playlist of its own, and get a grant for each file that it names.
        Some(b'r') if token.permissions.iter().any(|letter| b"wcam".contains(letter)) => {
            Ok(claims.without_session("the link's sp allows writing"))
        }
        // A grant covers more files than its link may, so it only reads, even if the link can delete.
        Some(b'r') => {
            claims.optional = claims.optional.with_methods(view.request, Some(b"GET"));
            Ok(claims)
        }
        Some(b'w') if !token.encryption_scope.is_empty() => Err(claims.refuse(malformed!(
            "ses requires an encryption scope for the upload, which only Azure can apply"
        ))),
        Some(_) if names_source(view.request) => Err(claims.refuse(malformed!(
            "x-ms-copy-source and x-ms-rename-source select an operation that is not supported"
        ))),
        Some(_) => Ok(claims.without_session("the request's method is not GET or HEAD")),
    }
}

/// Returns true if a header makes the request read or move a blob that the link does not cover.
fn names_source(request: &dyn Request) -> bool {
    let is_sent = |name| !headers::find(request, name).is_empty();
    ["x-ms-copy-source", "x-ms-rename-source"].into_iter().any(is_sent)
}

fn check_protocols<'a>(view: &View, protocols: &[u8], mut claims: Claims<'a>) -> VerifyResult<'a> {
    match protocols {
        b"" | b"https,http" | b"http,https" => Ok(claims),
        b"https" => {
            check_https(view).map_err(|reason| claims.refuse(reason))?;
            claims.limits.https_only = true;
            Ok(claims)
        }
        _ => Err(claims.refuse(malformed!("spr is neither https nor https,http"))),
    }
}

fn check_addresses<'a>(view: &View, addresses: &[u8], claims: Claims<'a>) -> VerifyResult<'a> {
    if addresses.is_empty() {
        return Ok(claims);
    }
    let (first, last) = parse_range(addresses).ok_or_else(|| {
        claims.refuse(malformed!("sip is not an address, or a range as FIRST-LAST"))
    })?;
    // Every IPv4 address sorts before every IPv6 address, so a range holds none of the other family.
    let is_inside = view.client_ip().is_some_and(|client| (first..=last).contains(&client));
    let claims = claims.require(is_inside, Reason::OtherAddress)?;
    Ok(match network_of(first, last) {
        Some(network) => claims.bound_to(Some(network)),
        None => claims.without_session(
            "the link's range of addresses is not one CIDR network, which a grant cannot hold",
        ),
    })
}

fn parse_range(text: &[u8]) -> Option<(IpAddr, IpAddr)> {
    let parse = |text| Some(str::from_utf8(text).ok()?.parse::<IpAddr>().ok()?.to_canonical());
    let (first, last) = split_once(text, b'-').unwrap_or((text, text));
    let (first, last) = (parse(first)?, parse(last)?);
    (first.is_ipv4() == last.is_ipv4() && first <= last).then_some((first, last))
}

/// Returns the network that has exactly the addresses from `first` to `last`, if there is one.
fn network_of(first: IpAddr, last: IpAddr) -> Option<IpNet> {
    let common_bits = match (first, last) {
        (IpAddr::V4(first), IpAddr::V4(last)) => (first.to_bits() ^ last.to_bits()).leading_zeros(),
        (IpAddr::V6(first), IpAddr::V6(last)) => (first.to_bits() ^ last.to_bits()).leading_zeros(),
        _ => return None,
    };
    let network = IpNet::new(first, common_bits.try_into().ok()?).ok()?;
    (network.network() == first && network.broadcast() == last).then_some(network)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_a_network_only_if_both_ends_are_the_networks() {
        for (range, network) in [
            ("192.0.2.7", Some("192.0.2.7/32")),
            ("::ffff:192.0.2.7", Some("192.0.2.7/32")),
            ("192.0.2.0-192.0.2.255", Some("192.0.2.0/24")),
            ("0.0.0.0-255.255.255.255", Some("0.0.0.0/0")),
            ("2001:db8::-2001:db8::ff", Some("2001:db8::/120")),
            ("192.0.2.1-192.0.2.255", None),
            ("192.0.2.0-192.0.2.254", None),
            ("192.0.2.1-192.0.2.2", None),
        ] {
            let (first, last) = parse_range(range.as_bytes()).unwrap();
            let found = network_of(first, last).map(|network| network.to_string());
            assert_eq!(found.as_deref(), network, "{range}");
        }
    }

    #[test]
    fn a_range_has_two_addresses_of_one_family_in_order() {
        for range in ["-", "192.0.2.1-", "192.0.2.0/24", "192.0.2.2-192.0.2.1", "0.0.0.0-::1"] {
            assert_eq!(parse_range(range.as_bytes()), None, "{range}");
        }
    }
}
