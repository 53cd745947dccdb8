//! `?token=E_H`, where H = hex HMAC-SHA1(key, PATH + E).

use super::SIGN_FIELD;
use super::prelude::*;
use crate::wire::base64;
use crate::wire::bytes::split_once;

pub static SPEC: Spec = Spec {
    name: "fastly",
    keys: SECRETS,
    options: &[SIGN_FIELD],
    sessions: Sessions::Optional,
    load,
};

struct Fastly {
    keys: Keys<Mac>,
    name: [Name; 1],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let name = [section.name(&SIGN_FIELD, "token")];
    Some(Box::new(Fastly {
        keys: section.secrets(|secret| Mac::new(Hash::Sha1, &base64::decode_key(secret)?))?,
        name,
    }))
}

impl Algorithm for Fastly {
    fn verify<'a>(&'a self, attempt: &mut Attempt<'a>) -> Outcome {
        let [token] = attempt.decoded_params(&self.name)?;
        let (expiry, mac) =
            split_once(token, b'_').ok_or(malformed!("the token is not expiry_signature"))?;
        let expires = time::ten_digits(expiry)?;
        let mac = Signature::from_hex(mac, Hash::Sha1)?;
        self.keys.verify(attempt, &[Text(attempt.url.path), Text(expiry)], &mac)?;
        attempt.valid_through(expires)
    }

    fn sign(&self, order: &Order) -> SignResult {
        let ([name], expiry) = (&self.name, order.expires);
        let mac = order.key(&self.keys)?.sign(&format!("{}{expiry}", order.path));
        Ok(order.with_params(format_args!("{name}={expiry}_{}", mac.hex())))
    }
}
