//! `responseHeaders`: signed parameters that set headers of the answer, such as a download's name.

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
    "Signed response-content-disposition and the like set those headers. Default: true for s3, else false.",
);

const HEADERS: [&str; 5] =
    ["Content-Disposition", "Content-Type", "Content-Language", "Cache-Control", "Expires"];

/// The parameter for each of [`HEADERS`].
pub struct ResponseHeaders([Name; 5]);

impl ResponseHeaders {
    /// None when the option is off.
    pub fn read(
        section: &Section,
        capabilities: Option<&Capabilities>,
        default: bool,
    ) -> Option<Box<Self>> {
        let capabilities =
            section.flag(&RESPONSE_HEADERS).unwrap_or(default).then_some(capabilities)??;
        let names: [Name; 5] =
            HEADERS.map(|header| format!("response-{}", header.to_ascii_lowercase()).into());
        if !names.iter().any(|name| capabilities.may_sign(name)) {
            section.warn_no_effect(&RESPONSE_HEADERS, "where links sign no response- parameter");
            return None;
        }
        Some(Box::new(Self(names)))
    }

    /// Moves the parameters that the link signs from the application's query into `proof`. An
    /// origin never sees them, so no cache keeps one link's headers for another.
    pub fn read_into<'a>(&self, view: &View<'a>, mut claims: Claims<'a>) -> VerifyResult<'a> {
        let (request, signed) =
            (view.request, claims.signed_params.query(view).unwrap_or_default());
        // Most links have no such name, in any spelling.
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

/// The names and values in [`Claims::headers`]. An empty value sets nothing.
pub fn parse_lines(lines: &[u8]) -> impl Iterator<Item = (&'static str, &[u8])> {
    let names = if lines.is_empty() { &[][..] } else { &HEADERS };
    names.iter().copied().zip(split(lines, b'\n')).filter(|(_, value)| !value.is_empty())
}
