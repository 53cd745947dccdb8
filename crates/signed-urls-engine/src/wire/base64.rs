//! Base64 for tokens. Decoding accepts the standard and URL-safe alphabets, with or without
//! padding. Unused trailing bits must be zero, so that within one alphabet no two sequences of
//! digits decode to the same bytes.

use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_PAD_INDIFFERENT};
use base64::{Engine, engine};
use zeroize::Zeroizing;

use super::arena::Arena;
use super::bytes::ByteSet;
use super::encoding::percent_decode;

/// A base64url decoder that uses SIMD where available. Grants are long enough to benefit from it.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static FAST_ENGINE: std::sync::LazyLock<engine::Simd> =
    std::sync::LazyLock::new(|| engine::Simd::url_safe(engine::general_purpose::PAD_INDIFFERENT));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static FAST_ENGINE: &engine::GeneralPurpose = &URL_SAFE_PAD_INDIFFERENT;

/// Encodes `bytes` as base64url with padding.
pub fn encode_url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE.encode(bytes)
}

/// The characters of the standard and URL-safe base64 alphabets, without the padding character.
pub static ALPHABET: ByteSet = ByteSet::alphanumeric_and(b"-_+/");

/// Decodes `text`, which may use either alphabet and may also be percent-encoded.
pub fn decode<'a>(arena: &'a (impl Arena + ?Sized), text: &'a [u8]) -> Option<&'a [u8]> {
    decode_with(arena, &*FAST_ENGINE, text).or_else(|| {
        let text = percent_decode(arena, text);
        decode_with(arena, &*FAST_ENGINE, as_url_safe(text, arena.alloc_bytes(text.len()))?)
    })
}

/// Decodes `text` with `engine`, accepting only that engine's alphabet and padding rules.
pub fn decode_with<'a>(
    arena: &'a (impl Arena + ?Sized),
    engine: &impl Engine,
    text: &[u8],
) -> Option<&'a [u8]> {
    let bytes = arena.alloc_bytes(base64::decoded_len_estimate(text.len()));
    let len = engine.decode_slice(text, bytes).ok()?;
    bytes.get(..len)
}

/// Decodes a digest of up to 64 bytes into `bytes`, and returns its length.
pub fn decode_digest(text: &[u8], bytes: &mut [u8; 64]) -> Option<usize> {
    URL_SAFE_PAD_INDIFFERENT.decode_slice(as_url_safe(text, &mut [0; 88])?, bytes).ok()
}

/// Decodes a key that the policy gives in base64.
pub fn decode_key(secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let mut buffer = Zeroizing::new(vec![0; secret.len()]);
    let key = as_url_safe(secret, &mut buffer)
        .and_then(|text| URL_SAFE_PAD_INDIFFERENT.decode(text).ok());
    key.map(Zeroizing::new).filter(|key| !key.is_empty()).ok_or("must be the key's bytes in base64")
}

/// Copies `text` into `buffer`, replacing `+` with `-` and `/` with `_`. Returns `None` if `text`
/// does not fit.
fn as_url_safe<'r>(text: &[u8], buffer: &'r mut [u8]) -> Option<&'r [u8]> {
    let copy = buffer.get_mut(..text.len())?;
    for (slot, &byte) in copy.iter_mut().zip(text) {
        *slot = match byte {
            b'+' => b'-',
            b'/' => b'_',
            _ => byte,
        };
    }
    Some(copy)
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::arena::HeapArena;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default()
        })]

        #[test]
        fn decodes_what_the_crate_encodes(bytes: Vec<u8>) {
            let (arena, url) = (HeapArena::default(), encode_url(&bytes));
            let standard = base64::engine::general_purpose::STANDARD.encode(&bytes);
            for text in [&url, &standard, &url.replace('=', ""), &standard.replace('=', "%3D")] {
                prop_assert_eq!(decode(&arena, text.as_bytes()), Some(bytes.as_slice()));
            }
        }

        #[test]
        fn refuses_what_the_crate_refuses(text in "[AQgz9+/_=~é-]{0,9}={0,3}") {
            let config = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
            let expected = GeneralPurpose::new(&base64::alphabet::URL_SAFE, config)
                .decode(text.replace('+', "-").replace('/', "_"));
            let arena = HeapArena::default();
            prop_assert_eq!(decode(&arena, text.as_bytes()), expected.as_deref().ok());
        }
    }
}
