//! Times in tokens.

use super::status::{Outcome, Why, malformed};

/// The last time that ten digits hold.
pub const LATEST: u64 = 9_999_999_999;

/// How a link of the user's own making writes a time.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Decimal,
    Hex,
    Milliseconds,
    Iso8601,
}

impl Format {
    pub const NAMES: &[&str] = &["decimal", "hex", "milliseconds", "iso8601"];

    pub fn named(name: &str) -> Option<Self> {
        let all = [Self::Decimal, Self::Hex, Self::Milliseconds, Self::Iso8601];
        Self::NAMES.iter().zip(all).find_map(|(&known, format)| (known == name).then_some(format))
    }

    /// Unix seconds. A time that `touches` another signed field must have its full length.
    pub fn read(self, text: &[u8], touches: bool) -> Outcome<u64> {
        let fits = |full: usize| text.len() == full || text.len() < full && !touches;
        match self {
            Self::Decimal if touches => ten_digits(text),
            Self::Decimal => seconds(text),
            _ if text.is_empty() => Err(fault(text)),
            Self::Milliseconds => (digits(text).filter(|_| fits(13)).map(|time| time / 1000))
                .ok_or(malformed!("the time is not Unix milliseconds in 13 digits")),
            Self::Hex => {
                let add =
                    |time: u64, &byte| Some(time << 4 | u64::from(char::from(byte).to_digit(16)?));
                (text.iter().try_fold(0, add).filter(|_| fits(8)))
                    .ok_or(malformed!("the time is not Unix seconds in eight hex digits"))
            }
            Self::Iso8601 => {
                // The longest has nanoseconds and an offset.
                let text = str::from_utf8(text).ok().filter(|text| text.len() <= 35);
                let time = text.and_then(|text| text.parse::<jiff::Timestamp>().ok());
                (time
                    .and_then(|time| time.as_second().try_into().ok())
                    .filter(|&time| time <= LATEST))
                .ok_or(malformed!(
                    "the time is not ISO 8601 with a zone, as in 2030-01-01T00:00:00Z"
                ))
            }
        }
    }

    pub fn write(self, time: u64) -> String {
        match self {
            Self::Decimal => time.to_string(),
            Self::Hex => format!("{time:08x}"),
            Self::Milliseconds => format!("{time}000"),
            Self::Iso8601 => {
                let time = jiff::Timestamp::from_second(time.min(LATEST).cast_signed());
                time.unwrap_or_default().strftime("%Y-%m-%dT%H:%M:%S+00:00").to_string()
            }
        }
    }

    /// True for a character that could be taken for a part of a time.
    pub fn has_digit(self, character: char) -> bool {
        character.is_digit(if self == Self::Hex { 16 } else { 10 })
    }
}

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
