//! Reads the keys of a JWK set (RFC 7517).

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::PublicKeyComponents;
use serde_json::Value;
use zeroize::Zeroizing;

use super::public_key::PublicKey;
use crate::wire::base64::decode_key;

/// The maximum number of keys in a set. The limit is low because a token's key is found by linear
/// search.
const MAX_KEYS: usize = 256;

/// The keys of a JWK set that can verify signatures.
#[derive(Default)]
pub struct JwkSet {
    pub keys: Vec<Jwk<Arc<PublicKey>>>,
    /// The keys of the type `oct`, with their indexes. A key is empty if its `k` is malformed.
    pub secrets: Vec<(usize, Jwk<Zeroizing<Vec<u8>>>)>,
    /// The indexes in the file's `keys` array of the signature keys that are of a supported type,
    /// but are malformed or have an unsupported size.
    pub unusable_indexes: Vec<usize>,
}

/// A key, with the `kid` and `alg` members of its JWK.
pub struct Jwk<K> {
    pub kid: Option<Box<str>>,
    pub alg: Option<Box<str>>,
    pub key: K,
}

impl<K> Jwk<K> {
    fn new(jwk: &Value, key: K) -> Self {
        let [kid, alg] = ["kid", "alg"].map(|name| string_member(jwk, name).map(Into::into));
        Self { kid, alg, key }
    }
}

impl JwkSet {
    /// Parses a JWK set, and skips keys of other uses and types. An error message never quotes the
    /// file, because the policy may have named a secret's file by mistake.
    pub fn parse(json: &str) -> Result<Self, String> {
        let document: Value = serde_json::from_str(json)
            .map_err(|error| format!("is not JSON, from line {}", error.line()))?;
        let entries = document.get("keys").and_then(Value::as_array);
        let entries = entries.ok_or(r#"is not a JWK set, which looks like {"keys": [...]}"#)?;
        if entries.len() > MAX_KEYS {
            return Err(format!("has more than {MAX_KEYS} keys"));
        }
        let mut set = Self::default();
        for (index, jwk) in entries.iter().enumerate().filter(|(_, jwk)| is_for_verifying(jwk)) {
            if jwk.get("d").is_some() {
                return Err(format!("keys[{index}] is a private key; give its public half"));
            }
            let bytes = match (string_member(jwk, "kty"), string_member(jwk, "crv")) {
                (Some("RSA"), _) => rsa_der(jwk),
                (Some("EC"), Some("P-256")) => ec_point(jwk, 32),
                (Some("EC"), Some("P-384")) => ec_point(jwk, 48),
                (Some("EC"), Some("P-521")) => ec_point(jwk, 66),
                (Some("OKP"), Some("Ed25519")) => base64_member(jwk, "x").filter(|x| x.len() == 32),
                (Some("oct"), _) => {
                    let secret =
                        string_member(jwk, "k").and_then(|k| decode_key(k.as_bytes()).ok());
                    set.secrets.push((index, Jwk::new(jwk, secret.unwrap_or_default())));
                    continue;
                }
                _ => continue,
            };
            let key = bytes.map(|bytes| PublicKey::from_bytes(&bytes)).transpose()?;
            match key.filter(PublicKey::is_usable) {
                Some(key) => set.keys.push(Jwk::new(jwk, Arc::new(key))),
                None => set.unusable_indexes.push(index),
            }
        }
        Ok(set)
    }
}

/// Returns true unless the key's `use` or `key_ops` rules out verifying signatures.
fn is_for_verifying(jwk: &Value) -> bool {
    let operations = jwk.get("key_ops").and_then(Value::as_array);
    string_member(jwk, "use").is_none_or(|purpose| purpose == "sig")
        && operations
            .is_none_or(|operations| operations.iter().any(|operation| operation == "verify"))
}

fn string_member<'j>(jwk: &'j Value, name: &str) -> Option<&'j str> {
    jwk.get(name)?.as_str().filter(|text| !text.is_empty())
}

fn base64_member(jwk: &Value, name: &str) -> Option<Vec<u8>> {
    Some(decode_key(string_member(jwk, name)?.as_bytes()).ok()?.to_vec())
}

/// Returns a big-endian integer without its leading zeros, which some libraries add and others
/// omit.
fn integer_member(jwk: &Value, name: &str) -> Option<Vec<u8>> {
    Some(base64_member(jwk, name)?.into_iter().skip_while(|&byte| byte == 0).collect())
}

fn rsa_der(jwk: &Value) -> Option<Vec<u8>> {
    let key = PublicKeyComponents { n: integer_member(jwk, "n")?, e: integer_member(jwk, "e")? };
    Some(key.as_der().ok()?.as_ref().to_vec())
}

/// Returns the key's curve point in the uncompressed form of SEC 1, with coordinates of `size`
/// bytes.
fn ec_point(jwk: &Value, size: usize) -> Option<Vec<u8>> {
    let mut point = vec![4];
    for coordinate in [integer_member(jwk, "x")?, integer_member(jwk, "y")?] {
        point.extend(std::iter::repeat_n(0, size.checked_sub(coordinate.len())?));
        point.extend(coordinate);
    }
    Some(point)
}
