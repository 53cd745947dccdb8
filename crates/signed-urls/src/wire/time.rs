//! Times in tokens.

use super::status::{Outcome, Why, malformed};

/// The last time that ten digits hold.
pub const LATEST: u64 = 9_999_999_999;

/// Unix seconds of at most ten digits.
pub fn seconds(text: &[u8]) -> Outcome<u64> {
    if text.len() < 10 { digits(text).ok_or_else(|| fault(text)) } else { ten_digits(text) }
}

/// Unix seconds of exactly ten digits. Where the time touches another field in the signed
/// string, any other length would let a client move digits between the two.
pub fn ten_digits(text: &[u8]) -> Outcome<u64> {
    let ten = <&[u8; 10]>::try_from(text).ok();
    ten.and_then(|ten| digits(ten)).ok_or_else(|| fault(text))
}

/// A number of up to 19 digits, and nothing else.
pub fn digits(text: &[u8]) -> Option<u64> {
    if text.is_empty() || text.len() > 19 {
        return None;
    }
    // Without a short circuit, so that the compiler tests them all at once.
    let all_digits = text.iter().fold(true, |all, byte| all & byte.is_ascii_digit());
    all_digits.then(|| text.iter().fold(0, |number, byte| number * 10 + u64::from(byte - b'0')))
}

pub const MILLISECONDS: Why = malformed!("the time has 13 digits: milliseconds, not seconds");

#[cold]
fn fault(text: &[u8]) -> Why {
    match (digits(text), text.len()) {
        (_, 0) => malformed!("the token has no time"),
        (Some(_), 13) => MILLISECONDS,
        _ => malformed!("the time is not Unix seconds in ten digits"),
    }
}
