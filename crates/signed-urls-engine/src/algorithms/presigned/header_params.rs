//! The `x-amz-` and `x-goog-` headers that a link carries in its query. They are removed with the
//! token, so on a request that writes, an upstream would do something other than what was signed.

use super::has_prefix;
use crate::algorithms::prelude::*;
use crate::wire::bytes::{concat, split_at};
use crate::wire::encoding::{form_decode, percent_decode};
use crate::wire::query::{join, name_and_value, pairs, retain};

const NOT_SENT: Reason = malformed!(
    "the link's query has a header, such as a copy source or checksum, that the client must also send"
);

/// Makes sure that an upstream gets each signed parameter whose name starts with `prefix`, unless
/// the request only reads. `token_names` are the parameters that mean nothing to an upstream.
///
/// An ACL and metadata stay in the query, because clients commonly do not send them. Any other
/// value must also be sent as a header: an upstream that overlooked a copy source or a checksum in
/// the query would store whatever body the client chose.
#[inline(always)]
pub fn preserve<'a>(
    view: &View<'a>,
    claims: Claims<'a>,
    prefix: &str,
    token_names: &[&str],
) -> VerifyResult<'a> {
    match view.request.method() {
        b"GET" | b"HEAD" => Ok(claims),
        _ => preserve_for_write(view, claims, prefix, token_names),
    }
}

#[inline(never)]
fn preserve_for_write<'a>(
    view: &View<'a>,
    mut claims: Claims<'a>,
    prefix: &str,
    token_names: &[&str],
) -> VerifyResult<'a> {
    let request = view.request;
    let name_of = |pair: &[u8]| -> &'a [u8] {
        percent_decode(request, concat(request, &[name_and_value(pair).0]))
    };
    let stays_in_query = |name: &[u8]| {
        let rest = split_at(name, prefix.len()).1;
        has_prefix(name, prefix) && (rest.eq_ignore_ascii_case(b"acl") || has_prefix(rest, "meta-"))
    };
    for pair in pairs(view.url.query) {
        let name = name_of(pair);
        let is_token = token_names.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()));
        if !has_prefix(name, prefix) || is_token || stays_in_query(name) {
            continue;
        }
        let (value, mut is_sent) = (form_decode(request, name_and_value(pair).1), false);
        request.for_each_header(&mut |sent_name, sent| {
            is_sent |=
                sent_name.eq_ignore_ascii_case(name) && sent.trim_ascii() == value.trim_ascii();
        });
        if !is_sent {
            return Err(claims.refuse(NOT_SENT));
        }
    }
    let kept = retain(request, view.url.query, |pair| stays_in_query(name_of(pair)));
    if !kept.is_empty() {
        let rest = claims.query.unwrap_or(view.params.rest);
        let rest = retain(request, rest, |pair| !stays_in_query(name_of(pair)));
        claims.query = Some(join(request, rest, kept));
    }
    Ok(claims)
}
