//! Builds the canonical request that a Version 4 link signs, from the client's request.

use std::cmp::Ordering;

use arrayvec::ArrayVec;

use super::version_4::Dialect;
use super::{MAX_HEADERS, TOO_MANY_HEADERS, has_prefix, push_folded};
use crate::algorithms::prelude::*;
use crate::sigv4::{CanonicalRequest, encode_path};
use crate::wire::bytes::{Buffer, ByteSet, split};
use crate::wire::encoding::{
    escaped_byte, form_decode, is_unreserved, percent_decode, percent_encode,
};
use crate::wire::query::{is_named, name_and_value, pairs};

static UNRESERVED: ByteSet = ByteSet::alphanumeric_and(b"-._~");

const MAX_PARAMS: usize = 256;

/// A query parameter's name and value, in their canonical encoding.
type Param<'a> = (&'a [u8], &'a [u8]);
/// The position of a header's name among the signed names, a number that keeps repeats in order,
/// and the header's value.
type HeaderValue<'a> = (usize, usize, &'a [u8]);

/// Canonicalizes a request. `path` and `signed_headers` must be percent-decoded. `token_names` are
/// the names of the token's parameters, with the signature's first.
pub fn canonicalize<'a>(
    dialect: &Dialect,
    request: &'a dyn Request,
    path: &'a [u8],
    query: &'a [u8],
    signed_headers: &'a [u8],
    token_names: &[Name],
) -> CheckResult<CanonicalRequest<'a>> {
    let mut params = ArrayVec::new();
    read_params(request, query, token_names, &mut params)?;
    let mut names = ArrayVec::new();
    let signed_headers = read_header_names(dialect, request, signed_headers, &mut names)?;
    Ok(CanonicalRequest {
        method: request.method(),
        path: encode_path(request, path),
        query: join_params(request, &params),
        headers: header_lines(dialect, request, &names, &params)?,
        signed_headers,
    })
}

/// Returns true if the client must send one of `signed_headers` other than `Host`. It need not send
/// one of the vendor's own headers whose value is in the query.
pub fn requires_header(dialect: &Dialect, signed_headers: &[u8], query: &[u8]) -> bool {
    let is_in_query = |name: &[u8]| {
        has_prefix(name, dialect.header_prefix)
            && pairs(query).any(|pair| name_and_value(pair).0.eq_ignore_ascii_case(name))
    };
    split(signed_headers, b';').any(|name| name != b"host" && !is_in_query(name))
}

/// Fills `params` with the signed parameters, sorted.
fn read_params<'a>(
    request: &'a dyn Request,
    query: &'a [u8],
    token_names: &[Name],
    params: &mut ArrayVec<Param<'a>, MAX_PARAMS>,
) -> CheckResult {
    let signature = token_names.first().map(|name| name.as_bytes());
    for pair in pairs(query).filter(|pair| !pair.is_empty()) {
        let (sent_name, value) = name_and_value(pair);
        if Some(sent_name) == signature {
            continue;
        }
        let name = canonical_encoding(request, sent_name);
        // A token parameter with an encoded name would be signed, but neither read nor removed from
        // the URL.
        if name != sent_name && is_named(name, token_names) && !is_named(sent_name, token_names) {
            return Err(malformed!("the name of a token parameter is percent-encoded"));
        }
        params
            .try_push((name, canonical_encoding(request, value)))
            .map_err(|_| malformed!("the link has more than 256 parameters"))?;
    }
    params.sort_unstable();
    Ok(())
}

fn join_params<'a>(request: &'a dyn Request, params: &[Param]) -> &'a [u8] {
    let len = params.iter().map(|(name, value)| name.len() + value.len() + 2).sum();
    let mut sorted = Buffer::new(request, len);
    for (name, value) in params {
        if !sorted.is_empty() {
            sorted.push(b"&");
        }
        sorted.push(name);
        sorted.push(b"=");
        sorted.push(value);
    }
    sorted.finish()
}

/// Encodes a parameter's name or value canonically: every byte that is not unreserved is escaped,
/// in upper case. S3 reads `+` as a space.
fn canonical_encoding<'a>(request: &'a dyn Request, text: &'a [u8]) -> &'a [u8] {
    let mut rest = text;
    loop {
        rest = match UNRESERVED.skip(rest) {
            [] => return text,
            escape @ [b'%', ..=b'F', ..=b'F', after @ ..]
                if escaped_byte(escape).is_some_and(|byte| !is_unreserved(byte)) =>
            {
                after
            }
            _ => return percent_encode(request, form_decode(request, text), is_unreserved),
        };
    }
}

