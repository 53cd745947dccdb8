//! Reads the options of `custom`, and of `secure-link`.

use zeroize::Zeroizing;

use super::review::report_unprotected_parts;
use super::{Custom, Hasher, MAX_PIECES, Piece, SignedInputs, Time, Token, Ttl};
use crate::algorithms::prelude::*;
use crate::document::options::MAX_SECONDS;
use crate::document::section::{INVALID_NAME_MESSAGE, is_url_safe_name};
use crate::token::secrets::SECRET_ENCODING;
use crate::token::template::{TemplatePart, Variable, split_template};
use crate::wire::time::Format;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[
        TEMPLATE,
        HASH,
        SIGNATURE.required(),
        EXPIRES,
        ISSUED,
        TTL,
        TIME_FORMAT,
        REQUIRE_EXPIRY,
        SECRET_ENCODING,
        SALT,
        ENCODING,
    ],
    ..Spec::new("custom", load)
};

// Messages hide this option like a secret, because in nginx's own configuration the template
// contains the key.
pub const TEMPLATE: OptionSpec = OptionSpec::new(
    "template",
    Kind::Secret,
    "What is signed, in nginx's variables, with $secret in place of the key.",
)
.required();
const HASH: OptionSpec =
    OptionSpec::new("hash", Kind::Choice(HASHES), "How the template is signed.").required();
pub const SIGNATURE: OptionSpec = OptionSpec::new(
    "signature",
    Kind::Text,
    "The variable that holds the signature, such as $arg_sig. What follows a comma is the expiry.",
);
pub const EXPIRES: OptionSpec =
    OptionSpec::new("expires", Kind::Text, "The variable that holds the expiry.");
pub const ISSUED: OptionSpec = OptionSpec::new(
    "issued",
    Kind::Text,
    "The variable that holds the time of issue, beside a ttl.",
);
pub const TTL: OptionSpec = OptionSpec::new(
    "ttl",
    Kind::Text,
    "How long a link lasts once issued: seconds, or a variable.",
);
pub const TIME_FORMAT: OptionSpec =
    OptionSpec::new("timeFormat", Kind::Choice(Format::NAMES), "Default: decimal.");
pub const REQUIRE_EXPIRY: OptionSpec = OptionSpec::new(
    "requireExpiry",
    Kind::Flag,
    "Refuses a link that leaves its end out. Default: true.",
);
pub const SALT: OptionSpec =
    OptionSpec::new("salt", Kind::Secret, "The template's $salt, written as the key is.");
pub const ENCODING: OptionSpec = OptionSpec::new(
    "encoding",
    Kind::Choice(&["base64url", "base64", "hex"]),
    "How sign writes the signature. Default: base64url.",
);

pub const HASHES: &[&str] = &[
    "md5",
    "sha1",
    "sha256",
    "sha384",
    "sha512",
    "hmac-md5",
    "hmac-sha1",
    "hmac-sha256",
    "hmac-sha384",
    "hmac-sha512",
];

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let (hash, token) = (section.choice(&HASH), Token::read(section, None, None));
    Custom::read(section, hash.unwrap_or("hmac-sha256"), token).filter(|_| hash.is_some())
}

impl Token {
    /// Reads the options that say where the token is. `signature` and `time` are the defaults for a
    /// policy that names no variables.
    pub fn read(
        section: &Section,
        signature: Option<Variable>,
        time: Option<Time>,
    ) -> Option<Self> {
        let written = variables(section, &SIGNATURE);
        let (signature, after_comma) = match written.as_deref() {
            Some([signature]) => (Some(signature.clone()), None),
            Some([signature, expires]) => (Some(signature.clone()), Some(expires.clone())),
            Some(_) => {
                return section.fail(&SIGNATURE, "has a third part; write it as issued and ttl");
            }
            None => (signature.filter(|_| !section.has(&SIGNATURE)), None),
        };
        let single_variable = |option| match <[Variable; 1]>::try_from(variables(section, option)?)
        {
            Ok([only]) => Some(only),
            Err(_) => section.fail(option, "must be one variable"),
        };
        let ttl = || match section.text(&TTL)?.trim() {
            variable if variable.starts_with('$') => single_variable(&TTL).map(Ttl::Variable),
            number => match number.parse() {
                Ok(seconds) if (1..=MAX_SECONDS.unsigned_abs()).contains(&seconds) => {
                    Some(Ttl::Fixed(seconds))
                }
                _ => section.fail(
                    &TTL,
                    format_args!("must be a variable, or from 1 to {MAX_SECONDS} seconds"),
                ),
            },
        };
        let time = match (after_comma, [&EXPIRES, &ISSUED, &TTL].map(|option| section.has(option)))
        {
            (None, [false, false, false]) => time.unwrap_or(Time::AfterComma),
            (Some(expires), [false, false, false]) => Time::Expires(expires),
            (None, [true, false, false]) => Time::Expires(single_variable(&EXPIRES)?),
            (None, [false, true, true]) => Time::Issued(single_variable(&ISSUED)?, ttl()?),
            (Some(_), _) => {
                return section.fail(
                    &SIGNATURE,
                    "has the expiry after its comma, so give no expires, issued or ttl",
                );
            }
            (None, [true, ..]) => {
                return section.fail(&EXPIRES, "give either this, or issued and ttl");
            }
            (None, [_, true, _]) => return section.fail(&ISSUED, "needs a ttl beside it"),
            (None, _) => {
                return section
                    .fail(&TTL, "counts from the time of issue, so it needs issued beside it");
            }
        };
        let token = Self { signature: signature?, time };
        let parts: Vec<_> = token.variables().collect();
        match parts
            .iter()
            .enumerate()
            .any(|(index, one)| parts.iter().take(index).any(|other| one.reads_same_value(other)))
        {
            true => {
                section.fail(&SIGNATURE, "the signature and each time need a variable of their own")
            }
            false => Some(token),
        }
    }
}

