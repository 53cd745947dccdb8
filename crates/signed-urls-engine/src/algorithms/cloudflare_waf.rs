//! The timed HMAC token of Cloudflare's WAF: `verify=T-M`, as the last query parameter.
//!
//! T is the time of issue, and M = base64(HMAC-SHA256(secret, URL + T)). URL is the path and the
//! query before the token, or only the path with `signQuery: false`.

use super::prelude::*;
use super::{SIGN_FIELD, SIGN_QUERY};
use crate::document::options::MAX_SECONDS;
use crate::wire::bytes::split_once;
use crate::wire::query::split_around_params;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[TTL, SIGN_FIELD, SIGN_QUERY],
    signs_one_path: true,
    ..Spec::new("cloudflare-waf", load)
};

const TTL: OptionSpec = OptionSpec::new(
    "ttl",
    Kind::Number(1, MAX_SECONDS),
    "Seconds that a link lasts after its time of issue.",
)
.required();

struct CloudflareWaf {
    keys: Keys<Mac>,
    name: [Name; 1],
    ttl: u64,
    signs_query: bool,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let (name, ttl) = ([section.name(&SIGN_FIELD, "verify")], section.number(&TTL));
    let signs_query = section.flag(&SIGN_QUERY).unwrap_or(true);
    Some(Box::new(CloudflareWaf {
        keys: section.secrets(Mac::sha256)?,
        name,
        ttl: ttl?,
        signs_query,
    }))
}

impl Algorithm for CloudflareWaf {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let ([token], [name]) = (view.params.sent()?, &self.name);
        let before = match split_around_params(view.url.query, &[(name, token)]) {
            Some(_) if !self.signs_query => b"",
            Some([before, _, []]) => before,
            _ => return Err(malformed!("the token is empty, or not last in the query").into()),
        };
        let (issued_text, mac) = split_once(view.decode(token.unwrap_or_default()), b'-')
            .ok_or(malformed!("the token is not time-signature"))?;
        let issued = time::parse_ten_digits(issued_text)?;
        let mac = Signature::from_base64(mac, Hash::Sha256)?;
        let (question_mark, query): (&[u8], _) =
            before.strip_suffix(b"&").map_or((b"", before), |query| (b"?", query));
        let claims = self.keys.verify(
            view,
            &[Text(view.url.path), Text(question_mark), Text(query), Text(issued_text)],
            &mac,
        )?;
        Ok(claims.for_signed_path().with_signed_query(query).valid_before(view, issued + self.ttl))
    }

    fn params(&self) -> &[Name] {
        &self.name
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let ([name], issued) = (&self.name, signing.expires.saturating_sub(self.ttl));
        let mac = signing
            .key(&self.keys)?
            .sign(&format!("{}{issued}", signing.signed_target(self.signs_query)));
        Ok(signing.with_params(format_args!("{name}={issued}-{}", query_value(mac.base64()))))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { ttl: self.ttl, ..Capabilities::signing_query(self.signs_query) }
    }
}
