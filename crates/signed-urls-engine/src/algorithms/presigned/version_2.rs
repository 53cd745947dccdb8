//! Signature Version 2 in the query. It signs this string, and neither the host nor any parameter
//! that is not a sub-resource:
//!
//! ```text
//! METHOD LF Content-MD5 LF Content-Type LF Expires LF [name:value LF]... PATH [?SUB-RESOURCES]
//! ```
//!
//! The values in it are decoded, so different requests could give the same string. This module
//! accepts only one of them.

use arrayvec::ArrayVec;

use super::{MAX_HEADERS, TOO_MANY_HEADERS, has_prefix, push_folded};
use crate::algorithms::prelude::*;
use crate::document::section::{INVALID_NAME_MESSAGE, is_url_safe_name};
#[cfg(feature = "tools")]
use crate::token::algorithm::hints::UnsentOption;
use crate::wire::bytes::{Buffer, concat, lower_case, split};
use crate::wire::encoding::{form_decode, percent_decode};
use crate::wire::query::{name_and_value, pairs, retain};

pub const BUCKET: OptionSpec = OptionSpec::new(
    "bucket",
    Kind::Text,
    "The bucket that Version 2 links sign before their path, where the URL's path lacks it.",
);

/// Tells `detect` that the bucket may be the host, its first label, or all before `.s3.` or `.storage.`.
#[cfg(feature = "tools")]
pub const UNSENT_BUCKET: UnsentOption = UnsentOption {
    name: BUCKET.name,
    candidates: |request| {
        let host = crate::wire::origin::Origin::parse(request.base_url())
            .map(|origin| origin.lower_case_host(request));
        let host = String::from_utf8_lossy(host.unwrap_or_default());
        let starts = [".", ".s3.", ".storage."].map(|end| Some(host.split_once(end)?.0));
        starts.into_iter().flatten().chain([&*host]).map(String::from).collect()
    },
};

/// The parameters that select something other than an object's current content, as botocore lists
/// them.
#[rustfmt::skip]
pub const SUB_RESOURCES: &[&str] = &[
    "accelerate", "acl", "analytics", "cors", "defaultObjectAcl", "delete", "inventory",
    "lifecycle", "location", "logging", "metrics", "notification", "object-lock", "partNumber",
    "policy", "replication", "requestPayment", "restore", "select", "select-type", "storageClass",
    "tagging", "torrent", "uploadId", "uploads", "versionId", "versioning", "versions", "website",
];

/// The parameters that select another operation at a store, and that no signer signs.
#[rustfmt::skip]
const UNSIGNED_OPERATIONS: &[&str] = &[
    "attributes", "billing", "encryption", "encryptionConfig", "intelligent-tiering", "legal-hold",
    "ownershipControls", "policyStatus", "publicAccessBlock", "renameObject", "retention",
];

const CONTENT_MD5: &[u8] = b"content-md5";
const CONTENT_TYPE: &[u8] = b"content-type";
/// The header for the token of temporary AWS credentials. It restricts nothing.
const SECURITY_TOKEN: &[u8] = b"x-amz-security-token";

/// This exceeds the number of sub-resources that any vendor has, and none may be repeated.
const MAX_SUB_RESOURCES: usize = 40;

const PATH_STYLE: Reason = refusal!(
    BadSignature,
    "the signature is wrong, or the link is path-style, which needs a rule without bucket"
);

/// How one vendor's Version 2 differs from another's.
pub struct Dialect {
    /// The start of the names of the headers that are signed, in lower case.
    pub header_prefix: &'static str,
    /// The headers that have that prefix and are not signed.
    pub unsigned_headers: &'static [&'static str],
    /// True if each run of white space in a header's value is signed as one space.
    pub folds_white_space: bool,
    /// True if signers copy the signed headers into the query.
    pub copies_headers: bool,
    /// The parameters that are signed in addition to [`SUB_RESOURCES`].
    pub more_sub_resources: &'static [&'static str],
}

/// The option `bucket`, as `/BUCKET`. It is empty if the option is not set.
pub struct Bucket(Box<[u8]>);

/// What a request contributes to the string to sign.
pub struct SignedRequest<'a> {
    /// The lines before the path.
    lines: &'a [u8],
    path: &'a [u8],
    /// The `?` and the decoded sub-resources, if there are any.
    sub_resources: &'a [u8],
    /// The signed parameters, as the client sent them.
    signed_query: &'a [u8],
    /// The query for the application.
    rest: &'a [u8],
    has_signed_header: bool,
}

/// A signed header, or its copy in the query. The order of the fields is the order of signing.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Header<'a> {
    /// The name in lower case.
    name: &'a [u8],
    is_copy: bool,
    position: usize,
    value: &'a [u8],
}

