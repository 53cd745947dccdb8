//! The option `exposeClaims`: claims that nginx.conf can read as `$signed_urls_claim_NAME`.

use arrayvec::ArrayVec;

use super::claims::Payload;
use super::json::Value;
use crate::algorithms::prelude::*;
use crate::token::exposed_claims;
use crate::wire::encoding::escape_for_log;

pub const EXPOSE_CLAIMS: OptionSpec = OptionSpec::new(
    "exposeClaims",
    Kind::List,
    "Claims to show as $signed_urls_claim_NAME. A session's grants carry them, readable by the viewer.",
);

/// Each URL in a playlist carries the names and the values, so these limits keep them short.
const MAX_COUNT: usize = 16;
const MAX_NAME_LEN: usize = 100;
const MAX_TOTAL_LEN: usize = 128;

pub struct ExposedClaims(Vec<ExposedClaim>);

struct ExposedClaim {
    name: Name,
    /// The end of the variable's name.
    variable: String,
}

impl ExposedClaims {
    pub fn read(section: &Section) -> Self {
        let mut variables = Vec::new();
        let claims = section.list(&EXPOSE_CLAIMS, |name| {
            let variable =
                name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            if name.is_empty() || name.len() > MAX_NAME_LEN || name.starts_with('$') {
                return Err(format!("must be a claim's name, of at most {MAX_NAME_LEN} bytes"));
            } else if variables.contains(&variable) {
                return Err(format!("an earlier claim is $signed_urls_claim_{variable} too"));
            }
            variables.push(variable.clone());
            Ok(ExposedClaim { name: name.into(), variable })
        });
        if variables.len() > MAX_COUNT {
            section.report_error(&EXPOSE_CLAIMS, format_args!("has more than {MAX_COUNT} claims"));
        }
        Self(claims.unwrap_or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the token's values in the form of [`exposed_claims`], or `None` if it has none. They
    /// are taken in the policy's order, and one that no longer fits is left out.
    #[inline(never)]
    pub fn values<'a>(
        &self,
        request: &'a dyn Request,
        payload: &Payload<'a>,
    ) -> CheckResult<Option<&'a [u8]>> {
        let (mut exposed, mut room) = (None, MAX_TOTAL_LEN);
        for claim in &self.0 {
            let text = payload.find(&claim.name)?.and_then(|value| to_text(request, value));
            if let Some(text) = text.filter(|text| (1..=room).contains(&text.len())) {
                room -= text.len();
                exposed = Some(exposed_claims::append(
                    request,
                    exposed.unwrap_or_default(),
                    &claim.variable,
                    &text,
                ));
            }
        }
        Ok(exposed)
    }
}

/// Returns a claim as its variable shows it, or `None` if that is too long. The items of a list have
/// commas between them, so a comma within an item is percent-encoded.
fn to_text<'a>(request: &'a dyn Request, value: Value<'a>) -> Option<ArrayVec<u8, MAX_TOTAL_LEN>> {
    let is_separator: fn(u8) -> bool =
        if value.json().starts_with(b"[") { |byte| byte == b',' } else { |_| false };
    let (mut text, mut fits) = (ArrayVec::new(), true);
    value.for_each_text(request, |item| {
        let comma = (!text.is_empty()).then_some(b',');
        let mut bytes = comma.into_iter().chain(escape_for_log(item, is_separator));
        fits &= bytes.all(|byte| text.try_push(byte).is_ok());
    });
    fits.then_some(text)
}
