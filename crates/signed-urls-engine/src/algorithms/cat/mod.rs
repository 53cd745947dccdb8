//! The Common Access Token (CTA-5007): a CBOR Web Token (RFC 8392) with claims about the request.
//!
//! The standard's own text was not available, so the claims follow implementations that cite it.

mod cbor;
mod claims;
mod client;
mod cose;
#[cfg(feature = "tools")]
mod hints;
mod matches;
#[cfg(feature = "tools")]
mod new_token;
mod uri;

use self::claims::ClaimRules;
use self::cose::Message;
use super::SIGN_FIELD;
use super::jwt::claims::session_conflict;
use super::jwt::required::CLAIMS;
use super::prelude::*;
use super::url_match::REQUIRE_SCOPE;
use crate::token::key_ring::{KEY_OPTIONS, KeyRing};
use crate::token::path_token::PathParam;
use crate::token::secrets::SECRET_ENCODING;
use crate::wire::query::{pairs, value_of};

pub static SPEC: Spec = Spec {
    keys: KEY_OPTIONS,
    options: &[SECRET_ENCODING, SIGN_FIELD, REQUIRE_SCOPE, CLAIMS],
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    ..Spec::new("cat", load)
};

const HEADERS: [&str; 2] = ["CTA-Common-Access-Token", "Common-Access-Token"];
const PARAMS: [&str; 2] = ["CAT", "cat"];
const COOKIES: [&str; 2] = ["CAT", "cta-common-access-token"];
/// No token is shorter than this in base64url, since it has a signature of 32 bytes and an expiry.
const MIN_TOKEN_LEN: usize = 56;

struct Cat {
    keys: KeyRing,
    rules: ClaimRules,
    headers: Vec<Name>,
    params: Vec<Name>,
    cookies: Vec<[Name; 1]>,
    path_param: PathParam,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let name = section.name(&SIGN_FIELD, PARAMS[0]);
    let names_or = |defaults| match section.has(&SIGN_FIELD) {
        true => vec![name.clone()],
        false => names::<2>(defaults).into(),
    };
    let (keys, rules) = (KeyRing::read(section, &cose::ALGS, None), ClaimRules::read(section));
    Some(Box::new(Cat {
        keys: keys?,
        rules: rules?,
        headers: names_or(HEADERS),
        params: names_or(PARAMS),
        cookies: names_or(COOKIES).into_iter().map(|name| [name]).collect(),
        path_param: PathParam { name, may_be_segment: false },
    }))
}

impl Algorithm for Cat {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let mut in_headers = self.headers.iter().flat_map(|name| view.headers(name)).peekable();
        if in_headers.peek().is_some() {
            return any(in_headers, |value| match value {
                [b'"', token @ .., b'"'] | token => self.check(view, token),
            });
        }
        let in_path = view.path_token.and_then(|token| self.path_param.value_in(token));
        let [first, second] = if view.params.has_token() { view.params.sent()? } else { [None; 2] };
        let in_cookies = self.cookies.iter().flat_map(|name| view.cookies(name)).flatten();
        any([in_path, first, second].into_iter().flatten().chain(in_cookies), |token| {
            self.check(view, token)
        })
    }

    #[cfg(feature = "tools")]
    fn key_set_names(&self) -> Vec<&str> {
        self.keys.names().collect()
    }

    fn params(&self) -> &[Name] {
        self.params.get(..1).unwrap_or_default()
    }

    /// Many applications have a parameter `cat` of their own, so it counts only if its value is long
    /// enough for a token.
    fn params_for(&self, _: &dyn Request, query: &[u8]) -> &[Name] {
        let has = |name, min_len| {
            pairs(query).filter_map(|pair| value_of(pair, name)).any(|value| value.len() >= min_len)
        };
        match self.params.as_slice() {
            both @ [first, second] if has(second, MIN_TOKEN_LEN) => {
                if has(first, 0) {
                    both
                } else {
                    std::slice::from_ref(second)
                }
            }
            _ => self.params(),
        }
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            forms: self.params.iter().map(|name| vec![name.clone()]).collect(),
            path_param: Some(self.path_param.clone()),
            reads_viewer: self.rules.reads_viewer,
            session_conflict: session_conflict(&self.rules.required, "catu"),
            ..Capabilities::default()
        }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let (token, client) = new_token::sign(&self.keys, &self.rules, signing)?;
        Ok(signing.with_params(format_args!("{}={token}", self.path_param.name)).for_client(client))
    }
}

impl Cat {
    fn check<'a>(&'a self, view: &View<'a>, token: &'a [u8]) -> VerifyResult<'a> {
        view.budget.spend(token.len())?;
        let message = Message::parse(view.request, token)?;
        // The payload is parsed only once its signature is known to be valid.
        self.rules.check(message.verify(view, &self.keys)?, view, message.payload)
    }
}
