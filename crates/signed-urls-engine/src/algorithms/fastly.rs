//! Fastly's URL token: `?token=E_H`, where E is the expiry and H = hex HMAC-SHA1(key, PATH + E).
//! With `signQuery`, the query follows PATH.

use super::prelude::*;
use super::{SIGN_FIELD, SIGN_QUERY};
use crate::wire::base64;
use crate::wire::bytes::split_once;
use crate::wire::query::path_with_query;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[SIGN_FIELD, SIGN_QUERY],
    signs_one_path: true,
    ..Spec::new("fastly", load)
};

struct Fastly {
    keys: Keys<Mac>,
    name: [Name; 1],
    signs_query: bool,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let name = [section.name(&SIGN_FIELD, "token")];
    Some(Box::new(Fastly {
        signs_query: section.flag(&SIGN_QUERY).unwrap_or(false),
        keys: section.secrets(|secret| Mac::new(Hash::Sha1, &base64::decode_key(secret)?))?,
        name,
    }))
}

impl Algorithm for Fastly {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let [token] = view.decoded_params()?;
        let (expiry, mac) =
            split_once(token, b'_').ok_or(malformed!("the token is not expiry_signature"))?;
        let expires = time::parse_ten_digits(expiry)?;
        let mac = Signature::from_hex(mac, Hash::Sha1)?;
        let query = if self.signs_query { view.params.rest } else { b"" };
        let url = path_with_query(view.request, view.url.path, query);
        let claims = self.keys.verify(view, &[Text(url), Text(expiry)], &mac)?;
        Ok(claims.for_signed_path().with_signed_query(query).valid_through(view, expires))
    }

    fn params(&self) -> &[Name] {
        &self.name
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let ([name], expiry) = (&self.name, signing.expires);
        let mac = signing
            .key(&self.keys)?
            .sign(&format!("{}{expiry}", signing.signed_target(self.signs_query)));
        Ok(signing.with_params(format_args!("{name}={expiry}_{}", mac.hex())))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::signing_query(self.signs_query)
    }
}
