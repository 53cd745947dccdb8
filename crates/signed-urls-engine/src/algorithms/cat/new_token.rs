//! Makes a new token.

use std::convert::Infallible;
use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use minicbor::data::Tag;
use minicbor::{Encoder, encode};
use serde_json::Map;

use super::claims::{CATGEOISO3166, CATM, CATNIP, CATU, CATV, ClaimRules, EXP, NAMED_CLAIMS, NBF};
use super::client::{IPV4_TAG, IPV6_TAG};
use super::cose::{ALG, ALG_IDS, ALGS, CWT_TAG, KID, tag_and_context, to_be_signed};
use super::matches::{EXACT, PREFIX};
use super::uri::PATH;
use crate::algorithms::jwt::new_payload::add_required;
use crate::algorithms::prelude::*;
use crate::token::key_ring::{Alg, KeyRing};
use crate::token::signing::ExampleClient;
use crate::wire::url::Url;

/// The claim that makes a token unique.
const CTI: i64 = 7;

/// A CBOR value to be encoded.
enum Value {
    Int(i64),
    Text(String),
    Bytes(Vec<u8>),
    Array(Vec<Value>),
    Map(Vec<(i64, Value)>),
    Tagged(u64, Box<Value>),
}

/// The bytes that are signed, with the header that they include.
struct Unsigned<'a> {
    alg: Alg,
    protected: Vec<u8>,
    to_be_signed: &'a [u8],
}

/// Returns a token in base64, and a client that is within its limits.
pub fn sign(
    keys: &KeyRing,
    rules: &ClaimRules,
    signing: &SigningRequest,
) -> SignResult<(String, ExampleClient)> {
    let payload = claims(rules, signing)?.to_bytes();
    let (unsigned, signature) = keys.sign(signing, |alg, kid| {
        let id = ALGS.into_iter().zip(ALG_IDS).find(|(known, _)| *known == alg);
        let id = id.map(|(_, id)| (ALG, Value::Int(id)));
        let kid = kid.map(|kid| (KID, Value::Bytes(kid.into())));
        let protected = Value::Map(id.into_iter().chain(kid).collect()).to_bytes();
        let to_be_signed =
            to_be_signed(signing.request, alg, &protected, &payload).unwrap_or_default();
        Unsigned { alg, protected, to_be_signed }
    })?;
    let [protected, payload, signature] =
        [unsigned.protected, payload, signature].map(Value::Bytes);
    let message = Value::Array(vec![protected, Value::Map(Vec::new()), payload, signature]);
    let token = message.tagged(tag_and_context(unsigned.alg).0).tagged(CWT_TAG);
    let country = signing.countries().and_then(<[_]>::first).cloned();
    Ok((
        URL_SAFE_NO_PAD.encode(token.to_bytes()),
        ExampleClient { country, ..ExampleClient::default() },
    ))
}

fn claims(rules: &ClaimRules, signing: &SigningRequest) -> SignResult<Value> {
    let time = |seconds: u64| Value::Int(seconds.try_into().unwrap_or(i64::MAX));
    let texts = |texts: &[String]| Value::Array(texts.iter().cloned().map(Value::Text).collect());
    let (kind, path) = signing.prefix()?.map_or((EXACT, signing.path), |prefix| (PREFIX, prefix));
    let path = Value::Map(vec![(kind, Value::Text(path.into()))]);

    let mut claims = named_claims(rules, signing)?;
    claims.extend([
        (EXP, time(signing.expires)),
        (CATV, Value::Int(1)),
        (CATU, Value::Map(vec![(PATH, path)])),
    ]);
    claims.extend(signing.not_before().map(|start| (NBF, time(start))));
    claims.extend(signing.given_method().map(|method| (CATM, texts(&[method.into()]))));
    claims.extend(signing.countries().map(|codes| (CATGEOISO3166, texts(codes))));
    if let Some(address) = signing.client_ip().filter(|_| !rules.binds_client) {
        let address = match address {
            IpAddr::V4(address) => Value::Bytes(address.octets().into()).tagged(IPV4_TAG),
            IpAddr::V6(address) => Value::Bytes(address.octets().into()).tagged(IPV6_TAG),
        };
        claims.push((CATNIP, Value::Array(vec![address])));
    }
    // Two tokens with the same claims would be one link, and would share its uses.
    if rules.counts_uses {
        let mut id = vec![0; 16];
        getrandom::fill(&mut id).or_else(|error| sign_error(format!("no random cti: {error}")))?;
        claims.push((CTI, Value::Bytes(id)));
    }
    claims.sort_by_key(|(label, _)| *label);
    Ok(Value::Map(claims))
}

/// Returns the claims that the policy requires, the viewer, and the signer's own claims.
fn named_claims(rules: &ClaimRules, signing: &SigningRequest) -> SignResult<Vec<(i64, Value)>> {
    let (url, _) = Url::new(signing.request, signing.path.as_bytes(), signing.query.as_bytes());
    let mut named = Map::new();
    add_required(&rules.required, &mut named, signing, &url)?;
    named.extend(signing.viewer().map(|viewer| ("sub".into(), viewer.into())));
    named.extend(signing.claims().iter().cloned());
    let convert = |(name, value): (String, serde_json::Value)| match (
        NAMED_CLAIMS.iter().find(|(known, _)| *known == name),
        value.as_str(),
    ) {
        (Some(&(_, label)), Some(text)) => Ok((label, Value::Text(text.into()))),
        _ => sign_error("--claim can set only iss, sub and aud, each to a text"),
    };
    named.into_iter().map(convert).collect()
}

impl Value {
    fn tagged(self, tag: u64) -> Self {
        Self::Tagged(tag, Box::new(self))
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut encoder = Encoder::new(Vec::new());
        // Writing to a vector cannot fail.
        let _ = self.encode(&mut encoder);
        encoder.into_writer()
    }

    fn encode(&self, encoder: &mut Encoder<Vec<u8>>) -> Result<(), encode::Error<Infallible>> {
        match self {
            Self::Int(number) => encoder.i64(*number).map(drop),
            Self::Text(text) => encoder.str(text).map(drop),
            Self::Bytes(bytes) => encoder.bytes(bytes).map(drop),
            Self::Array(items) => {
                encoder.array(items.len() as u64)?;
                items.iter().try_for_each(|item| item.encode(encoder))
            }
            Self::Map(entries) => {
                encoder.map(entries.len() as u64)?;
                entries.iter().try_for_each(|(label, value)| value.encode(encoder.i64(*label)?))
            }
            Self::Tagged(tag, content) => content.encode(encoder.tag(Tag::new(*tag))?),
        }
    }
}

impl AsRef<[u8]> for Unsigned<'_> {
    fn as_ref(&self) -> &[u8] {
        self.to_be_signed
    }
}