/// Fills `names` from the link's `list`, sorted, and returns the list in that order. AWS's PHP
/// SDK leaves the list unsorted in the query, and sorts it everywhere else in what it signs.
fn read_header_names<'a>(
    dialect: &Dialect,
    request: &'a dyn Request,
    list: &'a [u8],
    names: &mut ArrayVec<&'a [u8], MAX_HEADERS>,
) -> CheckResult<&'a [u8]> {
    let invalid = dialect.invalid_header_names;
    let in_name =
        |byte: &u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && *byte != b':';
    if !list.iter().all(in_name) {
        return Err(invalid);
    }
    split(list, b';').try_for_each(|name| names.try_push(name)).map_err(|_| invalid)?;
    if names.is_sorted_by(|a, b| a < b) {
        return Ok(list);
    }
    names.sort_unstable();
    if !names.is_sorted_by(|a, b| a < b) {
        return Err(invalid);
    }
    let mut sorted = Buffer::new(request, list.len());
    for (index, name) in names.iter().enumerate() {
        if index > 0 {
            sorted.push(b";");
        }
        sorted.push(name);
    }
    Ok(sorted.finish())
}

/// Returns a line for each signed header and then an empty line, split where the host's value
/// belongs.
fn header_lines<'a>(
    dialect: &Dialect,
    request: &'a dyn Request,
    names: &[&[u8]],
    params: &[Param<'a>],
) -> CheckResult<(&'a [u8], &'a [u8])> {
    let host = names.iter().position(|&name| name == b"host");
    let host = host.ok_or(dialect.unsigned_host)?;

    let mut values = ArrayVec::<HeaderValue, MAX_HEADERS>::new();
    let mut error = None;
    request.for_each_header(&mut |sent, value| {
        match names.binary_search_by(|name| compare_header_names(name, sent)) {
            Ok(index) if index == host => {}
            Ok(index) if !values.is_full() => values.push((index, values.len(), value)),
            Ok(_) => error = Some(TOO_MANY_HEADERS),
            // An unsigned `x-amz-copy-source`, for example, would turn an upload into a copy.
            Err(_) if has_prefix(sent, dialect.header_prefix) => {
                error = Some(dialect.unsigned_header)
            }
            Err(_) => {}
        }
    });
    error.map_or(Ok(()), Err)?;
    if names.iter().any(|name| has_prefix(name, dialect.header_prefix)) {
        add_values_from_query(dialect, request, names, params, &mut values)?;
    }
    values.sort_unstable();

    let len: usize = values.iter().map(|(.., value)| value.len() + 1).sum();
    let capacity = len + names.iter().map(|name| name.len() + 2).sum::<usize>() + 1;
    let [mut before, mut after] = [capacity; 2].map(|capacity| Buffer::new(request, capacity));
    let mut values = values.chunk_by(|a, b| a.0 == b.0);
    for (index, name) in names.iter().enumerate() {
        let lines = if index <= host { &mut before } else { &mut after };
        lines.push(name);
        lines.push(b":");
        if index != host {
            let group =
                values.next().filter(|group| group.first().is_some_and(|header| header.0 == index));
            push_values(
                lines,
                group.ok_or(Reason::SignedHeaderMissing)?.iter().map(|&(.., value)| value),
            );
        }
        if index < host { &mut before } else { &mut after }.push(b"\n");
    }
    after.push(b"\n");
    Ok((before.finish(), after.finish()))
}

/// AWS's PHP SDK and version 2 of its JavaScript SDK sign an `x-amz-` header, and copy it into the
/// query so that the client need not send it. A header that the client does send is never replaced,
/// so the signature fails if its value is not the signed one.
fn add_values_from_query<'a>(
    dialect: &Dialect,
    request: &'a dyn Request,
    names: &[&[u8]],
    params: &[Param<'a>],
    values: &mut ArrayVec<HeaderValue<'a>, MAX_HEADERS>,
) -> CheckResult {
    let sent = values.len();
    for &(name, value) in params.iter().filter(|(name, _)| has_prefix(name, dialect.header_prefix))
    {
        let name = percent_decode(request, name);
        if let Ok(index) = names.binary_search_by(|signed| compare_header_names(signed, name))
            && !values.iter().take(sent).any(|header| header.0 == index)
        {
            let value = (index, values.len(), percent_decode(request, value));
            values.try_push(value).map_err(|_| TOO_MANY_HEADERS)?;
        }
    }
    Ok(())
}

fn compare_header_names(lower_case: &[u8], sent: &[u8]) -> Ordering {
    lower_case.iter().copied().cmp(sent.iter().map(u8::to_ascii_lowercase))
}

/// Appends `values` with commas between them. Each is trimmed, and each run of white space becomes
/// one space.
fn push_values<'v>(line: &mut Buffer, values: impl Iterator<Item = &'v [u8]>) {
    for (index, value) in values.enumerate() {
        if index > 0 {
            line.push(b",");
        }
        push_folded(line, value);
    }
}
