//! AWS's canonical request: the one spelling of a request that is signed.

use std::cmp::Ordering;

use arrayvec::ArrayVec;

use crate::algorithms::prelude::*;
use crate::crypto::signature::Part;
use crate::wire::bytes::{Buffer, ByteSet, split, split_at};
use crate::wire::encoding::{escaped_byte, form_decode, is_unreserved, percent_encode};
use crate::wire::query::{is_named, name_and_value, pairs};
use crate::wire::status::Why;

static UNRESERVED: ByteSet = ByteSet::alphanumeric_and(b"-._~");
/// For S3, unlike AWS's other services, slashes are not merged and escapes not doubled.
static IN_PATH: ByteSet = ByteSet::alphanumeric_and(b"-._~/");

const MOST_PARAMS: usize = 256;
/// Of signed names, and of lines that have one.
const MOST_HEADERS: usize = 64;

pub const ABSENT_HEADER: Why =
    refusal!(BadSignature, "a header that the link signs is not in the request");

/// All of it but the host, which has several spellings.
pub struct Canonical<'a> {
    method: &'a [u8],
    path: &'a [u8],
    query: &'a [u8],
    /// What stands before the host's value, and after it.
    headers: (&'a [u8], &'a [u8]),
    signed_headers: &'a [u8],
}

impl<'a> Canonical<'a> {
    /// `path` and `signed_headers` are decoded. `own` names the token's parameters.
    pub fn new(
        request: &'a dyn Request,
        path: &'a [u8],
        query: &'a [u8],
        signed_headers: &'a [u8],
        own: &[Name],
    ) -> Outcome<Self> {
        let encoded = || percent_encode(request, path, |byte| IN_PATH.holds(byte));
        Ok(Self {
            method: request.method(),
            path: if IN_PATH.holds_all(path) { path } else { encoded() },
            query: sorted_query(request, query, own)?,
            headers: header_lines(request, signed_headers)?,
            signed_headers,
        })
    }

    pub fn at(&self, host: &'a [u8]) -> [Part<'a>; 11] {
        let (before, after) = self.headers;
        let (method, path, query, names) =
            (self.method, self.path, self.query, self.signed_headers);
        [
            method,
            b"\n",
            path,
            b"\n",
            query,
            b"\n",
            before,
            host,
            after,
            names,
            b"\nUNSIGNED-PAYLOAD",
        ]
        .map(Text)
    }
}

fn sorted_query<'a>(request: &'a dyn Request, query: &'a [u8], own: &[Name]) -> Outcome<&'a [u8]> {
    let mut params = ArrayVec::<_, MOST_PARAMS>::new();
    for pair in pairs(query).filter(|pair| !pair.is_empty()) {
        let (sent_name, value) = name_and_value(pair);
        if sent_name == super::SIGNATURE.as_bytes() {
            continue;
        }
        let name = respelt(request, sent_name);
        // It would be signed, and yet neither read nor removed.
        if name != sent_name && is_named(name, own) && !is_named(sent_name, own) {
            return Err(malformed!("the name of a token parameter is percent-encoded"));
        }
        params
            .try_push((name, respelt(request, value)))
            .map_err(|_| malformed!("the link has more than 256 parameters"))?;
    }
    params.sort_unstable();
    let len = params.iter().map(|(name, value)| name.len() + value.len() + 2).sum();
    let mut sorted = Buffer::new(request, len);
    for (name, value) in &params {
        if !sorted.is_empty() {
            sorted.push(b"&");
        }
        sorted.push(name);
        sorted.push(b"=");
        sorted.push(value);
    }
    Ok(sorted.finish())
}

/// A name or a value with all but unreserved bytes escaped, in upper case. S3 reads `+` as a space.
fn respelt<'a>(request: &'a dyn Request, text: &'a [u8]) -> &'a [u8] {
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

/// A line for each signed header and an empty one, split where the host's value belongs.
fn header_lines<'a>(request: &'a dyn Request, signed: &[u8]) -> Outcome<(&'a [u8], &'a [u8])> {
    let names: ArrayVec<_, { MOST_HEADERS + 1 }> =
        split(signed, b';').take(MOST_HEADERS + 1).collect();
    let in_name =
        |byte: &u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && *byte != b':';
    if names.is_full() || !names.is_sorted_by(|a, b| a < b) || !signed.iter().all(in_name) {
        return Err(malformed!("X-Amz-SignedHeaders is not up to 64 sorted names in lower case"));
    }
    let host = names.iter().position(|&name| name == b"host");
    let host = host.ok_or(malformed!("X-Amz-SignedHeaders lacks host"))?;

    // Each with its name's place, and a number that keeps repeats in the order sent.
    let mut values = ArrayVec::<(usize, usize, &[u8]), MOST_HEADERS>::new();
    let mut fault = None;
    request.for_each_header(&mut |sent, value| {
        match names.binary_search_by(|name| compare(name, sent)) {
            Ok(at) if at == host => {}
            Ok(at) if !values.is_full() => values.push((at, values.len(), value)),
            Ok(_) => fault = Some(malformed!("the request has more than 64 signed headers")),
            // `x-amz-copy-source` would turn an upload into a copy.
            Err(_) if split_at(sent, 6).0.eq_ignore_ascii_case(b"x-amz-") => {
                fault = Some(malformed!("the request has an x-amz- header that is not signed"))
            }
            Err(_) => {}
        }
    });
    fault.map_or(Ok(()), Err)?;
    values.sort_unstable();

    let len: usize = values.iter().map(|(.., value)| value.len() + 1).sum();
    let room = len + signed.len() + 2 * names.len() + 1;
    let [mut before, mut after] = [room; 2].map(|room| Buffer::new(request, room));
    let mut values = values.chunk_by(|a, b| a.0 == b.0);
    for (at, name) in names.iter().enumerate() {
        let lines = if at <= host { &mut before } else { &mut after };
        lines.push(name);
        lines.push(b":");
        if at != host {
            let own = values.next().filter(|own| own.first().is_some_and(|it| it.0 == at));
            push_values(lines, own.ok_or(ABSENT_HEADER)?.iter().map(|&(.., value)| value));
        }
        if at < host { &mut before } else { &mut after }.push(b"\n");
    }
    after.push(b"\n");
    Ok((before.finish(), after.finish()))
}

fn compare(lower_case: &[u8], sent: &[u8]) -> Ordering {
    lower_case.iter().copied().cmp(sent.iter().map(u8::to_ascii_lowercase))
}

/// Joins `values` by commas, each trimmed and with one space for a run of white space.
fn push_values<'v>(line: &mut Buffer, values: impl Iterator<Item = &'v [u8]>) {
    for (index, value) in values.enumerate() {
        if index > 0 {
            line.push(b",");
        }
        let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        for (index, word) in words.enumerate() {
            if index > 0 {
                line.push(b" ");
            }
            line.push(word);
        }
    }
}
