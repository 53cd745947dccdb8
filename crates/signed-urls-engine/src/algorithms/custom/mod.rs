//! The `custom` algorithm, for an application's own link format: a hash or an HMAC of a template of
//! nginx variables.

pub mod options;
mod review;
#[cfg(feature = "tools")]
mod sign;

use std::net::IpAddr;

use arrayvec::ArrayVec;

use crate::algorithms::prelude::*;
use crate::algorithms::separators::require_unambiguous;
use crate::crypto::signature::{Part, SecretBytes};
use crate::token::algorithm::SignableParams;
use crate::token::params::SignedParams;
use crate::token::template::{Variable, VariableInputs, arg};
use crate::wire::bytes::split_once;
use crate::wire::query::without;
use crate::wire::time::Format;
use crate::wire::url::Url;

const MAX_PIECES: usize = 24;

/// The number of seconds by which a time of issue may be in the future, if a client could have
/// moved digits into it.
const MAX_ISSUED_AHEAD: u64 = 86_400;

/// A template with its keys. It implements both `custom` and `secure-link`.
pub struct Custom {
    keys: Keys<Hasher>,
    hash: Hash,
    template: Vec<Piece>,
    salt: SecretBytes,
    token: Token,
    /// The query parameters that contain parts of the token, with the signature's first.
    names: Vec<Name>,
    /// The names of the query parameters in the template, apart from the token's own.
    signed_names: Vec<Name>,
    format: Format,
    requires_expiry: bool,
    /// True if nothing separates the time from the value next to it in the signed message, so that
    /// a client could move digits between the two.
    is_time_adjacent: bool,
    /// True if the expiry may have 11 or 12 digits, because no client can move digits into it.
    allows_distant_expiry: bool,
    signs: SignedInputs,
    /// Encodes the signature of a new link.
    #[cfg(feature = "tools")]
    encode_signature: fn(&Signature) -> String,
    /// The variable that names the viewer. It is one of the template's, so it is signed.
    viewer: Option<Variable>,
}

/// The variables that contain the parts of a token.
pub struct Token {
    pub signature: Variable,
    pub time: Time,
}

/// Where a link's time is, and what it means.
#[derive(PartialEq)]
pub enum Time {
    /// The expiry follows a comma in the signature's variable. The loader changes this to `Never`
    /// if the template does not sign it.
    AfterComma,
    /// The expiry is in the variable that `secure-link` uses by default. The loader changes this to
    /// `Never` if the template does not sign it.
    DefaultVariable(Variable),
    /// The expiry is in this variable.
    Expires(Variable),
    /// The time of issue is in this variable, and the link lasts for the ttl.
    Issued(Variable, Ttl),
    Never,
}

/// The lifetime of a link: a number of seconds in the policy, or the variable that contains it.
#[derive(PartialEq)]
pub enum Ttl {
    Fixed(u64),
    Variable(Variable),
}

/// A run of literal text or a variable in the template.
#[derive(PartialEq)]
enum Piece {
    Literal(Box<str>),
    Secret,
    Salt,
    /// The expiry or the time of issue. The text that is signed is the same text that is parsed.
    Time,
    Ttl,
    Variable(Variable),
}

/// Which kinds of variable the template contains, for those kinds that need special handling.
struct SignedInputs {
    uri: bool,
    client: bool,
    base_url: bool,
    query: bool,
    /// True if the template ends with `$base_url$request_uri`.
    whole_url: bool,
    header: bool,
    /// True if the template has a variable that restricts the client in a way that a grant cannot.
    other_restriction: bool,
    method: bool,
    /// True if the template has a variable whose meaning only nginx.conf defines.
    opaque: bool,
}

/// A token's time and ttl, as text. Each is empty if the token has none.
#[derive(Clone, Copy)]
struct Times<'a> {
    time: &'a [u8],
    ttl: &'a [u8],
}

