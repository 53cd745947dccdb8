//! Adapts the shared key ring to JWTs: the `alg` option, and signatures in base64.

use crate::algorithms::prelude::*;
use crate::token::key_ring::{Alg, EncodedSignature, KeyRing};
use crate::wire::base64;

pub const ALG: OptionSpec = OptionSpec::new(
    "alg",
    Kind::Choice(&Alg::NAMES),
    "The only algorithm that passes. Default: any that suits the key.",
);

/// The third part of a JWT, which is its signature in base64.
pub struct Base64Signature<'a>(pub &'a [u8]);

/// Reads a protection's keys, restricted to the algorithm under `alg` if that option is given.
pub fn read_key_ring(section: &Section) -> Option<KeyRing> {
    KeyRing::read(section, &Alg::ALL, read_alg(section))
}

pub fn read_alg(section: &Section) -> Option<Alg> {
    section.choice(&ALG).and_then(|name| Alg::from_name(name.as_bytes()))
}

impl<'a> EncodedSignature<'a> for Base64Signature<'a> {
    #[inline(always)]
    fn to_mac(&self, hash: Hash) -> CheckResult<Signature> {
        Signature::from_base64(self.0, hash)
    }

    fn to_bytes(&self, request: &'a dyn Request) -> CheckResult<&'a [u8]> {
        base64::decode(request, self.0).ok_or(malformed!("the signature is not base64"))
    }
}
