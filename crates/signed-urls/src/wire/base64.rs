//! Base64, as leniently as tokens need it: in either alphabet, padded or not. Spare bits must be
//! zero, so that no two texts of one alphabet give the same bytes.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use zeroize::Zeroizing;

use super::bytes::ByteSet;
use super::encoding::percent_decode;
use super::request::Request;

/// What each digit of either alphabet is worth. Any other byte has -1.
static VALUES: [i8; 256] = values();

/// Padded base64url.
pub fn encode_url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE.encode(bytes)
}

/// The digits of both alphabets.
pub static DIGITS: ByteSet = ByteSet::alphanumeric_and(b"-_+/");

/// Decodes `text`, which may be percent-encoded too.
pub fn decode<'a>(request: &'a dyn Request, text: &'a [u8]) -> Option<&'a [u8]> {
    let bytes = request.scratch(room_for(text));
    let len =
        decode_into(text, bytes).or_else(|| decode_into(percent_decode(request, text), bytes))?;
    bytes.get(..len)
}

/// Decodes exactly what `engine` takes.
pub fn decode_with<'a>(
    request: &'a dyn Request,
    engine: &impl Engine,
    text: &[u8],
) -> Option<&'a [u8]> {
    let bytes = request.scratch(base64::decoded_len_estimate(text.len()));
    let len = engine.decode_slice(text, bytes).ok()?;
    bytes.get(..len)
}

/// The bytes of a key that the policy writes in base64.
pub fn decode_key(secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let mut key = Zeroizing::new(vec![0; room_for(secret)]);
    let len = decode_into(secret, &mut key).filter(|&len| len > 0);
    key.truncate(len.ok_or("must be the key's bytes in base64")?);
    Ok(key)
}

/// Decodes `text`, and says how many bytes it held. `room` needs 3 bytes for each group of up to 4
/// digits, and those that are left over become zero.
///
/// The crate knows one alphabet at a time, and is built for long texts. With it, a session's cookie
/// costs 2% more.
pub fn decode_into(text: &[u8], room: &mut [u8]) -> Option<usize> {
    let digits = match text {
        [digits @ .., b'=', b'='] if digits.len() % 4 == 2 => digits,
        [digits @ .., b'='] if digits.len() % 4 >= 2 => digits,
        _ => text,
    };
    let (groups, rest) = digits.as_chunks();
    let (slots, after) = room.as_chunks_mut().0.split_at_mut_checked(groups.len())?;
    for (slot, group) in slots.iter_mut().zip(groups) {
        *slot = decode_group(group)?;
    }
    // `A` is worth nothing.
    let (last, len) = match *rest {
        [] => return Some(groups.len() * 3),
        [a, b] => (decode_group(&[a, b, b'A', b'A'])?, 1),
        [a, b, c] => (decode_group(&[a, b, c, b'A'])?, 2),
        _ => return None,
    };
    *after.first_mut()? = last;
    let spare_bits = last.get(len)?;
    (*spare_bits == 0).then_some(groups.len() * 3 + len)
}

fn room_for(text: &[u8]) -> usize {
    text.len().div_ceil(4) * 3
}

fn decode_group(digits: &[u8; 4]) -> Option<[u8; 3]> {
    let value = |&digit: &u8| VALUES.get(usize::from(digit)).map_or(-1, |&value| i32::from(value));
    let bits = digits.iter().map(value).fold(0, |bits, value| bits << 6 | value);
    let [_, bytes @ ..] = u32::try_from(bits).ok()?.to_be_bytes();
    Some(bytes)
}

#[expect(clippy::indexing_slicing, reason = "it runs at compile time")]
const fn values() -> [i8; 256] {
    let (mut values, mut byte) = ([-1; 256], 0_u8);
    while byte < 128 {
        values[byte as usize] = match byte {
            b'A'..=b'Z' => (byte - b'A') as i8,
            b'a'..=b'z' => (byte - b'a') as i8 + 26,
            b'0'..=b'9' => (byte - b'0') as i8 + 52,
            b'+' | b'-' => 62,
            b'/' | b'_' => 63,
            _ => -1,
        };
        byte += 1;
    }
    values
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::request::Memory;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default()
        })]

        #[test]
        fn decodes_what_the_crate_encodes(bytes: Vec<u8>) {
            let (memory, url) = (Memory::default(), encode_url(&bytes));
            let standard = base64::engine::general_purpose::STANDARD.encode(&bytes);
            for text in [&url, &standard, &url.replace('=', ""), &standard.replace('=', "%3D")] {
                prop_assert_eq!(decode(&memory, text.as_bytes()), Some(bytes.as_slice()));
            }
        }

        #[test]
        fn refuses_what_the_crate_refuses(text in "[AQgz9+/_=~é-]{0,9}={0,3}") {
            let config = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
            let theirs = GeneralPurpose::new(&base64::alphabet::URL_SAFE, config)
                .decode(text.replace('+', "-").replace('/', "_"));
            let memory = Memory::default();
            prop_assert_eq!(decode(&memory, text.as_bytes()), theirs.as_deref().ok());
        }
    }
}