/// A key for a plain hash or an HMAC. The secret is kept in both cases, because an HMAC's template
/// may contain `$secret` too.
struct Hasher {
    plain: KeyedHash,
    mac: Option<Mac>,
}

impl Signer for Hasher {
    fn sign(&self, message: &[Part]) -> Signature {
        match &self.mac {
            Some(mac) => mac.sign_with_secret(message, &self.plain.secret),
            None => self.plain.sign(message),
        }
    }
}

impl Algorithm for Custom {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let mut inputs = VariableInputs::of(view);
        let (signature, times) = self.find_token(view, &inputs)?;
        let (issued, expires) = self.parse_times(times)?;
        let signature = match signature.len() == self.hash.size() * 2 {
            true => Signature::from_hex(signature, self.hash)?,
            false => Signature::from_base64(signature, self.hash)?,
        };
        let client = self.signs.client.then(|| view.bound_ip()).transpose()?;
        if self.signs.query {
            inputs.query = self.without_signature(view.request, inputs.query);
        }

        let check = |inputs: VariableInputs<'a>| {
            let message = self.message(&inputs, times)?;
            if self.signs.header {
                // The work budget does not count hidden parts, but headers are hidden and the
                // client chooses their length.
                let len = |part: &Part| if let Part::Hidden(text) = part { text.len() } else { 0 };
                view.budget.spend(message.iter().map(len).sum())?;
            }
            self.keys.verify(view, &message, &signature)
        };
        let check = |inputs: VariableInputs<'a>| match self.signs.base_url {
            true => view.verify_with_origin(&view.origin()?, |text| {
                check(VariableInputs { base_url: Some(text), ..inputs })
            }),
            false => check(inputs),
        };
        let claims = check(inputs).or_else(|refusal| {
            let others = (refusal.reason == Reason::BadSignature)
                .then(|| self.alternative_facts(&view.url, inputs, client));
            let guess = |inputs| view.budget.with_guess_budget(|| check(inputs)).ok();
            others.into_iter().flatten().find_map(guess).ok_or(refusal)
        })?;
        let earliest = issued
            .filter(|_| self.is_time_adjacent)
            .map(|time| time.saturating_sub(MAX_ISSUED_AHEAD));
        let viewer = self.viewer.as_ref().map(|variable| variable.value(&inputs)).transpose()?;
        // The path may not be signed at all, but the loader warns about such a template.
        let mut claims = claims.for_signed_path().with_viewer(viewer).bound_to(client);
        claims.signed_params = match self.signs.query {
            true => SignedParams::All(view.params.rest),
            false => SignedParams::Named(&self.signed_names),
        };
        let claims = claims.valid_from(view, earliest).valid_through(view, expires);
        // A template may serve uploads too, and then has variables that are empty in a download.
        let is_set = |variable: &Variable| variable.value(&inputs).is_ok_and(|it| !it.is_empty());
        let mut variables = self.template.iter().filter_map(Piece::variable);
        let is_restricted =
            self.signs.other_restriction && variables.any(|it| it.describes_client() && is_set(it));
        Ok(match is_restricted {
            true => claims.without_session(
                "the template binds the link to a variable that a grant cannot hold",
            ),
            false => claims,
        })
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        self.sign_link(signing)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            signable_params: match self.signs.query {
                true => SignableParams::All,
                false => SignableParams::Only(self.signed_names.clone()),
            },
            reads_viewer: self.viewer.is_some(),
            ttl: if let Time::Issued(_, Ttl::Fixed(ttl)) = self.token.time { ttl } else { 0 },
            signs_method: self.signs.method,
            session_conflict: review::session_conflict(&self.template, &self.signs),
            ..Capabilities::default()
        }
    }
}

impl Piece {
    fn variable(&self) -> Option<&Variable> {
        if let Self::Variable(variable) = self { Some(variable) } else { None }
    }

