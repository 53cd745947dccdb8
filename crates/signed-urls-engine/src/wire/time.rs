//! Parses and formats the timestamps in tokens.

use jiff::civil::{DateTime, datetime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use super::reason::{CheckResult, Reason};

/// The largest Unix time that fits in ten decimal digits.
pub const MAX_TIME: u64 = 9_999_999_999;

/// The latest expiry in formats that allow more than ten digits. It is after the year 9999, and
/// smaller than any current time in milliseconds, so that such a time is recognized as a mistake.
pub const MAX_EXPIRY: u64 = 999_999_999_999;

/// The length of the longest time in ISO 8601, which has nanoseconds and an offset.
const MAX_ISO8601_LEN: usize = 35;
const UNIX_EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);

/// The format of the timestamp in a `custom` link, as set by the `timeFormat` option.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Decimal,
    Hex,
    Milliseconds,
    Iso8601,
}

impl Format {
    pub const NAMES: &[&str] = &["decimal", "hex", "milliseconds", "iso8601"];

    /// Returns the format with this name, which is one of [`Format::NAMES`].
    pub fn from_name(name: &str) -> Option<Self> {
        let all = [Self::Decimal, Self::Hex, Self::Milliseconds, Self::Iso8601];
        Self::NAMES.iter().zip(all).find_map(|(&known, format)| (known == name).then_some(format))
    }

    /// Parses `text` into Unix seconds. `is_adjacent` means that no separator is between the time
    /// and another field in the signed message. A numeric time must then have its full length, so
    /// that a client cannot move digits between the two fields.
    pub fn read(self, text: &[u8], is_adjacent: bool) -> CheckResult<u64> {
        let has_valid_len = |full: usize| text.len() == full || text.len() < full && !is_adjacent;
        match self {
            Self::Decimal if is_adjacent => parse_ten_digits(text),
            Self::Decimal => parse_seconds(text),
            _ if text.is_empty() => Err(invalid_time_reason(text)),
            Self::Milliseconds => {
                (parse_decimal(text).filter(|_| has_valid_len(13)).map(|time| time / 1000))
                    .ok_or(Reason::TimeNotMilliseconds)
            }
            Self::Hex => {
                let add =
                    |time: u64, &byte| Some(time << 4 | u64::from(char::from(byte).to_digit(16)?));
                (text.iter().try_fold(0, add).filter(|_| has_valid_len(8)))
                    .ok_or(Reason::TimeNotHex)
            }
            Self::Iso8601 => {
                let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_ISO8601_LEN);
                let time = text.and_then(|text| text.parse::<jiff::Timestamp>().ok());
                (time
                    .and_then(|time| time.as_second().try_into().ok())
                    .filter(|&time| time <= MAX_TIME))
                .ok_or(Reason::TimeNotIso8601)
            }
        }
    }

    /// Formats `time`, which is in Unix seconds.
    #[cfg(any(test, feature = "tools"))]
    pub fn write(self, time: u64) -> String {
        match self {
            Self::Decimal => time.to_string(),
            Self::Hex => format!("{time:08x}"),
            Self::Milliseconds => format!("{time}000"),
            Self::Iso8601 => {
                let time = jiff::Timestamp::from_second(time.min(MAX_TIME).cast_signed());
                time.unwrap_or_default().strftime("%Y-%m-%dT%H:%M:%S+00:00").to_string()
            }
        }
    }

    /// Returns true if `character` is a digit in this format, and so could be mistaken for part of
    /// a time.
    pub fn is_digit(self, character: char) -> bool {
        character.is_digit(if self == Self::Hex { 16 } else { 10 })
    }
}

/// Parses Unix seconds of at most ten digits.
pub fn parse_seconds(text: &[u8]) -> CheckResult<u64> {
    if text.len() < 10 {
        parse_decimal(text).ok_or_else(|| invalid_time_reason(text))
    } else {
        parse_ten_digits(text)
    }
}

/// Parses Unix seconds of exactly ten digits. If the time is adjacent to another field in the
/// signed message, accepting other lengths would let a client move digits between the two.
pub fn parse_ten_digits(text: &[u8]) -> CheckResult<u64> {
    let ten = <&[u8; 10]>::try_from(text).ok();
    ten.and_then(|ten| parse_decimal(ten)).ok_or_else(|| invalid_time_reason(text))
}

/// Parses an ISO 8601 date, or a date and a time, into Unix seconds. It is in UTC unless it has an
/// offset. A fraction of a second is dropped, and a time before 1970 becomes 0.
pub fn parse_iso8601_as_utc(text: &[u8]) -> Option<u64> {
    if text.len() > MAX_ISO8601_LEN {
        return None;
    }
    let pieces = Pieces::parse(text).ok().filter(|it| it.time_zone_annotation().is_none())?;
    // A `Timestamp` cannot hold the last day of the year 9999, which signers write for "never".
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = pieces.to_numeric_offset().map_or(0, Offset::seconds);
    let seconds = local.duration_since(UNIX_EPOCH).as_secs() - i64::from(offset);
    Some(seconds.try_into().unwrap_or(0))
}

