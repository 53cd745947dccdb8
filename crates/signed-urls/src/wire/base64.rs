//! Base64, as leniently as tokens need it: in either alphabet, padded or not.
//!
//! Signatures are decoded here because the crates take one alphabet at a time, and need about
//! twice the instructions at that length. The tests hold it against the `base64` crate.

use base64_simd::{Out, URL_SAFE, URL_SAFE_NO_PAD};
use zeroize::Zeroizing;

use super::encoding::percent_decode;
use super::request::Request;

/// The standard alphabet and base64url at once.
pub static EITHER: Alphabet = Alphabet::new(*b"+-", *b"/_", b'=');

pub struct Alphabet {
    /// For each place in a group of four digits: what each byte adds to the group's three bytes,
    /// as a little-endian number. A byte that is no digit spills into a fourth.
    places: [[u32; 256]; 4],
    padding: u8,
}

/// Padded base64url.
pub fn encode_url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE.encode_to_string(bytes)
}

/// Decodes `text`, which may be percent-encoded too.
pub fn decode<'a>(request: &'a dyn Request, text: &[u8]) -> Option<&'a [u8]> {
    // Plain base64url is the usual spelling, and for a long text the crate's SIMD is quickest.
    let room = Out::from_slice(request.scratch(text.len()));
    match URL_SAFE_NO_PAD.decode(EITHER.without_padding(text), room) {
        Ok(bytes) => Some(bytes),
        Err(_) => EITHER.decode(request, percent_decode(request, text)),
    }
}

/// The bytes of a key that the policy writes in base64.
pub fn decode_key(secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let mut key = Zeroizing::new(vec![0; secret.len() + 3]);
    let len = EITHER.decode_into(secret, &mut key).filter(|&len| len > 0);
    key.truncate(len.ok_or("must be the key's bytes in base64")?);
    Ok(key)
}

impl Alphabet {
    /// Letters and digits, and these spellings of the last two values.
    #[expect(clippy::indexing_slicing, reason = "it runs at compile time")]
    pub const fn new(value_62: [u8; 2], value_63: [u8; 2], padding: u8) -> Self {
        let mut places = [[u32::MAX; 256]; 4];
        let mut index = 0;
        while index < 4 * 256 {
            let (place, byte) = (index / 256, index as u8);
            index += 1;
            let value = match byte {
                b'A'..=b'Z' => byte - b'A',
                b'a'..=b'z' => byte - b'a' + 26,
                b'0'..=b'9' => byte - b'0' + 52,
                _ if byte == value_62[0] || byte == value_62[1] => 62,
                _ if byte == value_63[0] || byte == value_63[1] => 63,
                _ => continue,
            };
            places[place][byte as usize] = ((value as u32) << (26 - 6 * place)).swap_bytes();
        }
        Self { places, padding }
    }

    pub fn is_digit(&self, byte: u8) -> bool {
        self.value(&[byte, b'A', b'A', b'A']) >> 24 == 0
    }

    pub fn decode<'a>(&self, request: &'a dyn Request, text: &[u8]) -> Option<&'a [u8]> {
        let bytes = request.scratch(text.len() / 4 * 3 + 3);
        let len = self.decode_into(text, bytes)?;
        bytes.get(..len)
    }

    /// Returns how many of `bytes` it filled; up to three more become zero. Spare bits must be
    /// zero, so that no two texts of one alphabet give the same bytes.
    #[inline(always)]
    pub fn decode_into(&self, text: &[u8], bytes: &mut [u8]) -> Option<usize> {
        let (groups, rest) = self.without_padding(text).as_chunks();
        let (last, triples) = bytes.as_chunks_mut().0.get_mut(..=groups.len())?.split_last_mut()?;
        let mut spilt = 0;
        for (group, triple) in groups.iter().zip(triples) {
            let value = self.value(group);
            spilt |= value;
            *triple = three_bytes(value);
        }
        let (value, len) = match *rest {
            [] => (0, 0),
            [a, b] => (self.value(&[a, b, b'A', b'A']), 1),
            [a, b, c] => (self.value(&[a, b, c, b'A']), 2),
            _ => return None,
        };
        *last = three_bytes(value);
        (spilt >> 24 == 0 && value >> (8 * len) == 0).then_some(groups.len() * 3 + len)
    }

    #[inline(always)]
    fn without_padding<'t>(&self, text: &'t [u8]) -> &'t [u8] {
        match text {
            [digits @ .., a, b] if [*a, *b] == [self.padding; 2] && digits.len() % 4 == 2 => digits,
            [digits @ .., a] if *a == self.padding && digits.len() % 4 > 1 => digits,
            digits => digits,
        }
    }

    #[inline(always)]
    fn value(&self, group: &[u8; 4]) -> u32 {
        let adds = |(place, &byte): (&[u32; 256], &u8)| place.get(usize::from(byte)).copied();
        self.places.iter().zip(group).filter_map(adds).fold(0, |sum, part| sum | part)
    }
}

#[inline(always)]
fn three_bytes(value: u32) -> [u8; 3] {
    let [bytes @ .., _] = value.to_le_bytes();
    bytes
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
