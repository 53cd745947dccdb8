//! A token's header. An issuer writes the same one on all its tokens, so it is read once, which
//! saves 3% of a request.

use std::sync::OnceLock;

use arrayvec::ArrayVec;

use super::NOT_A_JWS;
use super::json::Members;
use crate::algorithms::prelude::*;
use crate::token::key_ring::Alg;
use crate::wire::base64::decode;

/// A longer header is read each time.
const MAX_HEADER_LEN: usize = 128;

#[derive(Clone, Copy)]
pub struct Header<'a> {
    pub alg: Alg,
    pub kid: Option<&'a [u8]>,
}

pub struct Headers {
    /// What is read. `jku`, `jwk` and `x5u` are not: only the policy gives keys.
    names: [Name; 3],
    /// The first that came with a right signature. Each holds only what [`Headers::read`] gave
    /// for its text, so it changes no verdict.
    cached: [OnceLock<CachedHeader>; 4],
}

struct CachedHeader {
    encoded: ArrayVec<u8, MAX_HEADER_LEN>,
    alg: Alg,
    kid: Option<ArrayVec<u8, { MAX_HEADER_LEN / 4 * 3 }>>,
}

impl Headers {
    pub fn new() -> Self {
        Self { names: names(["alg", "kid", "crit"]), cached: Default::default() }
    }

    /// `encoded` is still in base64.
    pub fn read<'a>(
        &'a self,
        request: &'a dyn Request,
        encoded: &'a [u8],
    ) -> CheckResult<Header<'a>> {
        let json = decode(request, encoded).ok_or(NOT_A_JWS)?;
        let header = Members::<3>::read(request, json, &self.names)?;
        if header.get("crit").is_some() {
            return Err(malformed!("the token's crit asks for an extension, and none is known"));
        }
        let alg = header.text("alg").and_then(Alg::from_name);
        let alg = alg.ok_or(malformed!("the token's alg is none, missing or not supported"))?;
        Ok(Header { alg, kid: header.text("kid") })
    }

    pub fn recall(&self, encoded: &[u8]) -> Option<Header<'_>> {
        let cached =
            self.cached.iter().map_while(OnceLock::get).find(|entry| *entry.encoded == *encoded)?;
        Some(Header { alg: cached.alg, kid: cached.kid.as_deref() })
    }

    /// Only once the token's signature is right, so that no forged one takes a place.
    pub fn remember(&self, encoded: &[u8], Header { alg, kid }: Header) {
        if let Some(free_slot) = self.cached.iter().find(|slot| slot.get().is_none())
            && let Ok(encoded) = encoded.try_into()
            && let Ok(kid) = kid.map(ArrayVec::try_from).transpose()
        {
            free_slot.get_or_init(|| CachedHeader { encoded, alg, kid });
        }
    }
}
