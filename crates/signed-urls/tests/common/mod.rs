//! Constants and helpers that the integration tests and the fuzz targets share.

#![allow(dead_code, reason = "each test file uses its own part")]
#![allow(clippy::indexing_slicing, clippy::unwrap_used, reason = "a test may panic")]

use std::sync::LazyLock;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};
use signed_urls_engine::tools::{LinkFields, UrlRequest};
use signed_urls_engine::{Policy, Request, Signed, Signing, Status};

pub const NOW: u64 = 1_800_000_000;
/// The expiry of the test links. It is on a whole minute, because some token formats have a date
/// without seconds.
pub const EXPIRES: u64 = NOW + 3600;
pub const BASE: &str = "https://cdn.example.com";
pub const CLIENT: &str = "192.0.2.1";

/// A throwaway P-256 key in PEM: private, then public.
pub static KEY_PAIR: LazyLock<[String; 2]> = LazyLock::new(|| {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
    let (private, public) = (pair.to_pkcs8v1().unwrap(), pair.public_key().as_der().unwrap());
    [("PRIVATE KEY", private.as_ref()), ("PUBLIC KEY", public.as_ref())]
        .map(|(tag, der)| pem::encode(&pem::Pem::new(tag, der)))
});

/// Returns the policy options for every variant of every algorithm that has links. The fuzz targets
/// read the same file.
pub fn protections() -> impl Iterator<Item = &'static str> {
    include_str!("protections.txt").lines()
}

/// Returns `protection` with a key added, as the entries of a YAML flow mapping without the braces.
pub fn with_key(protection: &str) -> String {
    let key = match protection {
        "cloudfront" => format!("publicKey: {:?}", KEY_PAIR[1]),
        _ => "secret: 00112233445566778899aabbccddeeff".into(),
    };
    format!("algorithm: {protection}, keys: [{{ name: k1, {key} }}]")
}

pub fn policy(text: &str) -> Policy {
    Policy::parse(text.as_bytes(), "policy.yaml").unwrap()
}

pub fn policy_for(protection: &str) -> Policy {
    policy(&format!("default: {{ {} }}", with_key(protection)))
}

pub fn sign(policy: &Policy, protection: &str, target: impl AsRef<[u8]>) -> Signed {
    let mut signing = Signing::until(EXPIRES).with_private_key(KEY_PAIR[0].as_bytes()).unwrap();
    if protection.contains("bindClientIp") {
        signing = signing.with_client_ip(CLIENT.parse().unwrap());
    }
    if protection.contains("exposeClaims") {
        let limits = json!({ "methods": ["GET"], "ip": "192.0.2.0/24", "limitRate": "1m" });
        signing = with_claims(signing, [("signed_urls", limits), ("org.id", json!("a&b"))]);
    }
    policy.sign([BASE.as_bytes(), target.as_ref()].concat(), &signing, NOW).unwrap()
}

pub fn with_claims<const N: usize>(signing: Signing, claims: [(&str, Value); N]) -> Signing {
    let claims = claims.map(|(name, value)| (name.into(), value)).into();
    LinkFields { claims, ..LinkFields::default() }.add_to(signing)
}

pub fn request(target: impl Into<Vec<u8>>, cookie: Option<&str>) -> UrlRequest {
    let request = UrlRequest::raw(BASE, target).with_cookie(cookie.unwrap_or_default());
    request.with_client_ip(CLIENT.parse().ok())
}

/// Returns the request that a client sends for `link`.
pub fn request_for(link: &Signed) -> UrlRequest {
    request(link.url().strip_prefix(BASE).unwrap(), link.cookie())
}

pub fn status(policy: &Policy, request: &dyn Request, now: u64) -> Status {
    policy.judge(request, now).status()
}
