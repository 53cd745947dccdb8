//! Bunny's basic token: `?token=H&expires=E`, where H = base64url(MD5(secret + PATH + E + IP)). IP
//! is the client's address with `bindClientIp`, and is empty otherwise.

use super::BIND_CLIENT_IP;
use super::prelude::*;
use crate::crypto::signature::Part;

pub static SPEC: Spec =
    Spec { keys: SECRETS, options: &[BIND_CLIENT_IP], ..Spec::new("bunny-basic", load) };

struct BunnyBasic {
    keys: Keys<KeyedHash>,
    names: [Name; 2],
    binds_client: bool,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let binds_client = section.flag(&BIND_CLIENT_IP).unwrap_or(false);
    let keys = section.secrets(|secret| Ok(KeyedHash::new(Hash::Md5, secret)))?;
    Some(Box::new(BunnyBasic { keys, names: names(["token", "expires"]), binds_client }))
}

impl Algorithm for BunnyBasic {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let [hash, expiry] = view.decoded_params()?;
        let expires = time::parse_ten_digits(expiry)?;
        let hash = Signature::from_base64(hash, Hash::Md5)?;
        let client = view.binding(self.binds_client)?;
        let claims =
            self.keys.verify_path(view, |path| message(path, expiry, client.text), &hash)?;
        Ok(claims.bound_to(client.address).valid_through(view, expires))
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let (expiry, client) =
            (signing.expires.to_string(), signing.bound_ip_text(self.binds_client)?);
        let hash = signing.key(&self.keys)?.material.sign(&message(
            signing.path.as_bytes(),
            expiry.as_bytes(),
            client.as_bytes(),
        ));
        Ok(signing
            .with_params(format_args!("token={}&expires={expiry}", hash.base64_url_unpadded())))
    }
}

fn message<'m>(path: &'m [u8], expiry: &'m [u8], client: &'m [u8]) -> [Part<'m>; 4] {
    [Secret, Text(path), Text(expiry), Text(client)]
}
