//! The option `viewer`: which signed field says whom a link was made for.

use crate::document::section::Section;
use crate::token::algorithm::Capabilities;
use crate::token::claims::Claims;
use crate::token::link::VIEWER;
use crate::token::params::signed_value;
use crate::token::refusal::VerifyResult;
use crate::token::view::View;
use crate::wire::query::Name;

const UNSIGNED: &str = "is not signed, so a client could choose it; name a claim of jwt, id or data \
    of akamai, uid of alibaba, a signed parameter, or a variable of the template";

/// Where the name of a link's viewer comes from.
pub enum ViewerSource {
    /// A field of the token, which the algorithm reads.
    Token,
    /// A query parameter that the link signs.
    Param(Name),
}

impl ViewerSource {
    /// Reads the option. `capabilities` is `None` if the algorithm's own options have an error.
    pub fn read(section: &Section, capabilities: Option<&Capabilities>) -> Option<Self> {
        let (name, capabilities) = (section.text(&VIEWER)?, capabilities?);
        let param = name.strip_prefix("$arg_").unwrap_or(name);
        if capabilities.reads_viewer {
            Some(Self::Token)
        } else if !param.starts_with('$') && capabilities.may_sign(param) {
            Some(Self::Param(param.into()))
        } else {
            section.fail(&VIEWER, UNSIGNED)
        }
    }

    /// Adds the viewer to the claims of a link, if the link signs the parameter.
    pub fn read_into<'a>(&self, view: &View<'a>, claims: Claims<'a>) -> VerifyResult<'a> {
        let Self::Param(name) = self else { return Ok(claims) };
        let Some(signed) = claims.signed_params.query(view) else { return Ok(claims) };
        let viewer = signed_value(view.request, signed, name);
        Ok(claims.with_viewer(viewer.map_err(|reason| claims.refuse(reason))?))
    }
}