type Headers<'a> = ArrayVec<Header<'a>, MAX_HEADERS>;

impl Bucket {
    pub fn read(section: &Section) -> Self {
        let name = section.text(&BUCKET);
        if name.is_some_and(|name| !is_url_safe_name(name)) {
            section.report_error(&BUCKET, INVALID_NAME_MESSAGE);
        }
        Self(name.map(|name| format!("/{name}")).unwrap_or_default().into_bytes().into())
    }

    /// Returns what is signed before the path in the first form to try.
    pub fn prefix(&self) -> &[u8] {
        &self.0
    }

    /// Succeeds if `path` may also have been signed without the bucket before it, and otherwise
    /// returns the reason to refuse a link that has failed in the first form.
    ///
    /// The link for `/a` signs `/BUCKET/a`. If the path `/BUCKET/a` were tried as it is, that link
    /// would open this other file too.
    pub fn allow_bare_path(&self, path: &[u8]) -> CheckResult {
        match path.strip_prefix(self.prefix()) {
            _ if self.0.is_empty() => Err(Reason::BadSignature),
            Some([b'/', ..]) => Err(PATH_STYLE),
            _ => Ok(()),
        }
    }
}

impl<'a> SignedRequest<'a> {
    /// Reads the request. `query` may have the token, and `rest` is the query without it.
    pub fn read(
        dialect: &Dialect,
        request: &'a dyn Request,
        [path, query, rest]: [&'a [u8]; 3],
        expiry: &[u8],
    ) -> CheckResult<Self> {
        let mut headers = Headers::new();
        let mut result = Ok(());
        request.for_each_header(&mut |name, value| {
            if result.is_ok() && dialect.signs_header(name) {
                result = add_header(&mut headers, lower_case(request, name), value, false);
            }
        });
        result?;
        let mut signed = Self {
            lines: b"",
            path,
            sub_resources: b"",
            signed_query: b"",
            rest,
            has_signed_header: false,
        };
        // Most links have only the token's three parameters.
        if !rest.is_empty() || memchr::memchr_iter(b'&', query).count() > 2 {
            signed.read_query(dialect, request, query, &mut headers)?;
        }
        signed.has_signed_header = headers.iter().any(|header| header.name != SECURITY_TOKEN);
        signed.lines = match headers.is_empty() {
            true => concat(request, &[request.method(), b"\n\n\n", expiry, b"\n"]),
            false => lines_with_headers(dialect, request, &mut headers, expiry)?,
        };
        Ok(signed)
    }

    /// Returns the parts of the string to sign, with `bucket` before the path.
    pub fn parts(&self, bucket: &'a [u8]) -> [&'a [u8]; 4] {
        [self.lines, bucket, self.path, self.sub_resources]
    }

    /// Completes the claims of a link whose signature is valid.
    #[inline(always)]
    pub fn claims(&self, view: &View<'a>, claims: UncheckedClaims<'a>, expires: u64) -> Claims<'a> {
        let claims = claims.for_signed_path().with_signed_query(self.signed_query);
        let mut claims = claims.valid_through(view, expires);
        claims.query = Some(self.rest);
        // A copy in the query counts too, because a client can make one of any header.
        if self.has_signed_header { claims.without_session(super::SIGNED_HEADER) } else { claims }
    }

    /// Reads the sub-resources, and adds the query's copies of headers to `headers`.
    #[inline(never)]
    fn read_query(
        &mut self,
        dialect: &Dialect,
        request: &'a dyn Request,
        query: &'a [u8],
        headers: &mut Headers<'a>,
    ) -> CheckResult {
        // Names are compared decoded, as an upstream reads them.
        let name_of = |pair| percent_decode(request, name_and_value(pair).0);
        let mut sub_resources = ArrayVec::<(&[u8], &[u8]), MAX_SUB_RESOURCES>::new();
        for pair in pairs(query) {
            let (name, (sent_name, value)) = (name_of(pair), name_and_value(pair));
            if dialect.is_sub_resource(name) {
                if name != sent_name {
                    return Err(malformed!("the name of a signed parameter is percent-encoded"));
                }
                let is_repeated = sub_resources.iter().any(|&(other, _)| other == name);
                if is_repeated || sub_resources.try_push((name, pair)).is_err() {
                    return Err(Reason::RepeatedSignedParam);
                }
            } else if UNSIGNED_OPERATIONS.iter().any(|other| other.as_bytes() == name) {
                return Err(malformed!(
                    "a parameter such as retention selects an operation that Version 2 does not sign"
                ));
            } else if dialect.copies_headers && dialect.signs_header(name) {
                add_header(headers, lower_case(request, name), form_decode(request, value), true)?;
            }
        }
        // A store obeys these parameters, so an upstream must not get unsigned ones.
        self.rest = retain(request, self.rest, |pair| {
            let name = percent_decode(request, name_and_value(pair).0);
            let is_copy = dialect.copies_headers && dialect.signs_header(name);
            !(is_copy || has_prefix(name, "response-") || has_prefix(name, dialect.header_prefix))
        });

        sub_resources.sort_unstable();
        let [mut decoded, mut sent] = [query.len() + 1; 2].map(|len| Buffer::new(request, len));
        for (_, pair) in sub_resources {
            let text = form_decode(request, pair);
            // Such a value would be signed like two parameters, so a client could hide the second.
            let is_parameter = |part| dialect.is_sub_resource(name_and_value(part).0);
            if text.contains(&b'\n') || split(text, b'&').skip(1).any(is_parameter) {
                return Err(malformed!(
                    "a signed parameter's value has a newline, or & and another one's name"
                ));
            }
            decoded.push(if sent.is_empty() { b"?" } else { b"&" });
            decoded.push(text);
            sent.push(if sent.is_empty() { b"" } else { b"&" });
            sent.push(pair);
        }
        (self.sub_resources, self.signed_query) = (decoded.finish(), sent.finish());
        Ok(())
    }
}

