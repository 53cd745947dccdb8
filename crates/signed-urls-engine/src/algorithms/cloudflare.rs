//! The token of Cloudflare's Workers sample: `?mac=M&expiry=E`, where M =
//! base64(HMAC-SHA256(secret, PATH + "@" + E)).

use super::prelude::*;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[TOKEN_NAME, EXPIRY_NAME],
    #[cfg(feature = "tools")]
    hints: Hints { time_field_options: &[EXPIRY_NAME.name], ..Hints::DEFAULT },
    signs_one_path: true,
    ..Spec::new("cloudflare", load)
};

const TOKEN_NAME: OptionSpec = OptionSpec::new("queryParamTokenName", Kind::Name, "Default: mac.");
const EXPIRY_NAME: OptionSpec =
    OptionSpec::new("queryParamExpiryName", Kind::Name, "Default: expiry.");

struct Cloudflare {
    keys: Keys<Mac>,
    names: [Name; 2],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let names = section.names((&TOKEN_NAME, "mac"), (&EXPIRY_NAME, "expiry"));
    Some(Box::new(Cloudflare { keys: section.secrets(Mac::sha256)?, names }))
}

impl Algorithm for Cloudflare {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let [mac, expiry] = view.decoded_params()?;
        // Cloudflare's Workers sample writes milliseconds.
        let expires = match expiry.len() {
            13 => time::parse_decimal(expiry)
                .map_or_else(|| time::parse_seconds(expiry), |ms| Ok(ms / 1000))?,
            _ => time::parse_seconds(expiry)?,
        };
        let mac = Signature::from_base64(mac, Hash::Sha256)?;
        let claims =
            self.keys.verify_path(view, |path| [Text(path), Text(b"@"), Text(expiry)], &mac)?;
        Ok(claims.valid_through(view, expires))
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let ([mac_name, expiry_name], expiry) = (&self.names, signing.expires);
        let mac = signing.key(&self.keys)?.sign(&format!("{}@{expiry}", signing.path));
        Ok(signing.with_params(format_args!(
            "{mac_name}={}&{expiry_name}={expiry}",
            query_value(mac.base64())
        )))
    }
}
