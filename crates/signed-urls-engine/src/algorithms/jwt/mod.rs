//! JSON Web Tokens: a JWS in compact form (RFC 7515, 7519), checked as RFC 8725 advises.

pub(super) mod claims;
pub(super) mod exposed;
#[cfg(feature = "tools")]
mod failed_claims;
pub(super) mod header;
#[cfg(feature = "tools")]
pub(super) mod hints;
pub(super) mod json;
pub(super) mod keys;
mod limits;
#[cfg(feature = "tools")]
pub(super) mod new_payload;
pub(super) mod required;

use self::claims::{PATH_CLAIM, PayloadRules, session_conflict};
use self::exposed::EXPOSE_CLAIMS;
use self::header::HeaderCache;
use self::keys::{ALG, Base64Signature, read_key_ring};
use self::required::CLAIMS;
use super::SIGN_FIELD;
use super::prelude::*;
use crate::token::key_ring::{KEY_OPTIONS, KeyRing};
use crate::token::secrets::SECRET_ENCODING;
use crate::token::sources::{FROM, TokenSource, TokenSources};
use crate::wire::base64::decode;
use crate::wire::bytes::{find, split_at, split_once};
use crate::wire::cookies::Values;

pub static SPEC: Spec = Spec {
    keys: KEY_OPTIONS,
    options: &[ALG, SECRET_ENCODING, SIGN_FIELD, FROM, PATH_CLAIM, CLAIMS, EXPOSE_CLAIMS],
    has_session_end: true,
    sets_response_headers: true,
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    ..Spec::new("jwt", load)
};

const MAX_TOKEN_LEN: usize = 8192;
const NOT_A_JWS: Reason = malformed!("the token is not three parts of base64 with dots between");

struct Jwt {
    keys: KeyRing,
    sources: TokenSources,
    rules: PayloadRules,
    headers: HeaderCache,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let sources =
        TokenSources::read(section, section.name(&SIGN_FIELD, "token"), &[TokenSource::Query]);
    let (keys, rules) = (read_key_ring(section), PayloadRules::read(section));
    Some(Box::new(Jwt { keys: keys?, sources, rules: rules?, headers: HeaderCache::new() }))
}

impl Algorithm for Jwt {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        any(self.sources.tokens(view, || bearer_tokens(view))?, |(source, tokens)| {
            any(tokens, |sent| {
                self.check(
                    view,
                    if source == TokenSource::Header { sent } else { view.decode(sent) },
                )
            })
        })
    }

    #[cfg(feature = "tools")]
    fn key_set_names(&self) -> Vec<&str> {
        self.keys.names().collect()
    }

    fn params(&self) -> &[Name] {
        self.sources.params()
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            reads_viewer: self.rules.viewer.is_some(),
            session_conflict: session_conflict(&self.rules.required, PATH_CLAIM.name),
            ..Capabilities::default()
        }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let claims = self.rules.payload_for(signing)?;
        let token = sign_jws(&self.keys, signing, &claims)?;
        Ok(self.sources.link(signing, &token)?.for_client(new_payload::example_client(&claims)))
    }
}

impl Jwt {
    fn check<'a>(&'a self, view: &View<'a>, token: &'a [u8]) -> VerifyResult<'a> {
        let (claims, json) = verify_jws(&self.keys, &self.headers, view, token)?;
        let payload = self.rules.read_payload(view.request, json);
        self.rules.check(claims, view, &payload.map_err(|reason| claims.refuse(reason))?)
    }
}

/// Verifies the signature of `token`, and returns its payload, which has not been parsed.
#[inline(always)]
pub(super) fn verify_jws<'a>(
    keys: &'a KeyRing,
    headers: &'a HeaderCache,
    view: &View<'a>,
    token: &'a [u8],
) -> VerifyResult<'a, (UncheckedClaims<'a>, &'a [u8])> {
    if token.len() > MAX_TOKEN_LEN {
        return Err(malformed!("the token is longer than 8 KiB").into());
    }
    let (sent_header, rest) = split_once(token, b'.').ok_or(NOT_A_JWS)?;
    let parts = split_once(rest, b'.').filter(|(_, signature)| find(signature, b'.').is_none());
    let (payload, signature) = parts.ok_or(NOT_A_JWS)?;
    let signed = split_at(token, sent_header.len() + 1 + payload.len()).0;
    view.budget.charge_for_hashing(&[Text(signed)])?;
    let known = headers.get_cached(sent_header);
    let header = known.map_or_else(|| headers.read(view.request, sent_header), Ok)?;
    let claims = keys.verify(view, header.alg, header.kid, signed, Base64Signature(signature))?;
    if known.is_none() {
        headers.insert(sent_header, header);
    }

    // The payload is decoded only now that its signature is known to be valid.
    Ok((claims, decode(view.request, payload).ok_or_else(|| claims.refuse(NOT_A_JWS))?))
}

/// Returns a new token whose payload is `claims`.
#[cfg(feature = "tools")]
pub(super) fn sign_jws(
    keys: &KeyRing,
    signing: &SigningRequest,
    claims: &serde_json::Value,
) -> SignResult<String> {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;

    let payload = URL_SAFE_NO_PAD.encode(claims.to_string());
    let (signed, signature) = keys.sign(signing, |alg, kid| {
        let mut header = serde_json::json!({ "alg": alg.name(), "typ": "JWT" });
        if let (Some(members), Some(kid)) = (header.as_object_mut(), kid) {
            members.insert("kid".into(), kid.into());
        }
        format!("{}.{payload}", URL_SAFE_NO_PAD.encode(header.to_string()))
    })?;
    Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
}

/// Returns the tokens in `Authorization: Bearer` headers. Headers with any other scheme are
/// ignored.
fn bearer_tokens<'a>(view: &View<'a>) -> Values<'a> {
    let token = |header: &'a [u8]| {
        let (scheme, token) = split_once(header, b' ')?;
        scheme.eq_ignore_ascii_case(b"Bearer").then(|| token.trim_ascii())
    };
    view.headers("Authorization").into_iter().filter_map(token).collect()
}
