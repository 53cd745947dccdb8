//! AWS Signature Version 2: an HMAC-SHA1 in base64.

use super::AccessKey;
use crate::algorithms::prelude::*;
use crate::algorithms::presigned::header_params;
use crate::algorithms::presigned::version_2::{Bucket, Dialect, SUB_RESOURCES, SignedRequest};
use crate::token::link::Fingerprint;

static DIALECT: Dialect = Dialect {
    header_prefix: "x-amz-",
    unsigned_headers: &[],
    folds_white_space: false,
    copies_headers: true,
    more_sub_resources: &[
        "response-cache-control",
        "response-content-disposition",
        "response-content-encoding",
        "response-content-language",
        "response-content-type",
        "response-expires",
    ],
};

pub struct Version2 {
    bucket: Bucket,
}

/// Returns the names of all parameters that a link can sign.
pub fn signed_params() -> Vec<Name> {
    SUB_RESOURCES.iter().chain(DIALECT.more_sub_resources).map(|&name| name.into()).collect()
}

impl Version2 {
    pub fn read(section: &Section) -> Self {
        Self { bucket: Bucket::read(section) }
    }

    #[inline(never)]
    pub fn verify<'a>(&'a self, view: &View<'a>, keys: &'a Keys<AccessKey>) -> VerifyResult<'a> {
        let [signature, key_name, expiry] = view.decoded_params()?;
        let expires = time::parse_seconds(expiry)?;
        let signature = Signature::from_base64(signature, Hash::Sha1)?;
        let key = keys.named(view, key_name)?;
        let mac = key.material.version_2.as_ref().ok_or(Reason::UnknownKey)?;
        let target = [view.url.path, view.url.query, view.params.rest];
        let signed = SignedRequest::read(&DIALECT, view.request, target, expiry)?;

        let check = |bucket| {
            let message = signed.parts(bucket).map(Text);
            view.budget.charge_for_hashing(&message)?;
            if mac.sign(&message) == signature { Ok(()) } else { Err(Reason::BadSignature) }
        };
        check(self.bucket.prefix()).or_else(|_| {
            self.bucket.allow_bare_path(view.url.path)?;
            check(b"")
        })?;
        let claims = signed.claims(view, key.claims(Fingerprint::of(&signature)), expires);
        header_params::preserve(view, claims, DIALECT.header_prefix, &["x-amz-security-token"])
    }

    #[cfg(feature = "tools")]
    pub fn sign(
        &self,
        signing: &SigningRequest,
        key: &crate::token::keys::Key<AccessKey>,
    ) -> SignResult {
        let mac = key.material.version_2.as_ref().ok_or(Reason::UnknownKey)?;
        let target = [signing.path, signing.query, signing.query].map(str::as_bytes);
        let expiry = signing.expires.to_string();
        let signed = SignedRequest::read(&DIALECT, signing.request, target, expiry.as_bytes())?;
        let signature = mac.sign(&signed.parts(self.bucket.prefix()).map(Text));
        Ok(signing.with_params(format_args!(
            "AWSAccessKeyId={}&Expires={expiry}&Signature={}",
            key.name(),
            query_value(signature.base64())
        )))
    }
}
