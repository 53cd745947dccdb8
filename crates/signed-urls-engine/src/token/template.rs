//! Parses and evaluates templates, which are text with nginx's `$variables` in it.
//!
//! The engine computes some variables itself from what the client sent, so that they have the same
//! value in the command as in nginx, and after any `rewrite`. It asks the server for the others.

use std::net::IpAddr;

use super::view::View;
use crate::document::options::OptionSpec;
use crate::document::section::Section;
use crate::wire::bytes::concat;
use crate::wire::encoding::form_decode;
use crate::wire::network::format_address;
use crate::wire::origin::Origin;
use crate::wire::query::{Name, pairs, path_with_query};
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::url::{Url, directory};

/// The prefix in `${decoded:arg_NAME}`. The name of an nginx variable cannot contain a colon, so
/// this syntax shadows no variable that nginx.conf defines.
const DECODED_PREFIX: &str = "decoded:";

/// A part of a template's source text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TemplatePart<'t> {
    Text(&'t str),
    /// The name in `$name` or `${name}`.
    Name(&'t str),
}

/// A variable in a template. The engine computes all but [`Variable::Server`] itself.
#[derive(Clone, PartialEq)]
pub enum Variable {
    Uri,
    Directory,
    Path,
    RequestUri,
    Args,
    IsArgs,
    Host,
    BaseUrl,
    RemoteAddr,
    BinaryRemoteAddr,
    /// `$arg_NAME`, with the parameter's name in the letter case that the template uses.
    Arg(Name),
    /// `${decoded:arg_NAME}`, which is the parameter's value decoded as form data.
    DecodedArg(Name),
    /// A variable that the server evaluates, with its name in lower case.
    Server(Name),
}

/// The inputs from which variables are computed. A verifier may substitute other forms of these
/// values, to try each form that a signer may have used.
#[derive(Clone, Copy)]
pub struct VariableInputs<'a> {
    pub request: &'a dyn Request,
    /// The path, as the client sent it.
    pub path: &'a [u8],
    /// The path, percent-decoded.
    pub uri: &'a [u8],
    /// The query. A verifier removes the signature's own parameter from it.
    pub query: &'a [u8],
    /// The public base URL, or `None` to use the request's.
    pub base_url: Option<&'a [u8]>,
    /// The client's address, or `None` to use the request's, with IPv4-mapped IPv6 converted to
    /// IPv4.
    pub client: Option<IpAddr>,
}

/// The parsed value of an option that may contain variables.
#[derive(Clone, PartialEq)]
pub struct Template(Box<[Piece]>);

#[derive(Clone, PartialEq)]
enum Piece {
    Literal(Box<str>),
    Variable(Variable),
}

/// Splits `template` into text and variable names, as nginx would. No part is empty.
pub fn split_template(template: &str) -> Result<Vec<TemplatePart<'_>>, &'static str> {
    let is_name_byte = |b: &u8| b.is_ascii_alphanumeric() || *b == b'_';
    let text = |text| Some(TemplatePart::Text(text)).filter(|_| !str::is_empty(text));
    let mut pieces = template.split('$');
    let mut runs = Vec::from_iter(pieces.next().and_then(text));
    for piece in pieces {
        let (name, rest) = match piece.strip_prefix('{') {
            Some(braced) => braced.split_once('}').ok_or("a ${ has no }")?,
            None => piece.split_at(piece.bytes().take_while(is_name_byte).count()),
        };
        // Within braces, a query parameter's name may contain any character.
        let decoded = strip_prefix_ignore_case(name, DECODED_PREFIX);
        let is_arg = strip_prefix_ignore_case(decoded.unwrap_or(name), "arg_").is_some();
        if decoded.is_some() && !is_arg {
            return Err("only a query parameter can be decoded, as in ${decoded:arg_user}");
        } else if name.is_empty() || !is_arg && !name.as_bytes().iter().all(is_name_byte) {
            return Err("a $ must have a variable's name after it");
        }
        runs.push(TemplatePart::Name(name));
        runs.extend(text(rest));
    }
    Ok(runs)
}

fn strip_prefix_ignore_case<'t>(text: &'t str, prefix: &str) -> Option<&'t str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

