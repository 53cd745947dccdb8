//! Splits a link into fields, and tells which of them look like a signature or a time.

use super::draft::display_name;
use crate::algorithms::ALGORITHMS;
use crate::crypto::signature::{Hash, Signature};
use crate::document::section::is_url_safe_name;
use crate::token::algorithm::Spec;
use crate::token::algorithm::hints::TokenFormat;
use crate::tools::url_request::UrlRequest;
use crate::wire::base64;
use crate::wire::bytes::split;
use crate::wire::encoding::percent_decode;
use crate::wire::query::{name_and_value, pairs};
use crate::wire::request::Request;
use crate::wire::time::Format;
use crate::wire::url::Url;

/// The maximum length of a link with its cookies and headers. By default, nginx accepts a quarter
/// of this in one line.
const MAX_LINK_LEN: usize = 32 << 10;
/// The length of the shortest signature, which is MD5 in base64.
const MIN_SIGNATURE_LEN: usize = 22;
/// The smallest number that is taken for a Unix time. It is in 2001.
const MIN_TIME: u64 = 1_000_000_000;
/// A time at most this many seconds old is probably the time of issue of a link that was just made
/// for `detect`.
const MAX_FRESH_AGE: u64 = 600;
/// The number of seconds by which a signer's clock may be ahead.
const MAX_CLOCK_SKEW: u64 = 5;

/// A request, split into the fields that could contain a token or be signed.
pub struct Link<'a> {
    pub(super) request: &'a dyn Request,
    pub(super) url: Url<'a>,
    pub(super) fields: Vec<Field<'a>>,
    /// The link's length in bytes, with its cookies and headers.
    pub(super) len: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FieldSource {
    Query,
    Cookie,
    Header,
    Variable,
    /// The path segment with this index, counted from 0.
    Segment(usize),
}

/// A query parameter, cookie, header, nginx variable or path segment of the link.
pub struct Field<'a> {
    pub source: FieldSource,
    pub name: String,
    pub sent: &'a [u8],
    /// The value, percent-decoded.
    pub text: String,
}

/// Text that has the length and the alphabet of a hash, in hex or base64.
#[derive(Clone, Copy)]
pub struct Digest<'a> {
    pub text: &'a str,
    pub signature: Signature,
    pub hash: Hash,
    pub hash_name: &'static str,
    pub is_hex: bool,
}

/// Text that parses as a time.
#[derive(Clone, Copy)]
pub struct Time<'a> {
    pub text: &'a str,
    pub seconds: u64,
    pub format: Format,
    pub format_name: &'static str,
}

/// The contents of a field that has a signature, and perhaps a time.
#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub digest: Digest<'a>,
    pub joined: Option<JoinedTime<'a>>,
}

/// A time that is in the same field as the signature.
#[derive(Clone, Copy)]
pub struct JoinedTime<'a> {
    pub time: Time<'a>,
    pub separator: char,
    pub is_time_first: bool,
}

impl<'a> Link<'a> {
    /// Splits `request` into fields. `variables` names the nginx variables that it has a value for.
    pub fn read(request: &'a dyn Request, variables: &[&str]) -> Result<Self, String> {
        let (url, error) = Url::parse(request, request.target());
        if let Some(error) = error {
            return Err(format!("no policy passes this URL: {}", error.text()));
        }
        let mut fields = Vec::new();
        let mut add = |source, (name, sent): (&[u8], &'a [u8])| {
            let text = String::from_utf8_lossy(percent_decode(request, sent)).into();
            fields.push(Field { source, name: String::from_utf8_lossy(name).into(), sent, text });
        };
        for pair in pairs(url.query).filter(|pair| !pair.is_empty()) {
            add(FieldSource::Query, name_and_value(pair));
        }
        for cookie in split(request.cookies(), b';').map(<[u8]>::trim_ascii) {
            if !cookie.is_empty() {
                add(FieldSource::Cookie, name_and_value(cookie));
            }
        }
        request.for_each_header(&mut |name, value| {
            if !name.eq_ignore_ascii_case(b"cookie") {
                add(FieldSource::Header, (name, value));
            }
        });
        for name in variables.iter().map(|name| name.to_ascii_lowercase()) {
            if let Some(value) = request.variable(&name) {
                add(FieldSource::Variable, (name.as_bytes(), value));
            }
        }
        for (number, segment) in split(url.path, b'/').skip(1).enumerate() {
            add(FieldSource::Segment(number), (b"", segment));
        }
        let len = request.base_url().len()
            + fields.iter().map(|field| field.name.len() + field.sent.len() + 1).sum::<usize>();
        if len > MAX_LINK_LEN {
            return Err("the link is longer than 32 KiB, with its cookies and headers".into());
        }
        Ok(Self { request, url, fields, len })
    }