impl Dialect {
    #[inline(always)]
    fn signs_header(&self, name: &[u8]) -> bool {
        let is = |other: &[u8]| name.eq_ignore_ascii_case(other);
        match has_prefix(name, self.header_prefix) {
            true => !self.unsigned_headers.iter().any(|other| is(other.as_bytes())),
            false => is(CONTENT_MD5) || is(CONTENT_TYPE),
        }
    }

    fn is_sub_resource(&self, name: &[u8]) -> bool {
        SUB_RESOURCES.iter().chain(self.more_sub_resources).any(|other| other.as_bytes() == name)
    }
}

fn add_header<'a>(
    headers: &mut Headers<'a>,
    name: &'a [u8],
    value: &'a [u8],
    is_copy: bool,
) -> CheckResult {
    // Either would let one header be signed like another, or like two.
    if value.contains(&b'\n') || !name.iter().all(|&b| b.is_ascii_graphic() && b != b':') {
        return Err(malformed!("a signed header has an invalid name, or a newline in its value"));
    }
    let header = Header { name, is_copy, position: headers.len(), value: value.trim_ascii() };
    headers.try_push(header).map_err(|_| TOO_MANY_HEADERS)
}

/// Returns the lines of the string to sign that come before the path.
#[inline(never)]
fn lines_with_headers<'a>(
    dialect: &Dialect,
    request: &'a dyn Request,
    headers: &mut Headers,
    expiry: &[u8],
) -> CheckResult<&'a [u8]> {
    headers.sort_unstable();
    let len = headers.iter().map(|header| header.name.len() + header.value.len() + 2).sum();
    let mut lines = Buffer::new(request, len);
    let (mut md5, mut media_type) = (&b""[..], &b""[..]);
    for group in headers.chunk_by(|a, b| a.name == b.name) {
        let signed = without_repeating_copy(group)?;
        let Some(first) = signed.first() else { continue };
        match first.name {
            // An upstream can enforce these two only if it gets them as headers.
            CONTENT_MD5 | CONTENT_TYPE if first.is_copy => return Err(Reason::SignedHeaderMissing),
            CONTENT_MD5 | CONTENT_TYPE if signed.len() > 1 => {
                return Err(malformed!("the request repeats Content-Type or Content-MD5"));
            }
            CONTENT_MD5 => md5 = first.value,
            CONTENT_TYPE => media_type = first.value,
            name => {
                lines.push(name);
                for (index, header) in signed.iter().enumerate() {
                    lines.push(if index == 0 { b":" } else { b"," });
                    match dialect.folds_white_space {
                        true => push_folded(&mut lines, header.value),
                        false => lines.push(header.value),
                    }
                }
                lines.push(b"\n");
            }
        }
    }
    let (method, lines) = (request.method(), lines.finish());
    Ok(concat(request, &[method, b"\n", md5, b"\n", media_type, b"\n", expiry, b"\n", lines]))
}

/// Returns the values to sign among the headers and copies of one name. A copy stands in for a
/// header that was not sent. Beside one that was, it would be unsigned, so it must be the same.
fn without_repeating_copy<'g, 'a>(group: &'g [Header<'a>]) -> CheckResult<&'g [Header<'a>]> {
    match group {
        [sent, copy] if !sent.is_copy && copy.is_copy && sent.value == copy.value => {
            Ok(std::slice::from_ref(sent))
        }
        [_, .., last] if last.is_copy => {
            Err(refusal!(BadSignature, "a signed header differs from its copy in the query"))
        }
        _ => Ok(group),
    }
}
