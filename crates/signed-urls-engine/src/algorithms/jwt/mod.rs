//! JSON Web Tokens: a JWS in compact form (RFC 7515, 7519), checked as RFC 8725 advises.

mod claims;
mod header;
mod json;
mod keys;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use self::claims::{CLAIMS, PATH_CLAIM, Rules};
use self::header::Headers;
use self::keys::{ALG, KEY_OPTIONS, KeyRing};
use super::SIGN_FIELD;
use super::prelude::*;
use crate::token::places::{FROM, Place, Places};
use crate::token::secrets::SECRET_ENCODING;
use crate::wire::base64::decode;
use crate::wire::bytes::{find, split_at, split_once};
use crate::wire::cookies::Values;

pub static SPEC: Spec = Spec {
    name: "jwt",
    keys: KEY_OPTIONS,
    options: &[ALG, SECRET_ENCODING, SIGN_FIELD, FROM, PATH_CLAIM, CLAIMS],
    sessions: Sessions::Optional,
    load,
};

const LONGEST_TOKEN: usize = 8192;
const NOT_A_JWS: Reason = malformed!("the token is not three parts of base64 with dots between");

struct Jwt {
    keys: KeyRing,
    places: Places,
    rules: Rules,
    headers: Headers,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let places = Places::read(section, section.name(&SIGN_FIELD, "token"), &[Place::Query]);
    let (keys, rules) = (KeyRing::read(section), Rules::read(section));
    Some(Box::new(Jwt { keys: keys?, places, rules: rules?, headers: Headers::new() }))
}

impl Algorithm for Jwt {
    fn verify<'a>(&'a self, view: &View<'a>) -> Checked<'a> {
        any(self.places.tokens(view, || bearers(view))?, |(place, tokens)| {
            any(tokens, |sent| {
                self.check(view, if place == Place::Header { sent } else { view.decode(sent) })
            })
        })
    }

    fn params(&self) -> &[Name] {
        self.places.params()
    }

    fn reads_viewer(&self) -> bool {
        self.rules.viewer.is_some()
    }

    fn sign(&self, order: &Order) -> SignResult {
        let payload = URL_SAFE_NO_PAD.encode(self.rules.payload_for(order)?);
        let (signed, signature) = self.keys.sign(order, |alg, kid| {
            let mut header = serde_json::json!({ "alg": alg, "typ": "JWT" });
            if let (Some(members), Some(kid)) = (header.as_object_mut(), kid) {
                members.insert("kid".into(), kid.into());
            }
            format!("{}.{payload}", URL_SAFE_NO_PAD.encode(header.to_string()))
        })?;
        self.places.link(order, &format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}

impl Jwt {
    fn check<'a>(&'a self, view: &View<'a>, token: &'a [u8]) -> Checked<'a> {
        if token.len() > LONGEST_TOKEN {
            return Err(malformed!("the token is longer than 8 KiB").into());
        }
        let (sent_header, rest) = split_once(token, b'.').ok_or(NOT_A_JWS)?;
        let parts = split_once(rest, b'.').filter(|(_, signature)| find(signature, b'.').is_none());
        let (payload, signature) = parts.ok_or(NOT_A_JWS)?;
        let signed = split_at(token, sent_header.len() + 1 + payload.len()).0;
        view.meter.about_to_hash(&[Text(signed)])?;
        let known = self.headers.recall(sent_header);
        let header = known.map_or_else(|| self.headers.read(view.request, sent_header), Ok)?;
        let proof = self.keys.verify(view, header.alg, header.kid, signed, signature)?;
        if known.is_none() {
            self.headers.remember(sent_header, header);
        }

        // The signature holds over `signed`. Only from here on is the payload read.
        let payload = decode(view.request, payload).ok_or(NOT_A_JWS);
        let claims = payload.and_then(|json| self.rules.claims_in(view.request, json));
        self.rules.check(proof, view, &claims.map_err(|reason| proof.refuse(reason))?)
    }
}

/// The tokens of `Authorization: Bearer`. A header of another scheme is for someone else.
fn bearers<'a>(view: &View<'a>) -> Values<'a> {
    let token = |header: &'a [u8]| {
        let (scheme, token) = split_once(header, b' ')?;
        scheme.eq_ignore_ascii_case(b"Bearer").then(|| token.trim_ascii())
    };
    view.headers("Authorization").into_iter().filter_map(token).collect()
}
