//! Google's V4 signatures: AWS Signature Version 4 with other names, and with RSA as well as an HMAC.

use arrayvec::ArrayVec;

use super::keys::{Material, keys_of, verify_rsa};
use crate::algorithms::prelude::*;
use crate::algorithms::presigned::header_params;
use crate::algorithms::presigned::version_4::{Dialect, Link, host_of};
use crate::sigv4::{CLOUD_STORAGE, CanonicalRequest, UNSIGNED_PAYLOAD, digest};
use crate::wire::bytes::{concat, split};
use crate::wire::headers;
use crate::wire::origin::Origin;

pub const SIGNATURE: &str = "X-Goog-Signature";
pub const PARAMS: [&str; 9] = [
    SIGNATURE,
    "X-Goog-Algorithm",
    "X-Goog-Credential",
    "X-Goog-Date",
    "X-Goog-Expires",
    "X-Goog-SignedHeaders",
    "X-Goog-*",
    "x-goog-*",
    "response-*",
];
const RSA_SCHEME: &str = "GOOG4-RSA-SHA256";
const CONTENT_SHA256: &str = "x-goog-content-sha256";

static DIALECT: Dialect = Dialect {
    service: &CLOUD_STORAGE,
    header_prefix: "x-goog-",
    invalid_date: malformed!("X-Goog-Date is not a date as 20300101T000000Z"),
    invalid_lifetime: malformed!("X-Goog-Expires is not from 1 to 604800"),
    invalid_credential: malformed!(
        "X-Goog-Credential is not ACCOUNT/DAY/LOCATION/storage/goog4_request"
    ),
    different_days: malformed!("X-Goog-Credential and X-Goog-Date name different days"),
    invalid_header_names: malformed!(
        "X-Goog-SignedHeaders is not up to 64 different names in lower case"
    ),
    unsigned_host: malformed!("X-Goog-SignedHeaders lacks host"),
    unsigned_header: malformed!("the request has an x-goog- header that is not signed"),
};

pub fn verify<'a>(view: &View<'a>, keys: &'a Keys<Material>) -> VerifyResult<'a> {
    let [signature, scheme, fields @ ..] = view.decoded_params::<6>()?;
    let verify_signature = if scheme == RSA_SCHEME.as_bytes() {
        verify_with_public_key
    } else if scheme == CLOUD_STORAGE.hmac_scheme.as_bytes() {
        verify_with_secret
    } else {
        let reason = malformed!("X-Goog-Algorithm is not GOOG4-RSA-SHA256 or GOOG4-HMAC-SHA256");
        return Err(reason.into());
    };
    let link = Link::parse(&DIALECT, fields)?;
    let signs_body = split(link.signed_headers, b';').any(|name| name == CONTENT_SHA256.as_bytes());
    let payload = if signs_body { payload_of(view.request) } else { UNSIGNED_PAYLOAD };
    let claims = verify_signature(view, keys, &link, payload, signature)?;
    header_params::preserve(view, claims, DIALECT.header_prefix, &PARAMS[..6])
}

fn verify_with_public_key<'a>(
    view: &View<'a>,
    keys: &'a Keys<Material>,
    link: &Link<'a>,
    payload: &'a [u8],
    signature: &[u8],
) -> VerifyResult<'a> {
    let signature = decode_hex(view.request, signature)?;
    let (keys, origin) = (keys_of(view, keys, link.key_name, Material::verifier)?, view.origin()?);
    let canonical = link.canonical_request(view)?;
    let message = |(host, query)| {
        let canonical = CanonicalRequest { query, ..canonical };
        let digest = digest(&canonical.parts(host, payload));
        concat(view.request, &link.string_to_sign(RSA_SCHEME, &digest))
    };
    let request = canonical.parts(origin.authority, payload);
    view.budget.charge_for_hashing(&request.map(Text))?;
    let others = || {
        let len = request.iter().map(|part| part.len()).sum();
        let is_in_budget = |_: &_| view.budget.with_guess_budget(|| view.budget.spend(len)).is_ok();
        let reordered = in_python_order(view.request, canonical.query);
        let reordered = reordered.map(|query| (origin.authority, query));
        let hosts = other_hosts(view, &origin).into_iter().map(|host| (host, canonical.query));
        reordered.into_iter().chain(hosts).take_while(is_in_budget).map(message).collect()
    };
    let first = message((origin.authority, canonical.query));
    let claims = verify_rsa(view, &keys, signature, first, others)?;
    Ok(link.claims(view, claims))
}