/// Reads the comma-separated variables in `option`.
fn variables(section: &Section, option: &OptionSpec) -> Option<Vec<Variable>> {
    let read = |part: &str| match split_template(part.trim()).as_deref() {
        Ok(&[TemplatePart::Name(name)]) if is_template_only(name) => {
            section.fail(option, "$secret, $salt and $secure_link_expires are for the template")
        }
        Ok(&[TemplatePart::Name(name)]) => match section.variable(option, name)? {
            // The parts of a token are percent-decoded in any case.
            Variable::Arg(name) | Variable::DecodedArg(name) => match is_url_safe_name(&name) {
                true => Some(Variable::Arg(name)),
                false => section.fail(option, INVALID_NAME_MESSAGE),
            },
            variable => Some(variable),
        },
        _ => section.fail(
            option,
            "must be a variable, such as $arg_token; join several with set in nginx.conf",
        ),
    };
    section.text(option)?.split(',').map(read).collect()
}

/// Returns true for a variable that exists only inside the template.
fn is_template_only(name: &str) -> bool {
    ["secret", "salt", "secure_link_expires"].iter().any(|own| name.eq_ignore_ascii_case(own))
}

impl Custom {
    /// Reads the options that `custom` and `secure-link` share. `hash` is one of [`HASHES`].
    pub fn read(section: &Section, hash: &str, token: Option<Token>) -> Option<Box<dyn Algorithm>> {
        let is_hmac = hash.starts_with("hmac-");
        let (hash, secret_encoding) =
            (Hash::named(hash.trim_start_matches("hmac-"))?, section.secret_encoding());
        let keys = section.secrets_with((hash, is_hmac, secret_encoding), |settings, secret| {
            let &(hash, is_hmac, secret_encoding) = settings;
            let key = secret_encoding.decode(secret)?;
            let mac = is_hmac.then(|| Mac::new(hash, &key)).transpose()?;
            Ok(Hasher { plain: KeyedHash::new(hash, &key), mac })
        });
        let salt = section.text(&SALT).and_then(|salt| {
            secret_encoding
                .decode(salt.as_bytes())
                .map_err(|cause| section.report_error(&SALT, cause))
                .ok()
        });
        let format =
            section.choice(&TIME_FORMAT).and_then(Format::from_name).unwrap_or(Format::Decimal);
        let requires_expiry = section.flag(&REQUIRE_EXPIRY).unwrap_or(true);
        // Only the signer uses `encoding`, but every build must report an invalid value.
        #[cfg_attr(not(feature = "tools"), expect(unused_variables))]
        let encoding = section.choice(&ENCODING);

        let mut token = token?;
        let template = read_template(section, &token, is_hmac)?;
        let has = |variables: &[Variable]| {
            template.iter().filter_map(Piece::variable).any(|variable| variables.contains(variable))
        };
        let signs = SignedInputs {
            uri: has(&[Variable::Uri, Variable::Directory]),
            client: has(&[Variable::RemoteAddr, Variable::BinaryRemoteAddr]),
            base_url: has(&[Variable::BaseUrl]),
            query: has(&[Variable::RequestUri, Variable::Args]),
            whole_url: template
                .ends_with(&[Variable::BaseUrl, Variable::RequestUri].map(Piece::Variable)),
            header: template.iter().filter_map(Piece::variable).any(Variable::is_header),
            other_restriction: template
                .iter()
                .filter_map(Piece::variable)
                .any(Variable::describes_client),
            method: has(&[Variable::Server("request_method".into())]),
            opaque: template.iter().filter_map(Piece::variable).any(Variable::is_opaque),
        };
        let is_signed = template.contains(&Piece::Time);
        if !is_signed
            && (token.time == Time::AfterComma
                || matches!(token.time, Time::DefaultVariable(_)) && !signs.query)
        {
            token.time = Time::Never;
        }
        let names = token.variables().filter_map(|variable| match variable {
            Variable::Arg(name) => Some(name.clone()),
            _ => None,
        });
        let has_adjacent_value =
            template.iter().zip(template.iter().skip(1)).any(|pair| match pair {
                (Piece::Time, other) | (other, Piece::Time) => !other.separates_time(format),
                _ => false,
            });
        // If the time is signed only inside another variable, anything may be next to it.
        let is_time_adjacent = has_adjacent_value || !is_signed && !signs.query;
        // A time that is signed only as part of the query is usually the last parameter, so it is
        // next to whatever follows the query.
        let is_delimited = is_signed
            || matches!(token.time(), Some(Variable::Arg(_))) && is_query_delimited(&template);
        let allows_distant_expiry = format == Format::Decimal && !is_time_adjacent && is_delimited;
        // A viewer in a plain `$arg_NAME` is read by the protection, as with every other algorithm.
        let viewer = match section.text(&VIEWER).map(split_template) {
            Some(Ok(runs)) => match *runs {
                [TemplatePart::Name(name)] => section.variable(&VIEWER, name),
                _ => None,
            },
            _ => None,
        };
        let viewer = viewer.filter(|variable| {
            !matches!(variable, Variable::Arg(_)) && has(std::slice::from_ref(variable))
        });
        let mut signed_names: Vec<Name> = Vec::new();
        for name in template.iter().filter_map(|piece| piece.variable()?.parameter()) {
            if !signed_names.contains(name) {
                signed_names.push(name.clone());
            }
        }
        report_unprotected_parts(section, &template, &token, &signs, requires_expiry);
        Some(Box::new(Self {
            keys: keys?,
            names: names.collect(),
            signed_names,
            salt: Zeroizing::new(salt.as_deref().map_or(&[][..], Vec::as_slice).into()),
            hash,
            template,
            token,
            format,
            requires_expiry,
            is_time_adjacent,
            allows_distant_expiry,
            signs,
            #[cfg(feature = "tools")]
            encode_signature: match encoding {
                Some("hex") => Signature::hex,
                Some("base64") => Signature::base64,
                _ => Signature::base64_url_unpadded,
            },
            viewer,
        }))
    }
}