    /// Returns true for a variable that ends with the query, and so with the last parameter's value.
    fn ends_with_query(&self) -> bool {
        matches!(self, Self::Variable(Variable::RequestUri | Variable::Args))
    }

    /// Returns true for literal text that cannot be mistaken for part of a time in `format`.
    fn separates_time(&self, format: Format) -> bool {
        matches!(self, Self::Literal(text) if !text.contains(|c| format.is_digit(c)))
    }
}

impl Token {
    fn time(&self) -> Option<&Variable> {
        match &self.time {
            Time::DefaultVariable(time) | Time::Expires(time) | Time::Issued(time, _) => Some(time),
            Time::AfterComma | Time::Never => None,
        }
    }

    fn ttl(&self) -> Option<&Variable> {
        if let Time::Issued(_, Ttl::Variable(ttl)) = &self.time { Some(ttl) } else { None }
    }

    fn variables(&self) -> impl Iterator<Item = &Variable> {
        [Some(&self.signature), self.time(), self.ttl()].into_iter().flatten()
    }
}

impl Custom {
    /// Returns the token's signature and times, percent-decoded.
    fn find_token<'a>(
        &self,
        view: &View<'a>,
        inputs: &VariableInputs<'a>,
    ) -> CheckResult<(&'a [u8], Times<'a>)> {
        let mut params = view.params.values();
        let mut value = |variable: Option<&Variable>| match variable {
            Some(Variable::Arg(_)) => Ok(view.decode(params.next().flatten().unwrap_or_default())),
            Some(other) if view.has_tokens => other.value(inputs).map(|value| view.decode(value)),
            _ => Ok(&b""[..]),
        };
        let signature = value(Some(&self.token.signature))?;
        // If a `map` does not match, a variable that is set to `$hash,$expires` is a lone comma.
        if matches!(signature, b"" | b",") {
            return Err(Reason::NoToken);
        }
        view.params.require_once()?;
        if self.signs.opaque {
            self.require_exact_case(view)?;
        }
        let (signature, time) = match self.token.time {
            Time::AfterComma => split_once(signature, b',').unwrap_or((signature, b"")),
            Time::Never if signature.contains(&b',') => {
                return Err(malformed!(
                    "the signature has a time after it, and the template signs none"
                ));
            }
            _ => (signature, value(self.token.time())?),
        };
        Ok((signature, Times { time, ttl: value(self.token.ttl())? }))
    }

    /// Refuses a token parameter that is also given in another letter case. A `map` or `set` reads
    /// `$arg_e` from `E=` too, so with `?E=1&e=2` one time would be signed and another checked.
    fn require_exact_case(&self, view: &View) -> CheckResult {
        for (name, exact_match) in self.names.iter().zip(view.params.values()) {
            if arg(view.url.query, name)? != exact_match.unwrap_or_default() {
                return Err(malformed!("a token parameter is given in another letter case"));
            }
        }
        Ok(())
    }

    /// Returns the link's time of issue and its expiry, each if it has one.
    fn parse_times(&self, Times { time, ttl }: Times) -> CheckResult<(Option<u64>, Option<u64>)> {
        let read = || self.format.read(time, self.is_time_adjacent);
        let ttl = match self.token.time {
            Time::Never => return Ok((None, None)),
            Time::Issued(_, Ttl::Fixed(seconds)) => seconds,
            Time::Issued(_, Ttl::Variable(_)) if ttl.is_empty() => 0,
            Time::Issued(_, Ttl::Variable(_)) => time::parse_seconds(ttl)
                .map_err(|_| malformed!("the token's ttl is not a number of seconds"))?,
            _ if time.is_empty() && !self.requires_expiry => return Ok((None, None)),
            _ => return Ok((None, Some(self.parse_expiry(time)?))),
        };
        match ttl {
            0 if self.requires_expiry => {
                Err(malformed!("the token has no ttl, so it would never end; see requireExpiry"))
            }
            0 if time.is_empty() => Ok((None, None)),
            0 => Ok((Some(read()?), None)),
            _ => read().map(|issued| (Some(issued), Some(issued + ttl))),
        }
    }

    /// Parses an expiry. It may be as late as the year 9999, which applications write for "never",
    /// unless a client could have moved digits into it.
    fn parse_expiry(&self, text: &[u8]) -> CheckResult<u64> {
        self.format.read(text, self.is_time_adjacent).or_else(|reason| {
            let may_be_longer = self.allows_distant_expiry && text.len() <= 12;
            let is_distant = |time: &u64| (time::MAX_TIME..=time::MAX_EXPIRY).contains(time);
            time::parse_decimal(text).filter(|time| may_be_longer && is_distant(time)).ok_or(reason)
        })
    }

    fn without_signature<'a>(&self, request: &'a dyn Request, query: &'a [u8]) -> &'a [u8] {
        match &self.token.signature {
            Variable::Arg(name) => without(request, query, std::slice::from_ref(name)),
            _ => query,
        }
    }

    /// Returns other values that the signer may have used for this request: the path as nginx has
    /// it with `merge_slashes off`, an IPv4 address as a dual-stack socket reports it, and the
    /// root's URL as Laravel signs it.
    fn alternative_facts<'a>(
        &self,
        url: &Url<'a>,
        inputs: VariableInputs<'a>,
        client: Option<IpAddr>,
    ) -> ArrayVec<VariableInputs<'a>, 3> {
        let mut others = ArrayVec::new();
        let other_path = if self.signs.whole_url && url.path == b"/" {
            // Laravel signs `https://host?expires=…`, which every client sends with the path `/`
            // (RFC 9110, section 4.2.3). No other request has that URL.
            Some(VariableInputs { path: b"", ..inputs })
        } else {
            (self.signs.uri && url.decoded != url.served)
                .then_some(VariableInputs { uri: url.decoded, ..inputs })
        };
        others.extend(other_path);
        if let Some(IpAddr::V4(address)) = client {
            let mapped =
                |inputs| VariableInputs { client: Some(address.to_ipv6_mapped().into()), ..inputs };
            others.extend([Some(inputs), other_path].into_iter().flatten().map(mapped));
        }
        others
    }

    fn message<'m>(
        &'m self,
        inputs: &VariableInputs<'m>,
        times: Times<'m>,
    ) -> CheckResult<ArrayVec<Part<'m>, MAX_PIECES>> {
        let mut message = ArrayVec::new();
        for (index, piece) in self.template.iter().enumerate().take(MAX_PIECES) {
            message.push(match piece {
                Piece::Literal(text) => Text(text.as_bytes()),
                Piece::Secret => Secret,
                Piece::Salt => Part::Hidden(&self.salt),
                Piece::Time => Text(times.time),
                Piece::Ttl => Text(times.ttl),
                Piece::Variable(header) if self.signs.header && header.is_header() => {
                    Part::Hidden(header.value(inputs)?)
                }
                Piece::Variable(variable @ Variable::DecodedArg(_)) => {
                    let (value, [before, after]) =
                        (variable.value(inputs)?, self.separators(index));
                    require_unambiguous(before, value, after)?;
                    Text(value)
                }
                Piece::Variable(variable) => Text(variable.value(inputs)?),
            });
        }
        Ok(message)
    }

    /// Returns the literal texts just before and after the template's piece at `index`. A text is
    /// left out unless there is another variable beyond it.
    fn separators(&self, index: usize) -> [Option<&str>; 2] {
        let before = self.template.get(..index).unwrap_or_default();
        let after = self.template.get(index + 1..).unwrap_or_default();
        [(before.last(), before), (after.first(), after)].map(|(neighbor, side)| match neighbor {
            Some(Piece::Literal(text)) if side.iter().any(|piece| piece.variable().is_some()) => {
                Some(&**text)
            }
            _ => None,
        })
    }
}