impl Section<'_> {
    /// Resolves the variable `name`, which occurs in `option`. Reports an error if a policy may not
    /// use that variable.
    pub fn variable(&self, option: &OptionSpec, name: &str) -> Option<Variable> {
        let lower_case = name.to_ascii_lowercase();
        let module_variable = |variable| {
            self.record_variable(option, &lower_case, false);
            variable
        };
        Some(match lower_case.as_str() {
            "uri" => Variable::Uri,
            "request_uri" => Variable::RequestUri,
            "args" | "query_string" => Variable::Args,
            "is_args" => Variable::IsArgs,
            "host" => Variable::Host,
            "remote_addr" => Variable::RemoteAddr,
            "binary_remote_addr" => Variable::BinaryRemoteAddr,
            "path" => module_variable(Variable::Path),
            "directory" => module_variable(Variable::Directory),
            "base_url" => module_variable(Variable::BaseUrl),
            "arg_" | "decoded:arg_" => return self.fail(option, "$arg_ needs a parameter's name"),
            arg if arg.starts_with("decoded:arg_") => {
                Variable::DecodedArg(name.get(DECODED_PREFIX.len() + 4..)?.into())
            }
            arg if arg.starts_with("arg_") => Variable::Arg(name.get(4..)?.into()),
            reserved if reserved.starts_with("signed_urls_") => {
                return self.fail(option, "this module's own variables depend on the verdict");
            }
            numbered if numbered.starts_with(|c: char| c.is_ascii_digit()) => {
                let cause = "the next regular expression overwrites a numbered capture; \
                    give it a name, as in (?<file>.+)";
                return self.fail(option, cause);
            }
            _ => {
                self.record_variable(option, &lower_case, true);
                Variable::Server(lower_case.into())
            }
        })
    }

    /// Parses `text`, which occurs in `option`, as a template.
    pub fn template(&self, option: &OptionSpec, text: &str) -> Option<Template> {
        let runs = split_template(text).map_err(|cause| self.report_error(option, cause)).ok()?;
        let pieces = runs.into_iter().map(|run| match run {
            TemplatePart::Text(text) => Some(Piece::Literal(text.into())),
            TemplatePart::Name(name) => self.variable(option, name).map(Piece::Variable),
        });
        pieces.collect::<Option<_>>().map(Template)
    }
}

impl Template {
    /// Returns the template's text, with each variable replaced by its value.
    pub fn fill<'a>(&'a self, inputs: &VariableInputs<'a>) -> CheckResult<&'a [u8]> {
        self.0.iter().try_fold(&b""[..], |before, piece| {
            let text = match piece {
                Piece::Literal(text) => text.as_bytes(),
                Piece::Variable(variable) => variable.value(inputs)?,
            };
            Ok(if before.is_empty() { text } else { concat(inputs.request, &[before, text]) })
        })
    }

    /// Returns the template's text, with `value` in place of each variable.
    pub fn with_variables_as(&self, value: &str) -> String {
        let texts = self.0.iter().map(|piece| match piece {
            Piece::Literal(text) => text,
            Piece::Variable(_) => value,
        });
        texts.collect()
    }

    /// Returns true if the template's value can never have a capital letter.
    pub fn is_lower_case(&self) -> bool {
        self.0.iter().all(|piece| match piece {
            Piece::Literal(text) => !text.bytes().any(|byte| byte.is_ascii_uppercase()),
            Piece::Variable(variable) => *variable == Variable::Host,
        })
    }
}

impl<'a> VariableInputs<'a> {
    /// Returns the inputs for the request in `view`, with nothing substituted.
    pub fn of(view: &View<'a>) -> Self {
        Self::new(view.request, &view.url)
    }

    /// Returns the inputs for `request`, whose URL without any path token is `url`.
    pub fn new(request: &'a dyn Request, url: &Url<'a>) -> Self {
        Self {
            request,
            path: url.path,
            uri: url.served,
            query: url.query,
            base_url: None,
            client: None,
        }
    }

    fn origin(&self) -> CheckResult<Origin<'a>> {
        Origin::parse(self.base_url.unwrap_or_else(|| self.request.base_url()))
            .ok_or(Reason::InvalidBaseUrl)
    }

    fn client(&self) -> CheckResult<IpAddr> {
        let from_request = || Some(self.request.client_ip()?.to_canonical());
        let no_address = Reason::NoAddressToSign;
        self.client.or_else(from_request).ok_or(no_address)
    }
}