    /// Returns the request, with the `variables` that a draft's nginx configuration would set.
    pub(super) fn request_with(&self, variables: &[(&str, Vec<u8>)]) -> UrlRequest {
        self.request_at(self.request.base_url(), variables)
    }

    pub(super) fn request_at(&self, base_url: &[u8], variables: &[(&str, Vec<u8>)]) -> UrlRequest {
        let copy = UrlRequest::copy_with_url(self.request, &[], base_url, self.request.target());
        let given =
            self.fields_from(FieldSource::Variable).map(|field| (field.name.as_str(), field.sent));
        let generated = variables.iter().map(|(name, value)| (*name, value.as_slice()));
        given
            .chain(generated)
            .fold(copy, |request, (name, value)| request.with_variable(name, value))
    }

    pub(super) fn fields_from(&self, source: FieldSource) -> impl Iterator<Item = &Field<'a>> {
        self.fields.iter().filter(move |field| field.source == source)
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = &Field<'a>> {
        self.fields.iter().filter(|field| field.segment().is_some())
    }

    /// Returns the fields outside the path that contain only a time, with the most likely expiry
    /// first.
    pub(super) fn times(&self) -> Vec<(&Field<'a>, Time<'_>)> {
        let named = self.fields.iter().filter(|field| field.segment().is_none());
        let mut times: Vec<_> =
            named.filter_map(|field| Some((field, Time::read(&field.text)?))).collect();
        times.sort_by_key(|(field, time)| (!field.name_suggests_expiry(), u64::MAX - time.seconds));
        times
    }

    /// Returns the path segments next to `field` that contain a time.
    pub(super) fn adjacent_times(&self, field: &Field) -> Vec<(&Field<'a>, Time<'_>)> {
        let Some(index) = field.segment() else { return Vec::new() };
        let adjacent = self
            .segments()
            .filter(|other| other.segment().is_some_and(|other| other.abs_diff(index) == 1));
        adjacent.filter_map(|field| Some((field, Time::read(&field.text)?))).collect()
    }

    pub(super) fn has_time(&self) -> bool {
        let mut tokens = self.segments().filter(|field| field.token().is_some());
        !self.times().is_empty() || tokens.any(|token| !self.adjacent_times(token).is_empty())
    }

    /// Returns the format of the token in `field`, if an algorithm recognizes it by its structure.
    pub(super) fn token_format(&self, field: &Field) -> Option<&'static TokenFormat> {
        let mut formats = ALGORITHMS.iter().filter_map(|spec| spec.hints.token_format.as_ref());
        formats.find(|format| self.has_format(field, format))
    }

    /// Returns true if the algorithm `spec` recognizes one of the fields by its structure.
    pub(super) fn has_token_of(&self, spec: &Spec) -> bool {
        spec.hints
            .token_format
            .as_ref()
            .is_some_and(|format| self.fields.iter().any(|field| self.has_format(field, format)))
    }

    /// Returns true if `field` is a token of this format, or is a path segment that has one as
    /// `;name=value`.
    fn has_format(&self, field: &Field, format: &TokenFormat) -> bool {
        let params = field.text.split(';').filter(|_| field.segment().is_some());
        let values = params.filter_map(|param| Some(param.split_once('=')?.1));
        let mut texts = std::iter::once(field.text.as_str()).chain(values);
        texts.any(|text| (format.matches)(self.request, text))
    }
}

