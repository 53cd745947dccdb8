//! The option `responseHeaders`: signed query parameters that set response headers, such as a
//! download's file name.

use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::token::algorithm::Capabilities;
use crate::token::claims::Claims;
use crate::token::params::signed_value;
use crate::token::refusal::VerifyResult;
use crate::token::view::View;
use crate::wire::bytes::{Buffer, split};
use crate::wire::query::{Name, pairs, without};
use crate::wire::reason::Reason;

pub const RESPONSE_HEADERS: OptionSpec = OptionSpec::new(
    "responseHeaders",
    Kind::Flag,
    "Signed response-content-disposition and the like set those headers. Default: true for azure, gcs and s3, else false.",
);

const HEADERS: [&str; 5] =
    ["Content-Disposition", "Content-Type", "Content-Language", "Cache-Control", "Expires"];

/// The name of the query parameter for each of [`HEADERS`].
pub struct ResponseHeaders([Name; 5]);

impl ResponseHeaders {
    /// Reads the option. Returns `None` if it is off, or if links sign none of the parameters.
    pub fn read(
        section: &Section,
        capabilities: Option<&Capabilities>,
        default: bool,
    ) -> Option<Box<Self>> {
        let capabilities =
            section.flag(&RESPONSE_HEADERS).unwrap_or(default).then_some(capabilities)??;
        let names: [Name; 5] = HEADERS.map(|header| {
            match capabilities.response_params.iter().find(|(known, _)| *known == header) {
                Some(&(_, name)) => name.into(),
                None => format!("response-{}", header.to_ascii_lowercase()).into(),
            }
        });
        if !names.iter().any(|name| capabilities.may_sign(name)) {
            section.warn_no_effect(&RESPONSE_HEADERS, "where links sign no response- parameter");
            return None;
        }
        Some(Box::new(Self(names)))
    }

    /// Moves the signed `response-*` parameters from the forwarded query into `claims.headers`,
    /// with one line for each of [`HEADERS`]. The origin never sees the parameters, so no cache can
    /// serve one link's headers for another link.
    pub fn read_into<'a>(&self, view: &View<'a>, mut claims: Claims<'a>) -> VerifyResult<'a> {
        let (request, signed) =
            (view.request, claims.signed_params.query(view).unwrap_or_default());
        // All the names start with `r`. Most links have no such parameter, even percent-encoded.
        if !pairs(signed).any(|pair| matches!(pair, [b'r' | b'%', ..])) {
            return Ok(claims);
        }
        let mut lines = Buffer::new(request, signed.len() + HEADERS.len());
        for name in &self.0 {
            let value =
                signed_value(request, signed, name).map_err(|reason| claims.refuse(reason))?;
            if let Some(value) = value {
                if value.iter().any(u8::is_ascii_control) {
                    let reason = Reason::ControlByteInResponseParam;
                    return Err(claims.refuse(reason));
                }
                lines.push(value.trim_ascii());
                let query = claims.query.unwrap_or(view.params.rest);
                claims.query = Some(without(request, query, std::slice::from_ref(name)));
            }
            lines.push(b"\n");
        }
        claims.headers = lines.finish();
        Ok(claims)
    }
}

/// Returns the header names and values that [`Claims::headers`] contains. A header with an empty
/// value is skipped.
pub fn parse_lines(lines: &[u8]) -> impl Iterator<Item = (&'static str, &[u8])> {
    let names = if lines.is_empty() { &[][..] } else { &HEADERS };
    names.iter().copied().zip(split(lines, b'\n')).filter(|(_, value)| !value.is_empty())
}
