//! The links of nginx's `secure_link_md5`. This algorithm is `custom` with MD5, and with
//! `?md5=H&expires=E` as the default token.

use super::custom::options::{
    ENCODING, EXPIRES, ISSUED, REQUIRE_EXPIRY, SALT, SIGNATURE, TEMPLATE, TIME_FORMAT, TTL,
};
use super::custom::{Custom, Time, Token};
use super::prelude::*;
use super::{SIGN_FIELD, TIME_FIELD};
use crate::token::secrets::SECRET_ENCODING;
use crate::token::template::Variable;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[
        TEMPLATE,
        SIGN_FIELD,
        TIME_FIELD,
        SIGNATURE,
        EXPIRES,
        ISSUED,
        TTL,
        TIME_FORMAT,
        REQUIRE_EXPIRY,
        SECRET_ENCODING,
        SALT,
        ENCODING,
    ],
    #[cfg(feature = "tools")]
    hints: Hints { time_field_options: &[TIME_FIELD.name], ..Hints::DEFAULT },
    ..Spec::new("secure-link", load)
};

/// The default names of the parameters that contain the signature and the expiry.
pub const DEFAULT_PARAMS: [&str; 2] = ["md5", "expires"];

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let [default_signature, default_time] = DEFAULT_PARAMS;
    let [signature, time] = section
        .names((&SIGN_FIELD, default_signature), (&TIME_FIELD, default_time))
        .map(Variable::Arg);
    for (field, other) in
        [(&SIGN_FIELD, &SIGNATURE), (&TIME_FIELD, &EXPIRES), (&TIME_FIELD, &ISSUED)]
    {
        if section.has(field) && section.has(other) {
            section.report_error(field, format_args!("give either this or {}", other.name));
        }
    }
    if section.text(&SIGNATURE).is_some_and(|text| text.contains(',')) && section.has(&TIME_FIELD) {
        section.report_error(
            &TIME_FIELD,
            "signature has the expiry after its comma, so leave this out",
        );
    }
    let time = (section.has(&TIME_FIELD) || !section.has(&SIGNATURE))
        .then_some(Time::DefaultVariable(time));
    Custom::read(section, "md5", Token::read(section, Some(signature), time))
}