fn verify_with_secret<'a>(
    view: &View<'a>,
    keys: &'a Keys<Material>,
    link: &Link<'a>,
    payload: &'a [u8],
    signature: &[u8],
) -> VerifyResult<'a> {
    let signature = Signature::from_hex(signature, Hash::Sha256)?;
    let (keys, origin) = (keys_of(view, keys, link.key_name, Material::secret)?, view.origin()?);
    let canonical = link.canonical_request(view)?;
    any(keys, |(key, secret)| {
        let hmac = link.hmac_key(key, secret);
        let check = |host| hmac.verify(view, canonical.parts(host, payload), &signature);
        let claims = check(origin.authority).or_else(|refusal| {
            let guess = |host| view.budget.with_guess_budget(|| check(host)).ok();
            other_hosts(view, &origin).into_iter().find_map(guess).ok_or(refusal)
        })?;
        let claims = link.claims(view, claims);
        hmac.cache_if_current(&claims);
        Ok(claims)
    })
}

/// Returns the canonical query as Google's SDK for Python signs it, if that differs. It sorts whole
/// `name=value` pairs, which puts `user2` before `user`.
fn in_python_order<'a>(request: &'a dyn Request, query: &'a [u8]) -> Option<&'a [u8]> {
    if split(query, b'&').is_sorted() {
        return None;
    }
    let mut pairs = Vec::from_iter(split(query, b'&'));
    pairs.sort_unstable();
    Some(concat(request, &[&pairs.join(&b'&')]))
}

/// Returns the other forms in which a signer may have written the host, the most likely first.
/// Google's SDK for Node signs it without its port, whatever that is.
fn other_hosts<'a>(view: &View<'a>, origin: &Origin<'a>) -> ArrayVec<&'a [u8], 5> {
    let equivalent = origin.equivalent_forms(view.request).into_iter().map(host_of);
    let mut hosts = ArrayVec::new();
    for host in [origin.lower_case_host(view.request)].into_iter().chain(equivalent) {
        if host != origin.authority && !hosts.contains(&host) && hosts.try_push(host).is_err() {
            break;
        }
    }
    hosts
}

/// Returns the hash of the body that the request declares. It is signed in place of the body, but
/// only an upstream can compare the two, because the module decides before the body arrives.
fn payload_of(request: &dyn Request) -> &[u8] {
    headers::find(request, CONTENT_SHA256)
        .first()
        .map_or(UNSIGNED_PAYLOAD, |hash| hash.trim_ascii())
}

fn decode_hex<'a>(request: &'a dyn Request, text: &[u8]) -> CheckResult<&'a [u8]> {
    // The decoder would skip a leading `0x`, but then finds too few digits for this length.
    let bytes = request.scratch(text.len() / 2);
    match const_hex::decode_to_slice(text, bytes) {
        Ok(()) if !bytes.is_empty() => Ok(bytes),
        _ => Err(malformed!("X-Goog-Signature is not hex")),
    }
}

/// Signs with the private key if one is given for a public key of the policy, and otherwise with
/// the first secret.
#[cfg(feature = "tools")]
pub fn sign(signing: &SigningRequest, keys: &Keys<Material>, names: &[Name]) -> SignResult {
    use super::keys::account_of;
    use crate::algorithms::presigned::version_4::UnsignedLink;

    let name = signing.has_key_name().then(|| signing.key(keys)).transpose()?.map(|key| key.name());
    let keys = keys.of(signing.tenant).iter();
    let keys = keys.filter(|key| name.is_none_or(|name| key.name() == name));
    let link = |scheme, key| {
        let fields = [scheme, account_of(key), "auto"];
        UnsignedLink::new(&DIALECT, names, signing, fields, payload_of(signing.request))
    };
    let public =
        Vec::from_iter(keys.clone().filter_map(|key| Some((key, key.material.verifier()?))));
    if (public.is_empty() || signing.private_key().is_err())
        && let Some((key, secret)) =
            keys.clone().find_map(|key| Some((key, key.material.secret()?)))
    {
        return link(CLOUD_STORAGE.hmac_scheme, key)?.with_hmac(signing, secret);
    }
    let private = signing.private_key()?;
    for (key, verifier) in public {
        let link = link(RSA_SCHEME, key)?;
        if let Some(signature) = private.sign_for(verifier, &link.string_to_sign) {
            return link.with_signature(signing, &signature);
        }
    }
    sign_error("the private key does not belong to its public key")
}
