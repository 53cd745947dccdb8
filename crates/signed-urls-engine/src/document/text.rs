//! Reads files as editors save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use super::diagnostic::Fault;

/// The most bytes in a policy, before and after expanding its aliases.
pub const MAX_FILE_SIZE: usize = 32 << 20;
pub const TOO_LARGE: &str = "the file is larger than 32 MiB";

/// Reads at most one byte more than [`MAX_FILE_SIZE`].
pub fn read(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = File::open(path)?;
    let most = MAX_FILE_SIZE as u64 + 1;
    // Sized up front, so that growing leaves no unwiped copy behind.
    let size = usize::try_from(file.metadata()?.len().min(most)).unwrap_or_default();
    let mut bytes = Zeroizing::new(Vec::with_capacity(size + 1));
    file.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// An I/O error without its `(os error N)`.
pub fn cause(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_lowercase()
}

pub fn has_byte_order_mark(bytes: &[u8]) -> bool {
    matches!(bytes, [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..])
}

/// Decodes UTF-8 or UTF-16. The result has no byte-order mark, and `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, Fault> {
    if bytes.len() > MAX_FILE_SIZE {
        return Err(Fault::new(0, TOO_LARGE));
    }
    let wide = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Fault::new(0, "the file is UTF-32 or binary: save it as UTF-8"));
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => Some(utf16(bytes, u16::from_le_bytes)?),
        [0xFE, 0xFF, ..] | [0, _, ..] => Some(utf16(bytes, u16::from_be_bytes)?),
        _ => None,
    };
    let line_at =
        |text: &[u8], at: usize| 1 + text.iter().take(at).filter(|&&b| b == b'\n').count();
    let text = match &wide {
        Some(text) => text.as_str(),
        None => std::str::from_utf8(bytes).map_err(|error| {
            Fault::new(
                line_at(bytes, error.valid_up_to()),
                "this line is not UTF-8: save the file as UTF-8",
            )
        })?,
    };
    // The YAML parser would take a NUL for the end, and so drop the rules after it.
    if let Some(at) = memchr::memchr(0, text.as_bytes()) {
        return Err(Fault::new(line_at(text.as_bytes(), at), "this line holds a NUL byte"));
    }

    let mut plain = Zeroizing::new(String::with_capacity(text.len()));
    for (index, run) in text.trim_start_matches('\u{FEFF}').split('\r').enumerate() {
        if index > 0 && !run.starts_with('\n') {
            plain.push('\n');
        }
        plain.push_str(run);
    }
    Ok(plain)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Zeroizing<String>, Fault> {
    let broken = || Fault::new(0, "the file is broken UTF-16: save it as UTF-8");
    let (pairs, []) = bytes.as_chunks() else { return Err(broken()) };
    let mut text = Zeroizing::new(String::with_capacity(pairs.len() * 3));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken())?);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(bytes: &[u8]) -> Result<String, String> {
        let text = decode(bytes).map_err(|fault| format!("{}: {}", fault.line, fault.message))?;
        Ok(text.to_string())
    }

    #[test]
    fn every_line_end_becomes_one_newline() {
        assert_eq!(decoded(b"\xEF\xBB\xBFa\r\nb\rc\r\r\nd\n\r").unwrap(), "a\nb\nc\n\nd\n\n");
    }

    #[test]
    fn utf_16_is_read_in_either_order_with_or_without_a_mark() {
        for text in ["a: é🎬", "\u{FEFF}a: é🎬"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert_eq!(decoded(&bytes).unwrap(), "a: é🎬");
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_line() {
        for (bytes, fault) in [
            (&b"a: 1\nb: \xE9\n"[..], "2: this line is not UTF-8: save the file as UTF-8"),
            (b"a: 1\n\n\0b: 2", "3: this line holds a NUL byte"),
            (b"\xFF\xFE\0\0a\0\0\0", "0: the file is UTF-32 or binary: save it as UTF-8"),
            (b"\xFF\xFEa\0b", "0: the file is broken UTF-16: save it as UTF-8"),
            (b"\xFF\xFE\x3C\xD8", "0: the file is broken UTF-16: save it as UTF-8"),
            (&vec![b' '; (32 << 20) + 1], "0: the file is larger than 32 MiB"),
        ] {
            assert_eq!(decoded(bytes).unwrap_err(), fault);
        }
    }
}
