//! Google Cloud CDN: `[URLPrefix=X&]Expires=E&KeyName=K&Signature=S`, in the query or a cookie,
//! where S = base64url(HMAC-SHA1).

use arrayvec::ArrayVec;

use super::prelude::*;
use crate::wire::base64;
use crate::wire::bytes::{offset, split_at};
use crate::wire::query::{split_around_params, value_of};
use crate::wire::url::signable_forms;

pub static SPEC: Spec = Spec {
    keys: NAMED_SECRETS,
    default_methods: Some(&["GET", "OPTIONS", "TRACE"]),
    #[cfg(feature = "tools")]
    hints: Hints { key_name_markers: &["KeyName="], ..Hints::DEFAULT },
    ..Spec::new("google-cdn", load)
};

const SIGNATURE: &str = "Signature";
const PREFIX: &str = "URLPrefix";
const EXPIRES: &str = "Expires";
const KEY_NAME: &str = "KeyName";

struct GoogleCdn {
    keys: Keys<Mac>,
    names: [Name; 4],
    cookie: [Name; 1],
}

/// A token's fields as they were sent, and the text that they are slices of.
struct Token<'a> {
    text: &'a [u8],
    prefix: Option<&'a [u8]>,
    expiry: &'a [u8],
    key_name: &'a [u8],
    signature: &'a [u8],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    Some(Box::new(GoogleCdn {
        keys: section.named_secrets(|secret| Mac::new(Hash::Sha1, &base64::decode_key(secret)?))?,
        names: names([SIGNATURE, PREFIX, EXPIRES, KEY_NAME]),
        cookie: names(["Cloud-CDN-Cookie"]),
    }))
}

impl Algorithm for GoogleCdn {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let link = self
            .token_from_query(view)
            .map_err(Into::into)
            .and_then(|token| self.verify_token(view, &token));
        if link.as_ref().is_ok_and(Claims::is_current) {
            return link;
        }
        let [cookies] = view.cookies(&self.cookie);
        let cookie = any(cookies, |cookie| {
            self.verify_token(view, &token_from_cookie(view.decode(cookie))?)
        });
        let has_no_link = link.is_err_and(|refusal| !refusal.reason.found_token());
        if has_no_link || cookie.as_ref().is_ok_and(Claims::is_current) { cookie } else { link }
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let (key, origin) = (signing.key(&self.keys)?, signing.origin()?);
        let fields = format!("{EXPIRES}={}&{KEY_NAME}={}", signing.expires, key.name());
        let (url, token) = match signing.prefix()? {
            Some(prefix) => (
                String::new(),
                format!("{PREFIX}={}&{fields}", base64::encode_url(format!("{origin}{prefix}"))),
            ),
            None => (format!("{origin}{}", signing.target_with_separator()), fields),
        };
        Ok(signing.with_params(format_args!(
            "{token}&{SIGNATURE}={}",
            key.sign(&(url + &token)).base64_url()
        )))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::signing_query(true)
    }
}

impl GoogleCdn {
    fn token_from_query<'a>(&'a self, view: &View<'a>) -> CheckResult<Token<'a>> {
        let query = view.url.query;
        let [signature, prefix, expiry, key_name] = view.params.sent()?;
        let token_params =
            [(PREFIX, prefix), (EXPIRES, expiry), (KEY_NAME, key_name), (SIGNATURE, signature)];
        match (split_around_params(query, &token_params), expiry, key_name, signature) {
            (Some([_, token_params, after]), Some(expiry), Some(key_name), Some(signature))
                if prefix.is_some() || after.is_empty() =>
            {
                Ok(Token {
                    text: if prefix.is_some() { token_params } else { query },
                    prefix,
                    expiry,
                    key_name,
                    signature,
                })
            }
            _ => Err(malformed!(
                "Expires, KeyName and Signature are not complete, in order and last"
            )),
        }
    }

    fn verify_token<'a>(&'a self, view: &View<'a>, token: &Token<'a>) -> VerifyResult<'a> {
        let expires = time::parse_seconds(view.decode(token.expiry))?;
        let signature = Signature::from_base64(view.decode(token.signature), Hash::Sha1)?;
        let key = self.keys.named(view, view.decode(token.key_name))?;
        let origin = view.origin()?;
        let signed =
            split_at(token.text, offset(token.text, token.key_name) + token.key_name.len()).0;
        let Some(prefix) = token.prefix else {
            let claims = view.verify_with_origin(&origin, |origin| {
                let url = [Text(origin), Text(view.url.path), Text(b"?"), Text(signed)];
                key.verify(view, &url, &signature)
            })?;
            let claims = claims.for_signed_path().with_signed_query(view.params.rest);
            return Ok(claims.valid_before(view, expires));
        };
        // The `=` padding of the prefix may have been percent-encoded in transit.
        let encodings = signable_forms(signed, view.decode(signed));
        let claims = any(encodings, |signed| key.verify(view, &[Text(signed)], &signature))?
            .valid_before(view, expires);
        let prefix =
            base64::decode(view.request, prefix).ok_or(malformed!("URLPrefix is not base64"))?;
        claims.under_url(view, &origin, prefix)
    }
}

fn token_from_cookie(text: &[u8]) -> CheckResult<Token<'_>> {
    let fields: ArrayVec<_, 5> = text.splitn(5, |&b| b == b':').collect();
    let token = || {
        let [prefix, expiry, key_name, signature] = *fields.as_slice() else { return None };
        Some(Token {
            text,
            prefix: Some(value_of(prefix, PREFIX)?),
            expiry: value_of(expiry, EXPIRES)?,
            key_name: value_of(key_name, KEY_NAME)?,
            signature: value_of(signature, SIGNATURE)?,
        })
    };
    token().ok_or(malformed!("the cookie is not URLPrefix:Expires:KeyName:Signature"))
}
