//! What nginx's `secure_link_md5` checks: `?md5=H&expires=E`, where H = base64url(MD5(a template)).

use arrayvec::ArrayVec;

use super::prelude::*;
use super::{SIGN_FIELD, TIME_FIELD};
use crate::crypto::signature::Part;
use crate::wire::origin::Origin;
use crate::wire::query::pairs;

pub static SPEC: Spec = Spec {
    name: "secure-link",
    keys: SECRETS,
    options: &[TEMPLATE, SIGN_FIELD, TIME_FIELD],
    sessions: Sessions::Optional,
    load,
};

// Masked like a secret, since in nginx's own configuration it holds the key.
const TEMPLATE: Opt = Opt::new(
    "template",
    Kind::Secret,
    "The value of secure_link_md5, with $secret in place of the key.",
)
.required();

const MOST_PIECES: usize = 24;

struct SecureLink {
    keys: Keys<KeyedHash>,
    names: [Name; 2],
    template: Vec<Piece>,
    expires: bool,
    /// A digit could move between the time and what stands beside it.
    time_touches: bool,
    bound: bool,
}

#[derive(PartialEq)]
enum Piece {
    Literal(Box<str>),
    Secret,
    Expires,
    Uri,
    RemoteAddr,
    Host,
    Arg(Box<str>),
}

/// What the template's variables stand for.
struct Values<'m> {
    expiry: &'m [u8],
    uri: &'m [u8],
    query: &'m [u8],
    client: &'m [u8],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let names = section.names((&SIGN_FIELD, "md5"), (&TIME_FIELD, "expires"));
    let keys = section.secrets(|secret| Ok(KeyedHash::new(Hash::Md5, secret)));
    let template = parse(section.text(&TEMPLATE)?, &names[1])
        .map_err(|cause| section.error(&TEMPLATE, cause))
        .ok()?;
    let expires = template.contains(&Piece::Expires);
    if !expires {
        let advice = match template.iter().any(|piece| matches!(piece, Piece::Arg(_))) {
            true => "; if an $arg_ in it is the time, give that parameter's name as timeField",
            false => "",
        };
        section.warn(
            &TEMPLATE,
            format_args!("has no $secure_link_expires, so links never expire{advice}"),
        );
    }
    if !template.contains(&Piece::Uri) {
        section.warn(&TEMPLATE, "has no $uri, so one link opens every path");
    }
    let fences = |piece: &Piece| matches!(piece, Piece::Literal(text) if !text.contains(|c: char| c.is_ascii_digit()));
    let time_touches = template.iter().zip(template.iter().skip(1)).any(|pair| match pair {
        (Piece::Expires, other) | (other, Piece::Expires) => !fences(other),
        _ => false,
    });
    let bound = template.contains(&Piece::RemoteAddr);
    Some(Box::new(SecureLink { keys: keys?, names, template, expires, time_touches, bound }))
}

fn parse(template: &str, time_field: &str) -> Result<Vec<Piece>, &'static str> {
    let mut runs = template.split('$');
    let literal = |text: &str| (!text.is_empty()).then(|| Piece::Literal(text.into()));
    let mut pieces = Vec::from_iter(runs.next().and_then(literal));
    for run in runs {
        let (name, rest) = match run.strip_prefix('{') {
            Some(braced) => braced.split_once('}').ok_or("a ${ has no }")?,
            None => run.split_at(
                run.bytes().take_while(|b| b.is_ascii_alphanumeric() || *b == b'_').count(),
            ),
        };
        pieces.push(match name.to_ascii_lowercase().as_str() {
            "secret" => Piece::Secret,
            "secure_link_expires" => Piece::Expires,
            "uri" => Piece::Uri,
            "remote_addr" => Piece::RemoteAddr,
            "host" => Piece::Host,
            other => match other.strip_prefix("arg_") {
                // Signing the time by this name must not leave it unchecked.
                Some(arg) if arg.eq_ignore_ascii_case(time_field) => Piece::Expires,
                Some(arg) if !arg.is_empty() => Piece::Arg(arg.into()),
                _ => return Err("its variables are $secret, $secure_link_expires, $uri, $remote_addr, $host and $arg_NAME"),
            },
        });
        pieces.extend(literal(rest));
    }
    match pieces.len() {
        _ if !pieces.contains(&Piece::Secret) => {
            Err("must hold $secret, with the key itself under secret")
        }
        ..=MOST_PIECES => Ok(pieces),
        _ => Err("may have at most 24 variables and runs of text"),
    }
}

impl Algorithm for SecureLink {
    fn verify<'a>(&'a self, view: &View<'a>) -> Checked<'a> {
        let [hash, expiry] = view.decoded_params()?;
        let read_time = if self.time_touches { time::ten_digits } else { time::seconds };
        let expires = self.expires.then(|| read_time(expiry)).transpose()?;
        let hash = Signature::from_base64(hash, Hash::Md5)?;
        let client = view.binding(self.bound)?;
        let values =
            Values { expiry, uri: view.url.served, query: view.url.query, client: client.text };
        let message = self.message(view.request, &values, || view.origin())?;
        self.keys
            .verify(view, &message, &hash)?
            .bound_to(client.address)
            .valid_through(view, expires)
    }

    fn params(&self) -> &[Name] {
        if self.expires { &self.names } else { std::slice::from_ref(&self.names[0]) }
    }

    fn sign(&self, order: &Order) -> SignResult {
        let ([hash_name, time_name], expiry) = (&self.names, order.expires.to_string());
        let client = order.bound_ip_text(self.bound)?;
        let values = Values {
            expiry: expiry.as_bytes(),
            uri: order.served,
            query: order.query.as_bytes(),
            client: client.as_bytes(),
        };
        let origin = || {
            Origin::parse(order.request.base_url())
                .ok_or(malformed!("the template signs the host, so the URL must have one"))
        };
        let hash =
            order.key(&self.keys)?.material.sign(&self.message(order.request, &values, origin)?);
        let time = if self.expires { format!("&{time_name}={expiry}") } else { String::new() };
        Ok(order.with_params(format_args!("{hash_name}={}{time}", hash.base64_url_unpadded())))
    }
}

impl SecureLink {
    fn message<'m>(
        &'m self,
        request: &'m dyn Request,
        values: &Values<'m>,
        origin: impl Fn() -> Outcome<Origin<'m>>,
    ) -> Outcome<ArrayVec<Part<'m>, MOST_PIECES>> {
        let mut message = ArrayVec::new();
        for piece in self.template.iter().take(MOST_PIECES) {
            message.push(match piece {
                Piece::Literal(text) => Text(text.as_bytes()),
                Piece::Secret => Secret,
                Piece::Expires => Text(values.expiry),
                Piece::Uri => Text(values.uri),
                Piece::RemoteAddr => Text(values.client),
                Piece::Host => Text(origin()?.lower_case_host(request)),
                Piece::Arg(name) => Text(arg(values.query, name)?),
            });
        }
        Ok(message)
    }
}

/// `$arg_NAME` as nginx reads it: undecoded, its name in any case. Where there are two, nginx
/// signs the first and an origin may read the second.
fn arg<'q>(query: &'q [u8], name: &str) -> Outcome<&'q [u8]> {
    let mut values = pairs(query).filter_map(|pair| {
        let (head, rest) = pair.split_at_checked(name.len())?;
        rest.strip_prefix(b"=").filter(|_| head.eq_ignore_ascii_case(name.as_bytes()))
    });
    match (values.next(), values.next()) {
        (value, None) => Ok(value.unwrap_or_default()),
        _ => Err(malformed!("a signed parameter is given twice")),
    }
}