impl Field<'_> {
    pub fn segment(&self) -> Option<usize> {
        if let FieldSource::Segment(number) = self.source { Some(number) } else { None }
    }

    /// Returns the variable by which a template refers to this field, if there is one.
    pub fn variable(&self) -> Option<String> {
        let name = &self.name;
        let variable = match self.source {
            FieldSource::Query => format!("arg_{name}"),
            FieldSource::Cookie => format!("cookie_{name}"),
            FieldSource::Header => format!("http_{}", name.to_ascii_lowercase().replace('-', "_")),
            FieldSource::Variable => name.clone(),
            FieldSource::Segment(_) => return None,
        };
        match variable.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
            _ if name.is_empty() || !is_url_safe_name(name) => None,
            true => Some(format!("${variable}")),
            false => (self.source == FieldSource::Query).then(|| format!("${{{variable}}}")),
        }
    }

    /// Returns true if the value has a run of base64 characters that is long enough to be a
    /// signature.
    pub fn may_contain_signature(&self) -> bool {
        let mut runs =
            self.text.as_bytes().split(|&b| !base64::ALPHABET.contains_all(&[b]) && b != b'~');
        runs.any(|run| run.len() >= MIN_SIGNATURE_LEN)
    }

    /// Parses the value as a signature, alone or joined to a time.
    pub fn token(&self) -> Option<Token<'_>> {
        let text = self.text.as_str();
        let joined = |separator, is_time_first| {
            let (time, digest) = match is_time_first {
                true => text.split_once(separator)?,
                false => text.rsplit_once(separator).map(|(digest, time)| (time, digest))?,
            };
            let joined = JoinedTime { time: Time::read(time)?, separator, is_time_first };
            Some(Token { digest: Digest::read(digest)?, joined: Some(joined) })
        };
        let with_time = ",-_.:~|"
            .chars()
            .find_map(|separator| joined(separator, false).or(joined(separator, true)));
        with_time.or_else(|| Some(Token { digest: Digest::read(text)?, joined: None }))
    }

    pub fn name_suggests_expiry(&self) -> bool {
        let name = self.name.to_ascii_lowercase();
        name == "e"
            || ["exp", "end", "until", "valid", "dead"].iter().any(|word| name.contains(word))
    }

    pub fn name_suggests_issue_time(&self) -> bool {
        let name = self.name.to_ascii_lowercase();
        ["ts", "iat"].contains(&name.as_str())
            || ["issue", "stamp", "creat", "start"].iter().any(|word| name.contains(word))
    }

    /// Returns true if the value is a number of seconds, and the name suggests a lifetime.
    pub fn is_ttl(&self) -> bool {
        let name = self.name.to_ascii_lowercase();
        let is_named = ["ttl", "dur", "life", "max"].iter().any(|word| name.contains(word));
        (is_named || self.name_suggests_expiry())
            && self.text.parse().is_ok_and(|seconds: u32| (1..100_000_000).contains(&seconds))
    }

    pub fn describe(&self) -> String {
        let name = display_name(&self.name);
        match self.source {
            FieldSource::Query => format!("the parameter {name}"),
            FieldSource::Cookie => format!("the cookie {name}"),
            FieldSource::Header => format!("the header {name}"),
            FieldSource::Variable => format!("the variable {name}"),
            FieldSource::Segment(number) => format!("segment {} of the path", number + 1),
        }
    }
}

impl<'a> Digest<'a> {
    fn read(text: &'a str) -> Option<Self> {
        let read = |is_hex: bool| {
            ["md5", "sha1", "sha256", "sha384", "sha512"].into_iter().find_map(|hash_name| {
                let hash = Hash::named(hash_name)?;
                let decode = if is_hex { Signature::from_hex } else { Signature::from_base64 };
                let signature = decode(text.as_bytes(), hash).ok()?;
                Some(Self { text, signature, hash, hash_name, is_hex })
            })
        };
        read(true).or_else(|| read(false))
    }
}

impl<'a> Time<'a> {
    pub fn read(text: &'a str) -> Option<Self> {
        Format::NAMES.iter().find_map(|&format_name| {
            let format = Format::from_name(format_name)?;
            let seconds =
                format.read(text.as_bytes(), true).ok().filter(|&time| time >= MIN_TIME)?;
            Some(Self { text, seconds, format, format_name })
        })
    }
}

/// Returns true if `time` is in the future, and so cannot be a time of issue.
pub fn is_in_future(time: u64, now: u64) -> bool {
    time > now.saturating_add(MAX_CLOCK_SKEW)
}

/// Returns true if `time`, which is in `field`, is more likely the time of issue than the expiry.
pub fn is_time_of_issue(field: &Field, time: u64, now: u64) -> bool {
    let is_fresh = now.saturating_sub(time) < MAX_FRESH_AGE;
    !is_in_future(time, now)
        && !field.name_suggests_expiry()
        && (field.name_suggests_issue_time() || is_fresh)
}
