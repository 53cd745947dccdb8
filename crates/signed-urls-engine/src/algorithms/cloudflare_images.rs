//! Cloudflare Images: `/ACCOUNT/IMAGE/VARIANT?exp=E&sig=S`, where S is the hex HMAC-SHA256 of
//! either the URL or IMAGE + VARIANT + E.

use super::prelude::*;
use crate::wire::bytes::split_at;
use crate::wire::query::without;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[MESSAGE, ACCOUNT_HASH, VARIANTS, REQUIRE_EXPIRY],
    signs_one_path: true,
    ..Spec::new("cloudflare-images", load)
};

const MESSAGE: OptionSpec = OptionSpec::new(
    "message",
    Kind::Choice(&["url", "fields", "auto"]),
    "What is signed: the URL, or image, variant and expiry. Default: auto, which takes both.",
);
const ACCOUNT_HASH: OptionSpec =
    OptionSpec::new("accountHash", Kind::Text, "The only account that is served.");
const VARIANTS: OptionSpec =
    OptionSpec::new("variants", Kind::List, "The only variants that are served.");
const REQUIRE_EXPIRY: OptionSpec = OptionSpec::new(
    "requireExpiry",
    Kind::Flag,
    "With false, a url message without exp is taken, and never expires. Default: true.",
);

struct CloudflareImages {
    keys: Keys<Mac>,
    names: [Name; 2],
    accepts_url: bool,
    accepts_fields: bool,
    requires_expiry: bool,
    account: Option<Box<str>>,
    variants: Option<Vec<Box<str>>>,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let message = section.choice(&MESSAGE).unwrap_or("auto");
    if message == "fields" {
        section.warn_no_effect(&REQUIRE_EXPIRY, "with message fields");
    }
    Some(Box::new(CloudflareImages {
        requires_expiry: section.flag(&REQUIRE_EXPIRY).unwrap_or(true) || message == "fields",
        names: names(["sig", "exp"]),
        accepts_url: message != "fields",
        accepts_fields: message != "url",
        account: section.text(&ACCOUNT_HASH).map(Into::into),
        variants: section.non_empty_list(&VARIANTS, |variant| Ok(variant.into())),
        keys: section.secrets(Mac::sha256)?,
    }))
}

impl Algorithm for CloudflareImages {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let [signature, sent_expiry] = view.params.sent()?;
        let expiry = view.decode(sent_expiry.unwrap_or_default());
        let has_expiry = self.requires_expiry || sent_expiry.is_some();
        let expires = has_expiry.then(|| time::parse_seconds(expiry)).transpose()?;
        let signature =
            Signature::from_hex(view.decode(signature.unwrap_or_default()), Hash::Sha256)?;
        let [account, _, variant] = last_segments(view.url.served);
        if variant.iter().any(|b| b"=,".contains(b)) {
            return Err(malformed!("flexible variants cannot be signed").into());
        }

        let has_account = self.account.as_ref().is_none_or(|allowed| allowed.as_bytes() == account);
        let has_variant =
            |allowed: &Vec<Box<str>>| allowed.iter().any(|name| name.as_bytes() == variant);
        self.verify_url(view, &signature)
            .map(|claims| claims.with_signed_query(view.params.rest))
            .or_else(|_| self.verify_fields(view, expiry, &signature))?
            .for_signed_path()
            .valid_through(view, expires)
            .require(
                has_account,
                refusal!(OutOfScope, "the account is not the policy's accountHash"),
            )?
            .require(
                self.variants.as_ref().is_none_or(has_variant),
                refusal!(OutOfScope, "the variant is not among the policy's variants"),
            )
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let expiry = signing.expires;
        let [_, image, variant] =
            last_segments(signing.path.as_bytes()).map(String::from_utf8_lossy);
        let message = match self.accepts_url {
            true => format!("{}exp={expiry}", signing.target_with_separator()),
            false => format!("{image}{variant}{expiry}"),
        };
        Ok(signing.with_params(format_args!(
            "exp={expiry}&sig={}",
            signing.key(&self.keys)?.sign(&message).hex()
        )))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::signing_query(self.accepts_url)
    }
}

impl CloudflareImages {
    fn verify_url<'a>(&'a self, view: &View<'a>, signature: &Signature) -> SignatureResult<'a> {
        if !self.accepts_url {
            return Err(Reason::BadSignature.into());
        }
        let [sig, _] = &self.names;
        let query = without(view.request, view.url.query, std::slice::from_ref(sig));
        let question_mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
        self.keys.verify(view, &[Text(view.url.path), Text(question_mark), Text(query)], signature)
    }

    /// Verifies a signature of IMAGE + VARIANT + E. That message includes no folder, so the path
    /// may be at most three segments below the rule's `path`.
    fn verify_fields<'a>(
        &'a self,
        view: &View<'a>,
        expiry: &[u8],
        signature: &Signature,
    ) -> SignatureResult<'a> {
        let below = split_at(view.url.served, view.rule_path.len()).1;
        let depth = below.split(|&b| b == b'/').filter(|segment| !segment.is_empty()).count();
        if !self.accepts_fields || depth > 3 || time::parse_ten_digits(expiry).is_err() {
            return Err(Reason::BadSignature.into());
        }
        any(view.url.signable_forms(), |path| match last_segments(path) {
            [_, [], _] | [_, _, []] => Err(Reason::BadSignature.into()),
            [_, image, variant] => {
                self.keys.verify(view, &[Text(image), Text(variant), Text(expiry)], signature)
            }
        })
    }
}

/// Returns the account, image and variant segments. A segment is empty if the path is too short.
fn last_segments(path: &[u8]) -> [&[u8]; 3] {
    let mut backwards = path.rsplit(|&b| b == b'/');
    let [variant, image, account] = std::array::from_fn(|_| backwards.next().unwrap_or_default());
    [account, image, variant]
}
