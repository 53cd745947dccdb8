//! Makes a service SAS for the `sign` command.

use super::Azure;
use super::restrictions::permission_for;
use super::token::{RESPONSE_PARAMS, SIGNS_ENCRYPTION_SCOPE, Token};
use crate::algorithms::prelude::*;
use crate::wire::encoding::{form_decode, percent_decode};
use crate::wire::query::{pairs, value_of, without};

pub fn sign(azure: &Azure, signing: &SigningRequest) -> SignResult {
    let (request, query) = (signing.request, signing.query.as_bytes());
    let Some(permission) = permission_for(request.method()) else {
        return sign_error("its links allow only GET, HEAD, PUT and DELETE");
    };
    let start = signing.not_before().map(format_time).transpose()?.unwrap_or_default();
    let expiry = format_time(signing.expires)?;
    let address = signing.client_ip().map(|address| address.to_string()).unwrap_or_default();
    // The fields for response headers are taken from the URL, and become part of the token.
    let response_fields = RESPONSE_PARAMS.map(|name| {
        form_decode(request, pairs(query).find_map(|pair| value_of(pair, name)).unwrap_or_default())
    });
    let mut token = Token {
        version: SIGNS_ENCRYPTION_SCOPE,
        permissions: &[permission],
        start: start.as_bytes(),
        expiry: expiry.as_bytes(),
        addresses: address.as_bytes(),
        response_fields,
        ..Token::default()
    };
    token.read_other_params(request, query)?;

    let prefix = signing.prefix()?;
    let path = percent_decode(request, prefix.unwrap_or(signing.path).as_bytes());
    let (resource_type, path, depth) = match (prefix, token.snapshot, token.version_id) {
        (None, Some(_), _) => ("bs", path, 0),
        (None, _, Some(_)) => ("bv", path, 0),
        (None, ..) => ("b", path, 0),
        (Some(_), ..) => {
            let Some(folder @ [_, ..]) = path.strip_suffix(b"/") else {
                return sign_error("its prefix must be a container or a directory, and end with /");
            };
            let depth = memchr::memchr_iter(b'/', folder).skip(1).count();
            (if depth == 0 { "c" } else { "d" }, folder, depth)
        }
    };
    token.resource_type = resource_type.as_bytes();
    let depth = if depth == 0 { String::new() } else { depth.to_string() };

    let snapshot = token.snapshot.or(token.version_id).unwrap_or_default();
    let message = token.string_to_sign(request, &azure.root, path, snapshot)?;
    let signature = signing.key(&azure.keys)?.material.sign(&[Text(message)]).base64();
    let fields = [
        ("sv", token.version),
        ("sr", token.resource_type),
        ("sdd", depth.as_bytes()),
        ("sp", token.permissions),
        ("st", token.start),
        ("se", token.expiry),
        ("sip", token.addresses),
    ];
    let params = (fields.into_iter())
        .chain(RESPONSE_PARAMS.into_iter().zip(response_fields))
        .chain([("sig", signature.as_bytes())])
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| format!("{name}={}", query_value(value)));

    let mut link = signing.clone();
    let other_params = str::from_utf8(without(request, query, &names(RESPONSE_PARAMS)));
    link.query = other_params.or_else(|_| sign_error("the query is not UTF-8"))?;
    Ok(link.with_params(params.collect::<Vec<_>>().join("&")))
}

fn format_time(time: u64) -> SignResult<String> {
    match jiff::Timestamp::from_second(time.cast_signed()) {
        Ok(time) => Ok(time.strftime("%Y-%m-%dT%H:%M:%SZ").to_string()),
        Err(_) => sign_error("its times end in the year 9999"),
    }
}