/// Parses a decimal number of 1 to 19 digits, with no sign or white space.
pub fn parse_decimal(text: &[u8]) -> Option<u64> {
    if text.is_empty() || text.len() > 19 {
        return None;
    }
    // The fold does not short-circuit, so that the compiler can vectorize it.
    let all_digits = text.iter().fold(true, |all, byte| all & byte.is_ascii_digit());
    all_digits.then(|| text.iter().fold(0, |number, byte| number * 10 + u64::from(byte - b'0')))
}

#[cold]
fn invalid_time_reason(text: &[u8]) -> Reason {
    match (parse_decimal(text), text.len()) {
        (_, 0) => Reason::NoTime,
        (Some(_), 13) => Reason::TimeInMilliseconds,
        _ => Reason::TimeNotSeconds,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(format: Format, text: &str, is_adjacent: bool) -> Option<u64> {
        format.read(text.as_bytes(), is_adjacent).ok()
    }

    #[test]
    fn a_number_is_up_to_19_digits_and_nothing_else() {
        assert_eq!(parse_decimal(b"007"), Some(7));
        assert_eq!(parse_decimal(b"9999999999999999999"), Some(9_999_999_999_999_999_999));
        for text in ["", "+1", "-1", " 1", "1 ", "1.0", "1e3", "/", ":", "18446744073709551616"] {
            assert_eq!(parse_decimal(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn missing_millisecond_and_malformed_times_have_different_reasons() {
        let reason = |text: &str| parse_seconds(text.as_bytes()).unwrap_err().text();
        assert_eq!(reason(""), "the token has no time");
        assert_eq!(reason("1893456000000"), "the time has 13 digits: milliseconds, not seconds");
        assert_eq!(reason("01893456000"), "the time is not Unix seconds in ten digits");
    }

    #[test]
    fn a_time_adjacent_to_another_field_must_have_its_full_length() {
        for (format, short, full, long) in [
            (Format::Decimal, "16", "0000000016", "00000000016"),
            (Format::Hex, "10", "00000010", "000000010"),
            (Format::Milliseconds, "16999", "0000000016999", "00000000016999"),
        ] {
            let all =
                |is_adjacent| ["", short, full, long].map(|text| read(format, text, is_adjacent));
            assert_eq!(all(false), [None, Some(16), Some(16), None], "{full}");
            assert_eq!(all(true), [None, None, Some(16), None], "{full}");
        }
    }

    #[test]
    fn hex_accepts_either_case_but_no_prefix() {
        let times = ["FfFfFfFf", "0x10", "+10", "10000000000000001"]
            .map(|text| read(Format::Hex, text, false));
        assert_eq!(times, [Some(4_294_967_295), None, None, None]);
        assert!(Format::Hex.is_digit('F') && !Format::Decimal.is_digit('F'));
    }

    #[test]
    fn iso_8601_needs_an_offset_and_a_time_that_fits_in_ten_digits() {
        for (text, time) in [
            ("2030-01-01T00:00:00Z", Some(1_893_456_000)),
            ("2030-01-01T05:30:00.999999999+05:30", Some(1_893_456_000)),
            ("2286-11-20T17:46:39Z", Some(9_999_999_999)),
            ("2286-11-20T17:46:40Z", None),
            ("1969-12-31T23:59:59Z", None),
            ("2030-01-01T00:00:00", None),
            ("2030-02-30T00:00:00Z", None),
        ] {
            assert_eq!(read(Format::Iso8601, text, false), time, "{text}");
        }
    }

    #[test]
    fn a_date_or_a_time_without_an_offset_is_in_utc() {
        for (text, time) in [
            ("2030-01-01", Some(1_893_456_000)),
            ("2030-01-01T00:01", Some(1_893_456_060)),
            ("2030-01-01T00:01Z", Some(1_893_456_060)),
            ("2030-01-01T00:00:01.9999999Z", Some(1_893_456_001)),
            ("2029-12-31T18:30:00-05:30", Some(1_893_456_000)),
            ("9999-12-31T23:59:59Z", Some(253_402_300_799)),
            ("0001-01-01T00:00:00Z", Some(0)),
            ("2030-02-30", None),
            ("2030-01-01T00:00[Asia/Tokyo]", None),
            ("1893456000", None),
            ("", None),
        ] {
            assert_eq!(parse_iso8601_as_utc(text.as_bytes()), time, "{text}");
        }
    }

    #[test]
    fn each_name_writes_its_own_format() {
        let write = |name| Format::from_name(name).unwrap().write(1_893_456_000);
        assert_eq!(
            ["decimal", "hex", "milliseconds", "iso8601"].map(write),
            ["1893456000", "70dbd880", "1893456000000", "2030-01-01T00:00:00+00:00"]
        );
    }
}
