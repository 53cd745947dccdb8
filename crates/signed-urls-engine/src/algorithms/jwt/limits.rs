//! The claim `signed_urls`, in which a token carries its own limits.
//!
//! A limit that was ignored would give more access than the signer meant. So a field that is unknown,
//! repeated, of the wrong type or not enforceable under the policy makes the token malformed.

use std::num::{NonZeroU8, NonZeroU32, NonZeroU64};

use ipnet::IpNet;

use super::json::Value;
use crate::algorithms::prelude::*;
use crate::token::limits::{Limits, MAX_STREAMS, MAX_USES, check_method};
use crate::wire::bytes::Buffer;
use crate::wire::content_disposition;
use crate::wire::media_type::MediaType;
use crate::wire::network::parse_network;
use crate::wire::reason::FormatReason;
use crate::wire::status::Status;

pub const CLAIM: &str = "signed_urls";

/// A reason is fixed text, so it cannot quote the field's name. `verify` shows that.
pub const UNKNOWN_FIELD: Reason = malformed!("signed_urls has an unknown field");

/// The options of the protection that some fields need.
#[derive(Clone, Copy)]
pub struct Enforceable {
    pub max_uses: bool,
    pub max_streams: bool,
    session: bool,
}

/// Defines [`Fields`] from a table of each field's name, type and parser, and of what it must be.
macro_rules! fields {
    ($($name:literal => $field:ident: $type:ty = $parse:expr, $expected:literal;)+) => {
        #[cfg(feature = "tools")]
        pub const FIELD_NAMES: &[&str] = &[$($name),+];

        #[derive(Default)]
        struct Fields<'a> {
            $($field: Option<$type>,)+
        }

        impl<'a> Fields<'a> {
            fn set(&mut self, request: &'a dyn Request, name: Value<'a>, value: Value<'a>) -> CheckResult {
                match name.text(request).and_then(|name| str::from_utf8(name).ok()) {
                    $(Some($name) => {
                        const INVALID: FormatReason = FormatReason::new(Status::Malformed, concat!("signed_urls.", $name, " is not ", $expected));
                        const REPEATED: FormatReason = FormatReason::new(Status::Malformed, concat!("signed_urls.", $name, " is given twice"));
                        let parsed = $parse(request, value).ok_or(Reason::Format(&INVALID))?;
                        self.$field.replace(parsed).map_or(Ok(()), |_| Err(Reason::Format(&REPEATED)))
                    })+
                    _ => Err(UNKNOWN_FIELD),
                }
            }
        }
    };
}

fields! {
    "methods" => methods: &'a [u8] = parse_methods, "a list of one or more methods";
    "ip" => network: IpNet = parse_ip, "an address or a CIDR block";
    "countries" => countries: &'a [u8] = parse_countries, "a list of one or more two-letter codes";
    "filename" => filename: &'a str = parse_filename, "a string of one or more characters";
    "limitRate" => rate: u64 = parse_size, "a whole number of bytes, or a size such as 500k";
    "maxBodySize" => max_body_size: u64 = parse_size, "a whole number of bytes, or a size such as 10m";
    "contentType" => content_type: MediaType<'a> = parse_content_type, "a media type such as image/png or image/*";
    "maxUses" => max_uses: NonZeroU64 = parse_count, "a whole number above 0";
    "maxStreams" => max_streams: NonZeroU64 = parse_count, "a whole number above 0";
    "sessionEnd" => session_end: u64 = parse_time, "a time in Unix seconds";
}

impl Enforceable {
    pub fn read(section: &Section) -> Self {
        // The option's own definition is in the session layer, which is above this one.
        const SESSION: OptionSpec = OptionSpec::new("session", Kind::Section(&[]), "");
        Self {
            max_uses: section.has(&MAX_USES),
            max_streams: section.has(&MAX_STREAMS),
            session: section.has(&SESSION),
        }
    }

    fn check(self, fields: &Fields) -> CheckResult {
        if fields.max_uses.is_some() && !self.max_uses {
            Err(malformed!("signed_urls.maxUses needs maxUses in the policy"))
        } else if fields.max_streams.is_some() && !self.max_streams {
            Err(malformed!("signed_urls.maxStreams needs maxStreams in the policy"))
        } else if fields.session_end.is_some() && !self.session {
            Err(malformed!("signed_urls.sessionEnd needs session in the policy"))
        } else {
            Ok(())
        }
    }
}

/// Checks the request against the claim `object`, and adds the limits to `claims`.
#[inline(never)]
pub fn apply<'a>(
    object: Value<'a>,
    enforceable: Enforceable,
    view: &View<'a>,
    mut claims: Claims<'a>,
) -> VerifyResult<'a> {
    let request = view.request;
    let fields = Fields::parse(request, object)
        .and_then(|fields| enforceable.check(&fields).map(|()| fields))
        .map_err(|reason| claims.refuse(reason))?;
    // A count can only lower the policy's, so one that is too large for its type has no effect.
    claims.limits = Limits {
        network: fields.network,
        countries: fields.countries,
        blocked_countries: None,
        rate: fields.rate.and_then(NonZeroU64::new),
        max_streams: fields.max_streams.map(|count| count.try_into().unwrap_or(NonZeroU8::MAX)),
        max_uses: fields.max_uses.map(|count| count.try_into().unwrap_or(NonZeroU32::MAX)),
        https_only: false,
    };
    (claims.limits.check(view))
        .and_then(|()| fields.methods.map_or(Ok(()), |methods| check_method(view, methods)))
        .and_then(|()| fields.content_type.map_or(Ok(()), |range| check_upload(request, range)))
        .map_err(|reason| claims.refuse(reason))?;

    claims.optional = (claims.optional)
        .with_methods(request, fields.methods)
        .with_max_body_size(request, fields.max_body_size)
        .with_session_end(request, fields.session_end);
    if let Some(filename) = fields.filename {
        // `Content-Disposition` is the first line of a link's headers.
        claims.headers = content_disposition::attachment(request, filename);
    }
    Ok(fields.restriction_that_no_grant_holds().map_or(claims, |why| claims.without_session(why)))
}

