//! The claims about the client: its address, its country, its method and its headers.

use std::net::IpAddr;

use ipnet::IpNet;

use super::cbor::{Item, Label};
use super::claims::ClaimSet;
use super::matches::Match;
use crate::algorithms::prelude::*;
use crate::token::limits::check_method;
use crate::wire::bytes::Buffer;

/// The CBOR tags of addresses and networks (RFC 9164).
pub const IPV4_TAG: u64 = 52;
pub const IPV6_TAG: u64 = 54;

const BAD_CATNIP: Reason = malformed!("the token's catnip is not a list of addresses and networks");
const BAD_CATGEO: Reason = malformed!("the token's catgeoiso3166 is not a list of codes");
const BAD_CATM: Reason = malformed!("the token's catm is not a list of methods");
const BAD_CATH: Reason = malformed!("the token's cath is not a map from headers to matches");

/// Checks the client, and records in `claims` the limits that a session must keep.
pub fn check<'a>(view: &View<'a>, set: &ClaimSet<'a>, claims: &mut Claims<'a>) -> CheckResult {
    let request = view.request;
    if let Some(catnip) = set.networks {
        claims.limits.network = Some(network_of_client(view, catnip)?);
    }
    if let Some(codes) = set.countries {
        // Only the client's country is known, so a subdivision such as `US-CA` matches nobody.
        let is_country = |code: &[u8]| code.len() == 2 && code.iter().all(u8::is_ascii_alphabetic);
        claims.limits.countries = Some(join(request, codes, BAD_CATGEO, is_country)?);
        claims.limits.check(view)?;
    }
    if let Some(catm) = set.methods {
        // nginx accepts no other bytes in a request's method.
        let is_method = |name: &[u8]| {
            name.iter().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte))
        };
        let methods = join(request, catm, BAD_CATM, is_method)?;
        check_method(view, methods)?;
        claims.optional = claims.optional.with_methods(request, Some(methods));
    }
    if let Some(cath) = set.headers
        && cath.for_each_entry(BAD_CATH, |name, matches| check_header(view, name, matches))? > 0
    {
        *claims = claims.without_session("a grant cannot hold the token's cath");
    }
    Ok(())
}

/// Returns the widest network in `catnip` that contains the client.
fn network_of_client(view: &View, catnip: Item) -> CheckResult<IpNet> {
    let (client, mut widest) = (view.client_ip(), None::<IpNet>);
    catnip.for_each_item(BAD_CATNIP, |item| {
        // An integer is the number of an autonomous system, which matches nobody.
        if let (Some(tag), content) = item.split_tag() {
            let network = parse_network(tag, content).ok_or(BAD_CATNIP)?;
            if client.is_some_and(|address| network.contains(&address))
                && widest.is_none_or(|widest| network.prefix_len() < widest.prefix_len())
            {
                widest = Some(network);
            }
            return Ok(());
        }
        item.int().map(drop).ok_or(BAD_CATNIP)
    })?;
    widest.ok_or(Reason::OtherAddress)
}

/// Parses an address, or `[length, bytes]` with or without the trailing zero bytes.
fn parse_network(tag: u64, content: Item) -> Option<IpNet> {
    let size = match tag {
        IPV4_TAG => 4,
        IPV6_TAG => 16,
        _ => return None,
    };
    let (len, bytes) = match content.bytes() {
        Some(address) => (address.len() == size).then_some((8 * size, address))?,
        None => {
            let [len, prefix] = content.array(BAD_CATNIP).ok()?.into_inner().ok()?;
            (len.int()?.try_into().ok()?, prefix.bytes()?)
        }
    };
    let (mut padded, len) = ([0; 16], u8::try_from(len).ok()?);
    padded.get_mut(..size)?.get_mut(..bytes.len())?.copy_from_slice(bytes);
    let network = match IpAddr::from(padded).to_canonical() {
        _ if tag == IPV4_TAG => IpNet::new((*padded.first_chunk::<4>()?).into(), len),
        mapped @ IpAddr::V4(_) if len >= 96 => IpNet::new(mapped, len - 96),
        _ => IpNet::new(padded.into(), len),
    };
    Some(network.ok()?.trunc())
}

/// Returns the texts in `list` that `can_match`, in upper case and with commas between them.
fn join<'a>(
    request: &'a dyn Request,
    list: Item,
    wrong_type: Reason,
    can_match: impl Fn(&[u8]) -> bool,
) -> CheckResult<&'a [u8]> {
    let mut joined = Buffer::new(request, list.0.len());
    list.for_each_text(wrong_type, |text| {
        if can_match(text.as_bytes()) {
            if !joined.is_empty() {
                joined.push(b",");
            }
            text.bytes().for_each(|byte| joined.push(&[byte.to_ascii_uppercase()]));
        }
        Ok(())
    })?;
    Ok(joined.finish())
}

/// Requires the request to have the header `name` once, with a value that satisfies `matches`. With
/// two, the application might use the one that was not checked.
fn check_header<'a>(view: &View<'a>, name: Label, matches: Item<'a>) -> CheckResult {
    let Label::Text(name) = name else { return Err(BAD_CATH) };
    let (mut scanned, mut count, mut value) = (0, 0, &b""[..]);
    view.request.for_each_header(&mut |sent_name, sent_value| {
        scanned += 1;
        if sent_name.eq_ignore_ascii_case(name.as_bytes()) {
            (count, value) = (count + 1, sent_value);
        }
    });
    view.budget.spend(scanned)?;
    let mut is_match = count == 1;
    Match::for_each(view, matches, |test| {
        is_match = is_match && test.accepts(view, value)?;
        Ok(())
    })?;
    is_match.then_some(()).ok_or(refusal!(
        WrongClient,
        "a header is missing, repeated, or not what the token's cath asks for"
    ))
}
