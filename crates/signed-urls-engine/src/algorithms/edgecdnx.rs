//! EdgeCDN-X: `[EX-UrlPrefix=X&]EX-Expires=E&EX-KeyName=K[&EX-Client-IP=A]&EX-Sign=S`, where S is
//! the hex HMAC-SHA256 of the URL before it. A prefix link starts a session, whose cookie is
//! implemented in the `session` module.

use super::BIND_CLIENT_IP;
use super::prelude::*;
use crate::token::claims::SessionScope;
use crate::wire::base64;
use crate::wire::bytes::{offset, split_at};
use crate::wire::encoding::{is_unreserved, percent_encode};
use crate::wire::query::split_around_params;

pub static SPEC: Spec = Spec {
    keys: NAMED_SECRETS,
    options: &[BIND_CLIENT_IP],
    has_native_sessions: true,
    #[cfg(feature = "tools")]
    hints: Hints {
        // The second marker is in the JSON of a session cookie.
        key_name_markers: &["KeyName=", "\"keyName\":\""],
        ..Hints::DEFAULT
    },
    ..Spec::new("edgecdnx", load)
};

const SIGN: &str = "EX-Sign";
const PREFIX: &str = "EX-UrlPrefix";
const EXPIRES: &str = "EX-Expires";
const KEY_NAME: &str = "EX-KeyName";
const CLIENT_IP: &str = "EX-Client-IP";

struct EdgeCdnX {
    keys: Keys<Mac>,
    names: [Name; 5],
    binds_client: bool,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let binds_client = section.flag(&BIND_CLIENT_IP).unwrap_or(false);
    let names = names([SIGN, PREFIX, EXPIRES, KEY_NAME, CLIENT_IP]);
    Some(Box::new(EdgeCdnX { keys: section.named_secrets(Mac::sha256)?, names, binds_client }))
}

impl Algorithm for EdgeCdnX {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let query = view.url.query;
        let [sign, prefix, expiry, key_name, client] = view.params.sent()?;
        let token_params = [
            (PREFIX, prefix),
            (EXPIRES, expiry),
            (KEY_NAME, key_name),
            (CLIENT_IP, client),
            (SIGN, sign),
        ];
        let (Some([before, _, []]), Some(sign), Some(expiry), Some(key_name)) =
            (split_around_params(query, &token_params), sign, expiry, key_name)
        else {
            return Err(malformed!("the EX- parameters are not complete, in order and last").into());
        };
        if prefix.is_some() && !before.is_empty() {
            return Err(malformed!("a prefix link takes no other parameters").into());
        }
        if self.binds_client && client.is_none() {
            return Err(malformed!("the link has no EX-Client-IP").into());
        }
        let expires = time::parse_seconds(view.decode(expiry))?;
        let signature = Signature::from_hex(view.decode(sign), Hash::Sha256)?;
        let key = self.keys.named(view, view.decode(key_name))?;
        let origin = view.origin()?;

        let signed = split_at(query, offset(query, sign) - SIGN.len() - "&=".len()).0;
        let claims = view.verify_with_origin(&origin, |origin| {
            let check = |[a, b, c]: [&[u8]; 3]| {
                let message =
                    [Text(origin), Text(view.url.path), Text(b"?"), Text(a), Text(b), Text(c)];
                key.verify(view, &message, &signature)
            };
            let as_sent = check([signed, b"", b""]);
            let (Err(_), Some(prefix)) = (as_sent, prefix) else { return as_sent };
            // The prefix's padding may be signed as `=` and sent as `%3D`, or the other way round.
            let (name, rest) = split_at(signed, offset(query, prefix));
            let encoded = percent_encode(view.request, view.decode(prefix), is_unreserved);
            let other_encodings =
                [[view.decode(signed), b"", b""], [name, encoded, split_at(rest, prefix.len()).1]];
            let differs = |parts: &[&[u8]; 3]| {
                parts.iter().map(|part| part.len()).sum::<usize>() != signed.len()
            };
            any(other_encodings.into_iter().filter(differs), check).or(as_sent)
        })?;

        let claims = claims.with_signed_query(view.params.rest).valid_through(view, expires);
        let claims = match prefix {
            None => claims.for_signed_path(),
            Some(prefix) => {
                let prefix = base64::decode(view.request, prefix)
                    .ok_or(malformed!("EX-UrlPrefix is not base64"))?;
                let mut claims = claims.under_url(view, &origin, prefix)?;
                // The prefix of a WebSocket URL covers no media segments, so it needs no session.
                if origin.path_of(prefix).is_some() {
                    claims.session_scope = SessionScope::Prefix(prefix);
                }
                claims
            }
        };
        claims.client_in(view, client.map(|client| view.decode(client)))
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let (key, origin) = (signing.key(&self.keys)?, signing.origin()?);
        let mut token = match signing.prefix()? {
            Some(_) if !signing.query.is_empty() => {
                return sign_error("a prefix link takes no other parameters");
            }
            Some(prefix) => {
                format!("{PREFIX}={}&", base64::encode_url(format!("{origin}{prefix}")))
            }
            None => String::new(),
        };
        token += &format!("{EXPIRES}={}&{KEY_NAME}={}", signing.expires, key.name());
        if let Some(address) = signing.bound_ip(self.binds_client)? {
            token += &format!("&{CLIENT_IP}={}", query_value(address.to_string()));
        }
        let signature = key.sign(&format!("{origin}{}{token}", signing.target_with_separator()));
        Ok(signing.with_params(format_args!("{token}&{SIGN}={}", signature.hex())))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::signing_query(true)
    }
}
