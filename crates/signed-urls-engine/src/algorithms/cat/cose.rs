//! A token's envelope, which is a `COSE_Mac0` or a `COSE_Sign1` message (RFC 9052).

use minicbor::Encoder;
use minicbor::encode::write::Cursor;

use super::cbor::{Item, Label};
use crate::algorithms::prelude::*;
use crate::crypto::public_key::Scheme;
use crate::token::key_ring::{Alg, EncodedSignature, KeyRing};
use crate::wire::base64;

/// The algorithms of this format. Each type of key supports just one of them.
pub const ALGS: [Alg; 4] = [
    Alg::Hmac(Hash::Sha256),
    Alg::Public(Scheme::P256),
    Alg::Public(Scheme::Pss(Hash::Sha256)),
    Alg::Public(Scheme::Ed25519),
];
/// The COSE identifiers of [`ALGS`], in the same order.
pub const ALG_IDS: [i64; 4] = [5, -7, -37, -8];

pub const CWT_TAG: u64 = 61;
pub const ALG: i64 = 1;
const CRIT: i64 = 2;
pub const KID: i64 = 4;

const MAX_TOKEN_LEN: usize = 8192;
/// The maximum size of each header, which is parsed before the signature is verified.
const MAX_HEADER_LEN: usize = 1024;

const NOT_COSE: Reason = malformed!("the token is not a COSE_Mac0 or COSE_Sign1 message in base64");

/// A parsed message, whose signature has not been verified.
pub struct Message<'a> {
    alg: Alg,
    kid: Option<&'a [u8]>,
    protected: &'a [u8],
    pub payload: Item<'a>,
    signature: &'a [u8],
}

struct RawSignature<'a>(&'a [u8]);

impl<'a> Message<'a> {
    pub fn parse(request: &'a dyn Request, token: &'a [u8]) -> CheckResult<Self> {
        if token.len() > MAX_TOKEN_LEN {
            return Err(malformed!("the token is longer than 8 KiB"));
        }
        let (tag, array) = match Item(base64::decode(request, token).ok_or(NOT_COSE)?).split_tag() {
            (Some(CWT_TAG), content) => content.split_tag(),
            tag_and_array => tag_and_array,
        };
        let [protected, unprotected, payload, signature] =
            array.array(NOT_COSE)?.into_inner().map_err(|_| NOT_COSE)?;
        let bytes = |item: Item<'a>| item.bytes().ok_or(NOT_COSE);
        let protected = bytes(protected)?;
        // A client can change the unprotected header, so it may only help to select the key.
        let (alg, kid) = read_header(Item(protected))?;
        let kid = kid.or(read_header(unprotected)?.1);
        let alg = ALG_IDS.into_iter().zip(ALGS).find(|(id, _)| Some(*id) == alg);
        let (_, alg) =
            alg.ok_or(malformed!("the token's protected alg is missing or not supported"))?;
        if tag.is_some_and(|tag| tag != tag_and_context(alg).0) {
            return Err(malformed!("the token's COSE tag does not suit its alg"));
        }
        Ok(Self {
            alg,
            kid,
            protected,
            payload: Item(bytes(payload)?),
            signature: bytes(signature)?,
        })
    }

    /// Verifies the signature. The link's id comes from the signed bytes alone, so it is the same
    /// whatever the tags, the unprotected header and the encoding of the envelope are.
    pub fn verify(&self, view: &View<'a>, keys: &'a KeyRing) -> SignatureResult<'a> {
        let signed =
            to_be_signed(view.request, self.alg, self.protected, self.payload.0).ok_or(NOT_COSE)?;
        if view.budget.is_tracing() {
            view.budget.record(&[Text(const_hex::encode(signed).as_bytes())]);
        }
        keys.verify(view, self.alg, self.kid, signed, RawSignature(self.signature))
    }
}

/// Returns the CBOR tag of a message that uses `alg`, and the text that its signed bytes start with.
pub fn tag_and_context(alg: Alg) -> (u64, &'static str) {
    match alg {
        Alg::Hmac(_) => (17, "MAC0"),
        Alg::Public(_) => (18, "Signature1"),
    }
}

/// Returns the `MAC_structure` or `Sig_structure`, which is what the signature covers.
pub fn to_be_signed<'a>(
    request: &'a dyn Request,
    alg: Alg,
    protected: &[u8],
    payload: &[u8],
) -> Option<&'a [u8]> {
    /// The array's head, the longer context, an empty string, and the heads of two strings.
    const MAX_OVERHEAD: usize = 1 + 11 + 1 + 2 * 9;
    let buffer = request.scratch(protected.len() + payload.len() + MAX_OVERHEAD);
    let mut encoder = Encoder::new(Cursor::new(&mut *buffer));
    encoder.array(4).ok()?.str(tag_and_context(alg).1).ok()?;
    for bytes in [protected, b"", payload] {
        encoder.bytes(bytes).ok()?;
    }
    let len = encoder.writer().position();
    buffer.get(..len)
}

/// Returns the `alg` and the `kid` of a header.
fn read_header(header: Item<'_>) -> CheckResult<(Option<i64>, Option<&[u8]>)> {
    if header.0.len() > MAX_HEADER_LEN {
        return Err(malformed!("a header of the token is longer than 1 KiB"));
    }
    let (mut alg, mut kid) = (None, None);
    header.for_each_entry(malformed!("a header of the token is not a map"), |label, value| {
        match label {
            Label::Int(ALG) => alg = value.int(),
            Label::Int(KID) => {
                kid = Some(
                    value.bytes_or_text().ok_or(malformed!("the token's kid is not a string"))?,
                );
            }
            Label::Int(CRIT) => {
                return Err(malformed!(
                    "the token's crit asks for an extension, and none is known"
                ));
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok((alg, kid))
}

impl<'a> EncodedSignature<'a> for RawSignature<'a> {
    fn to_mac(&self, hash: Hash) -> CheckResult<Signature> {
        Signature::from_bytes(self.0, hash)
            .ok_or(malformed!("the token's MAC is not 32 bytes long"))
    }

    fn to_bytes(&self, _: &'a dyn Request) -> CheckResult<&'a [u8]> {
        Ok(self.0)
    }
}