impl<'a> Fields<'a> {
    fn parse(request: &'a dyn Request, object: Value<'a>) -> CheckResult<Self> {
        let (mut fields, mut result) = (Self::default(), Ok(()));
        object
            .for_each_member(|name, value| {
                result = result.and_then(|()| fields.set(request, name, value))
            })
            .ok_or(malformed!("signed_urls is not an object"))?;
        result.map(|()| fields)
    }

    fn restriction_that_no_grant_holds(&self) -> Option<&'static str> {
        (self.max_body_size.map(|_| "a grant cannot hold the token's maxBodySize"))
            .or(self.content_type.map(|_| "a grant cannot hold the token's contentType"))
            .or(self.max_uses.map(|_| "a grant cannot hold the token's maxUses"))
    }
}

/// Requires an upload to have one `Content-Type`, within `range`. With two, the application might
/// use the one that was not checked.
fn check_upload(request: &dyn Request, range: MediaType) -> CheckResult {
    if matches!(request.method(), b"GET" | b"HEAD" | b"OPTIONS" | b"DELETE") {
        return Ok(());
    }
    let (mut count, mut is_allowed) = (0, false);
    request.for_each_header(&mut |name, value| {
        if name.eq_ignore_ascii_case(b"Content-Type") {
            count += 1;
            is_allowed = MediaType::parse(value).is_some_and(|sent| range.includes(sent));
        }
    });
    match count == 1 && is_allowed {
        true => Ok(()),
        false => {
            Err(refusal!(OutOfScope, "the upload's Content-Type is not the token's contentType"))
        }
    }
}

fn parse_methods<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<&'a [u8]> {
    // nginx accepts no other bytes in a request's method.
    let is_allowed = |byte: &u8| byte.is_ascii_alphabetic() || b"-_".contains(byte);
    parse_list(request, value, |method| !method.is_empty() && method.iter().all(is_allowed))
}

fn parse_countries<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<&'a [u8]> {
    parse_list(request, value, |code| code.len() == 2 && code.iter().all(u8::is_ascii_alphabetic))
}

/// Returns the strings of a list in upper case, with commas between them. Returns `None` for an empty
/// list, which could mean either "all" or "none".
fn parse_list<'a>(
    request: &'a dyn Request,
    list: Value<'a>,
    is_valid: impl Fn(&[u8]) -> bool,
) -> Option<&'a [u8]> {
    let (mut joined, mut are_all_valid) = (Buffer::new(request, list.json().len()), true);
    list.for_each_item(|item| match item.string(request).filter(|text| is_valid(text)) {
        Some(text) => {
            if !joined.is_empty() {
                joined.push(b",");
            }
            text.iter().for_each(|byte| joined.push(&[byte.to_ascii_uppercase()]));
        }
        None => are_all_valid = false,
    })?;
    (are_all_valid && !joined.is_empty()).then(|| joined.finish())
}

fn parse_ip<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<IpNet> {
    parse_network(value.string(request)?)
}

fn parse_filename<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<&'a str> {
    str::from_utf8(value.string(request)?).ok().filter(|name| !name.is_empty())
}

fn parse_content_type<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<MediaType<'a>> {
    MediaType::parse(value.string(request)?)
}

/// Parses a number of bytes, or a string with one of nginx's suffixes for a size.
fn parse_size<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<u64> {
    let (digits, unit) = match value.string(request) {
        Some([digits @ .., b'k' | b'K']) => (digits, 1 << 10),
        Some([digits @ .., b'm' | b'M']) => (digits, 1 << 20),
        Some([digits @ .., b'g' | b'G']) => (digits, 1 << 30),
        Some(digits) => (digits, 1),
        None => (whole_digits(value), 1),
    };
    // nginx multiplies a rate by a number of seconds in a signed 64-bit integer.
    const MAX_SIZE: u64 = 1 << 44;
    time::parse_decimal(digits).map(|count| count.saturating_mul(unit).min(MAX_SIZE))
}

fn parse_count(_: &dyn Request, value: Value) -> Option<NonZeroU64> {
    NonZeroU64::new(time::parse_decimal(whole_digits(value))?)
}

/// Returns a value's source text without the `.0` that some languages write after a whole number.
fn whole_digits(value: Value<'_>) -> &[u8] {
    value.json().strip_suffix(b".0").unwrap_or(value.json())
}

fn parse_time(_: &dyn Request, value: Value) -> Option<u64> {
    value.to_integer(f64::floor).filter(|seconds| (1..=time::MAX_EXPIRY).contains(seconds))
}
