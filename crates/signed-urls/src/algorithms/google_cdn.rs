//! Google Cloud CDN: `[URLPrefix=X&]Expires=E&KeyName=K&Signature=S`, in the query or a cookie,
//! where S = base64url(HMAC-SHA1).

use arrayvec::ArrayVec;

use super::prelude::*;
use crate::token::secrets::NAMED_KEYS;
use crate::wire::base64;
use crate::wire::bytes::{offset, split_at};
use crate::wire::query::{split_run, value_of};
use crate::wire::url::spellings;

pub static SPEC: Spec = Spec {
    name: "google-cdn",
    keys: &[NAMED_KEYS],
    options: &[],
    sessions: Sessions::Optional,
    load,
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

/// The fields as sent, and the text that they are slices of.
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
    fn verify<'a>(&'a self, attempt: &mut Attempt<'a>) -> Outcome {
        let link = self.in_query(attempt).and_then(|token| self.check(attempt, &token));
        attempt.link_or_cookies(link, &self.cookie, |attempt, cookie| {
            self.check(attempt, &in_cookie(attempt.decode(cookie))?)
        })
    }

    fn params(&self) -> Vec<Name> {
        self.names.to_vec()
    }

    fn default_methods(&self) -> Option<&'static [&'static str]> {
        Some(&["GET", "OPTIONS", "TRACE"])
    }

    fn sign(&self, order: &Order) -> SignResult {
        let (key, origin) = (order.key(&self.keys)?, order.origin()?);
        let fields = format!("{EXPIRES}={}&{KEY_NAME}={}", order.expires, key.name());
        let (url, token) = match order.prefix()? {
            Some(prefix) => (
                String::new(),
                format!("{PREFIX}={}&{fields}", base64::encode_url(format!("{origin}{prefix}"))),
            ),
            None => (format!("{origin}{}", order.open_target()), fields),
        };
        Ok(order.with_params(format_args!(
            "{token}&{SIGNATURE}={}",
            key.sign(&(url + &token)).base64_url()
        )))
    }
}

impl GoogleCdn {
    fn in_query<'a>(&'a self, attempt: &mut Attempt<'a>) -> Outcome<Token<'a>> {
        let query = attempt.url.query;
        let [signature, prefix, expiry, key_name] = attempt.params(&self.names)?;
        let run =
            [(PREFIX, prefix), (EXPIRES, expiry), (KEY_NAME, key_name), (SIGNATURE, signature)];
        match (split_run(query, &run), expiry, key_name, signature) {
            (Some([_, run, after]), Some(expiry), Some(key_name), Some(signature))
                if prefix.is_some() || after.is_empty() =>
            {
                Ok(Token {
                    text: if prefix.is_some() { run } else { query },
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

    fn check<'a>(&'a self, attempt: &mut Attempt<'a>, token: &Token<'a>) -> Outcome {
        let expires = time::seconds(attempt.decode(token.expiry))?;
        let signature = Signature::from_base64(attempt.decode(token.signature), Hash::Sha1)?;
        let key = self.keys.named(attempt.decode(token.key_name))?;
        let origin = attempt.origin()?;
        let signed =
            split_at(token.text, offset(token.text, token.key_name) + token.key_name.len()).0;
        let Some(prefix) = token.prefix else {
            attempt.signed_at(&origin, |attempt, origin| {
                let url = [Text(origin), Text(attempt.url.path), Text(b"?"), Text(signed)];
                key.verify(attempt, &url, &signature)
            })?;
            return attempt.valid_before(expires);
        };
        // The prefix's padding may have been encoded on the way.
        attempt.any(spellings(signed, attempt.decode(signed)), |attempt, signed| {
            key.verify(attempt, &[Text(signed)], &signature)
        })?;
        attempt.valid_before(expires)?;
        attempt.under_url(
            &origin,
            base64::decode(attempt.request, prefix).ok_or(malformed!("URLPrefix is not base64"))?,
        )
    }
}

fn in_cookie(text: &[u8]) -> Outcome<Token<'_>> {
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
