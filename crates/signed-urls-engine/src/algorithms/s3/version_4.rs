//! AWS Signature Version 4: an HMAC-SHA256 in hex, with a key for each day and region.

use super::AccessKey;
use crate::algorithms::prelude::*;
use crate::algorithms::presigned::version_4::{Dialect, Link, host_of};
use crate::document::section::{INVALID_NAME_MESSAGE, is_url_safe_name};
use crate::sigv4::{S3, SCHEME, UNSIGNED_PAYLOAD};
use crate::wire::headers;
use crate::wire::query::{name_and_value, pairs};

pub const REGION: OptionSpec =
    OptionSpec::new("region", Kind::Name, "The only region that links may name. Default: any.");

pub const SIGNATURE: &str = "X-Amz-Signature";
pub const PARAMS: [&str; 10] = [
    SIGNATURE,
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-*",
    "x-amz-*",
    "x-id",
    "response-*",
];
const CONTENT_SHA256: &str = "x-amz-content-sha256";

static DIALECT: Dialect = Dialect {
    service: &S3,
    header_prefix: "x-amz-",
    invalid_date: malformed!("X-Amz-Date is not a date as 20300101T000000Z"),
    invalid_lifetime: malformed!("X-Amz-Expires is not from 1 to 604800"),
    invalid_credential: malformed!("X-Amz-Credential is not KEY/DAY/REGION/s3/aws4_request"),
    different_days: malformed!("X-Amz-Credential and X-Amz-Date name different days"),
    invalid_header_names: malformed!(
        "X-Amz-SignedHeaders is not up to 64 different names in lower case"
    ),
    unsigned_host: malformed!("X-Amz-SignedHeaders lacks host"),
    unsigned_header: malformed!("the request has an x-amz- header that is not signed"),
};

/// The module decides before the body arrives, so it cannot check a signed hash of the body.
const SIGNED_BODY: Reason = malformed!(
    "the link signs the body's hash in X-Amz-Content-Sha256, which is not supported; \
    presign it without a body"
);

pub struct Version4 {
    region: Option<Box<str>>,
}

impl Version4 {
    pub fn read(section: &Section) -> Self {
        let region = section.text(&REGION);
        if region.is_some_and(|region| !is_url_safe_name(region)) {
            section.report_error(&REGION, INVALID_NAME_MESSAGE);
        }
        Self { region: region.map(Into::into) }
    }

    #[inline(always)]
    pub fn verify<'a>(&'a self, view: &View<'a>, keys: &'a Keys<AccessKey>) -> VerifyResult<'a> {
        let [signature, scheme, fields @ ..] = view.decoded_params::<6>()?;
        if scheme != SCHEME.as_bytes() {
            return Err(malformed!("X-Amz-Algorithm is not AWS4-HMAC-SHA256").into());
        }
        let link = Link::parse(&DIALECT, fields)?;
        let signature = Signature::from_hex(signature, Hash::Sha256)?;
        let (key, origin) = (keys.named(view, link.key_name)?, view.origin()?);
        let canonical = link.canonical_request(view)?;

        let hmac = link.hmac_key(key, &key.material.version_4);
        let check_signature = |payload| {
            view.verify_with_origin(&origin, |origin| {
                hmac.verify(view, canonical.parts(host_of(origin), payload), &signature)
            })
        };
        let claims = check_signature(UNSIGNED_PAYLOAD).map_err(|refusal| {
            let payload = declared_payload(view.request, view.url.query);
            let signs_body = payload.is_some_and(|payload| check_signature(payload).is_ok());
            if signs_body { SIGNED_BODY.into() } else { refusal }
        })?;
        let claims = link.claims(view, claims).require(
            self.region.as_ref().is_none_or(|allowed| allowed.as_bytes() == link.region),
            refusal!(OutOfScope, "the link is for another region than the policy's"),
        )?;
        hmac.cache_if_current(&claims);
        Ok(claims)
    }

    #[cfg(feature = "tools")]
    pub fn sign(
        &self,
        signing: &SigningRequest,
        key: &crate::token::keys::Key<AccessKey>,
        names: &[Name],
    ) -> SignResult {
        use crate::algorithms::presigned::version_4::UnsignedLink;

        let fields = [SCHEME, key.name(), self.region.as_deref().unwrap_or("us-east-1")];
        UnsignedLink::new(&DIALECT, names, signing, fields, UNSIGNED_PAYLOAD)?
            .with_hmac(signing, &key.material.version_4)
    }
}

/// Returns the hash of the body that the query or a header declares, if either does.
#[cold]
fn declared_payload<'a>(request: &'a dyn Request, query: &'a [u8]) -> Option<&'a [u8]> {
    let in_query = pairs(query).map(name_and_value).find_map(|(name, value)| {
        name.eq_ignore_ascii_case(CONTENT_SHA256.as_bytes()).then_some(value)
    });
    let declared = in_query.or_else(|| headers::find(request, CONTENT_SHA256).first().copied());
    declared.filter(|&payload| payload != UNSIGNED_PAYLOAD)
}
