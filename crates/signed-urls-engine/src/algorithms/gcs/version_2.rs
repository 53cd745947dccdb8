//! Google's V2 signatures: RSA-SHA256 in base64, over the string of AWS Signature Version 2.

use super::keys::{Material, keys_of, verify_rsa};
use crate::algorithms::prelude::*;
use crate::algorithms::presigned::version_2::{Bucket, Dialect, SignedRequest};
use crate::wire::base64;
use crate::wire::bytes::concat;

pub const ACCOUNT: &str = "GoogleAccessId";
pub const PARAMS: [&str; 3] = ["Signature", ACCOUNT, "Expires"];

/// Google's signers leave the `response-` parameters out, so these links set no response headers.
static DIALECT: Dialect = Dialect {
    header_prefix: "x-goog-",
    unsigned_headers: &["x-goog-encryption-key", "x-goog-encryption-key-sha256"],
    folds_white_space: true,
    copies_headers: false,
    more_sub_resources: &["compose"],
};

pub fn verify<'a>(
    view: &View<'a>,
    keys: &'a Keys<Material>,
    bucket: &'a Bucket,
) -> VerifyResult<'a> {
    let [signature, account, expiry] = view.decoded_params()?;
    let expires = time::parse_seconds(expiry)?;
    // The decoder would percent-decode the signature a second time.
    let signature = Some(signature).filter(|text| !text.contains(&b'%'));
    let signature = signature.and_then(|text| base64::decode(view.request, text));
    let signature = signature.ok_or(malformed!("Signature is not base64"))?;
    let keys = keys_of(view, keys, account, Material::verifier)?;
    let target = [view.url.path, view.url.query, view.params.rest];
    let signed = SignedRequest::read(&DIALECT, view.request, target, expiry)?;

    let message = |bucket| concat(view.request, &signed.parts(bucket));
    let (first, bare_path) = (message(bucket.prefix()), bucket.allow_bare_path(view.url.path));
    view.budget.charge_for_hashing(&[Text(first)])?;
    let others = || bare_path.iter().map(|()| message(b"")).collect();
    let claims = verify_rsa(view, &keys, signature, first, others).map_err(|refusal| {
        let reason = bare_path.err().filter(|_| refusal.reason == Reason::BadSignature);
        reason.map_or(refusal, Into::into)
    })?;
    Ok(signed.claims(view, claims, expires))
}
