//! What a session's cookie or path segment holds: base64url(JSON), a dot, base64url(HMAC-SHA256).

use serde::{Deserialize, Serialize};

use crate::attempt::Attempt;
use crate::signature::{Hash, Mac, Part::Text, Signature, Signer};
use crate::verdict::{Outcome, Refusal, malformed};
use crate::wire::bytes::split_around;
use crate::wire::encoding::{base64_decode, base64_url};

/// The first five fields, in this order, are EdgeCDN-X's cookie. A field that this release does
/// not know could be a limit, so it voids the grant.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Grant<'g> {
    /// Empty for a key without a name.
    pub key_name: &'g str,
    pub expires: u64,
    /// The public host, with its port.
    pub service: &'g str,
    /// The URL prefix that it covers, in base64url.
    pub url: &'g str,
    /// An address or a CIDR.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<&'g str>,
    /// When the session began, if it has a `maxLifetime`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<&'g str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub countries: Option<&'g str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked_countries: Option<&'g str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u32>,
}

impl<'g> Grant<'g> {
    pub fn seal(&self, key: &Mac) -> String {
        let json = serde_json::to_vec(self).unwrap_or_default();
        format!("{}.{}", base64_url(&json), key.sign(&[Text(&json)]).base64_url())
    }

    /// The grant, its JSON and its signature. Until that is checked, the grant serves only to
    /// pick the key.
    pub fn unseal(attempt: &Attempt<'g>, sealed: &[u8]) -> Outcome<(Self, &'g [u8], Signature)> {
        const BROKEN: Refusal = malformed("the session's grant is not well formed");
        let halves = memchr::memrchr(b'.', sealed).and_then(|dot| split_around(sealed, dot));
        let (body, mac) = halves.ok_or(BROKEN)?;
        let signature = Signature::from_base64(attempt.request, mac, Hash::Sha256)?;
        let json = base64_decode(attempt.request, body).ok_or(BROKEN)?;
        let text = std::str::from_utf8(json).map_err(|_| BROKEN)?;
        Ok((serde_json::from_str(text).map_err(|_| BROKEN)?, json, signature))
    }
}