/// Returns true if a client cannot move digits onto the end of the query, because each copy of the
/// query in `template` is followed by a separator or only by fixed text.
fn is_query_delimited(template: &[Piece]) -> bool {
    let is_fixed = |piece: &Piece| matches!(piece, Piece::Literal(_) | Piece::Secret | Piece::Salt);
    let mut queries = template.iter().enumerate().filter(|(_, piece)| piece.ends_with_query());
    queries.all(|(index, _)| {
        let rest = template.get(index + 1..).unwrap_or_default();
        rest.iter().all(is_fixed)
            || rest.first().is_some_and(|next| next.separates_time(Format::Decimal))
    })
}

fn read_template(section: &Section, token: &Token, is_hmac: bool) -> Option<Vec<Piece>> {
    let fail = |cause| section.fail(&TEMPLATE, cause);
    let runs = split_template(section.text(&TEMPLATE)?)
        .map_err(|cause| section.report_error(&TEMPLATE, cause))
        .ok()?;
    let has_variable = |wanted: &str| {
        runs.iter()
            .any(|run| matches!(run, TemplatePart::Name(name) if name.eq_ignore_ascii_case(wanted)))
    };
    // Check for `$secret` first. A template without it may contain the key itself, which a later
    // message could show as part of a variable's name.
    if !is_hmac && !has_variable("secret") {
        return fail("must hold $secret, with the key itself under secret");
    } else if runs.len() > MAX_PIECES {
        return fail("may have at most 24 variables and runs of text");
    } else if has_variable("salt") && !section.has(&SALT) {
        return fail("holds $salt, so give salt");
    } else if has_variable("secure_link_expires") && matches!(token.time, Time::Issued(..)) {
        return fail(
            "with issued, a link has no $secure_link_expires; sign the variable of issued",
        );
    } else if !has_variable("salt") {
        section.warn_no_effect(&SALT, "unless the template holds $salt");
    }
    let piece = |run: &TemplatePart| match *run {
        TemplatePart::Text(text) => Some(Piece::Literal(text.into())),
        TemplatePart::Name(name) => match name.to_ascii_lowercase().as_str() {
            "secure_link_expires" => Some(Piece::Time),
            own @ ("secret" | "salt") => {
                section.record_variable(&TEMPLATE, own, false);
                Some(if own == "salt" { Piece::Salt } else { Piece::Secret })
            }
            _ => match section.variable(&TEMPLATE, name)? {
                variable if variable.reads_same_value(&token.signature) => {
                    section.fail(&TEMPLATE, "holds the signature, which cannot sign itself")
                }
                variable if token.time().is_some_and(|time| variable.reads_same_value(time)) => {
                    Some(Piece::Time)
                }
                variable if token.ttl().is_some_and(|ttl| variable.reads_same_value(ttl)) => {
                    Some(Piece::Ttl)
                }
                variable => Some(Piece::Variable(variable)),
            },
        },
    };
    runs.iter().map(piece).collect()
}