impl Variable {
    /// Evaluates the variable.
    pub fn value<'a>(&self, inputs: &VariableInputs<'a>) -> CheckResult<&'a [u8]> {
        let request = inputs.request;
        Ok(match self {
            Self::Uri => inputs.uri,
            Self::Directory => directory(inputs.uri),
            Self::Path => inputs.path,
            Self::RequestUri => path_with_query(request, inputs.path, inputs.query),
            Self::Args => inputs.query,
            Self::IsArgs if inputs.query.is_empty() => b"",
            Self::IsArgs => b"?",
            Self::Host => inputs.origin()?.lower_case_host(request),
            Self::BaseUrl => inputs.origin()?.text,
            Self::RemoteAddr => format_address(request, inputs.client()?),
            Self::BinaryRemoteAddr => match inputs.client()? {
                IpAddr::V4(address) => concat(request, &[&address.octets()]),
                IpAddr::V6(address) => concat(request, &[&address.octets()]),
            },
            Self::Arg(name) => arg(inputs.query, name)?,
            Self::DecodedArg(name) => decoded_arg(request, inputs.query, name)?,
            Self::Server(name) => request.variable(name).ok_or(Reason::UnreadableVariable)?,
        })
    }

    /// Returns the name of the query parameter that this variable reads, whether or not it decodes
    /// the value.
    pub fn parameter(&self) -> Option<&Name> {
        match self {
            Self::Arg(name) | Self::DecodedArg(name) => Some(name),
            _ => None,
        }
    }

    /// Returns true if both variables read the same value, even if only one of them decodes it.
    pub fn reads_same_value(&self, other: &Self) -> bool {
        match (self.parameter(), other.parameter()) {
            (Some(name), Some(other)) => name.eq_ignore_ascii_case(other),
            _ => self == other,
        }
    }

    /// Returns true for a header or a cookie, whose value nginx takes unchanged from the request.
    pub fn is_header(&self) -> bool {
        matches!(self, Self::Server(name) if name.starts_with("http_") || name.starts_with("cookie_"))
    }

    /// Returns true for one of nginx's own variables that says who or where the client is, or what
    /// it uploads, and that a grant has no field for.
    pub fn describes_client(&self) -> bool {
        const NAMES: &str = "content_length content_type proxy_add_x_forwarded_for \
            proxy_protocol_addr realip_remote_addr remote_port remote_user ssl_session_id uid_got";
        let Self::Server(name) = self else { return false };
        name.starts_with("geoip_")
            || name.starts_with("ssl_client_")
            || NAMES.split(' ').any(|known| known == &**name)
    }

    /// Returns true if the engine cannot know what the variable contains, as when nginx.conf
    /// defines it.
    pub fn is_opaque(&self) -> bool {
        let is_known = |name: &str| ["request_method", "scheme"].contains(&name);
        matches!(self, Self::Server(name) if !is_known(name) && !self.is_header())
    }
}

/// Returns `$arg_NAME` as nginx reads it: the name is matched in any letter case, and the value is
/// not decoded. A repeated parameter is refused, because the first value would be verified while an
/// upstream might use the second.
pub fn arg<'q>(query: &'q [u8], name: &str) -> CheckResult<&'q [u8]> {
    let mut values = pairs(query).filter_map(|pair| {
        let (head, rest) = pair.split_at_checked(name.len())?;
        rest.strip_prefix(b"=").filter(|_| head.eq_ignore_ascii_case(name.as_bytes()))
    });
    match (values.next(), values.next()) {
        (value, None) => Ok(value.unwrap_or_default()),
        _ => Err(Reason::RepeatedSignedParam),
    }
}

/// Returns `${decoded:arg_NAME}`, which is the value that an application reads, so `+` becomes a
/// space.
///
/// Control characters are refused. A client cannot send one in a raw parameter either, and the
/// padding that a length-extension attack on a plain hash needs always contains NUL bytes.
fn decoded_arg<'a>(request: &'a dyn Request, query: &'a [u8], name: &str) -> CheckResult<&'a [u8]> {
    let value = form_decode(request, arg(query, name)?);
    if value.iter().any(u8::is_ascii_control) {
        return Err(Reason::ControlCharacterInParam);
    }
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::TemplatePart::{Name, Text};
    use super::*;

    #[test]
    fn a_name_ends_where_nginx_ends_it() {
        assert_eq!(
            split_template("a$uri|${arg_e}x$b_2 é").unwrap(),
            [Text("a"), Name("uri"), Text("|"), Name("arg_e"), Text("x"), Name("b_2"), Text(" é")]
        );
    }

    #[test]
    fn a_dollar_needs_a_name() {
        for broken in ["$", "a$ b", "$$uri", "${}", "${a b}", "${uri", "${decoded:uri}"] {
            assert!(split_template(broken).is_err(), "{broken}");
        }
    }

    #[test]
    fn an_argument_is_found_ignoring_case_and_refused_if_repeated() {
        assert_eq!(arg(b"xid=1&ID=a%20b&id", "id"), Ok(&b"a%20b"[..]));
        assert_eq!(arg(b"other=1", "id"), Ok(&b""[..]));
        assert!(arg(b"id=1&Id=2", "id").is_err());
    }
}
