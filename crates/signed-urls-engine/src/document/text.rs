//! Reads text files in the encodings and with the line endings that editors use.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use zeroize::Zeroizing;

use super::diagnostic::FatalError;
use super::stamp::Revision;

/// The maximum size of a policy in bytes, both before and after its aliases are expanded.
pub const MAX_FILE_SIZE: usize = 32 << 20;
pub const TOO_LARGE: &str = "the file is larger than 32 MiB";

/// Reads a file, but at most one byte more than [`MAX_FILE_SIZE`], so that the caller can detect an
/// oversized file.
pub fn read(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    read_up_to(&File::open(path)?, MAX_FILE_SIZE)
}

/// Reads a regular file with `open`, but at most one byte more than `max_size`. Returns the
/// revision that the file had after the read, and its bytes or the reason why it has none.
pub fn read_regular(
    path: &Path,
    max_size: usize,
    open: impl FnOnce(&Path) -> io::Result<File>,
) -> (Revision, Result<Zeroizing<Vec<u8>>, String>) {
    let read = || {
        // Opening a named pipe would block until something writes to it.
        let metadata = path.metadata()?;
        if !metadata.is_file() {
            return Ok((
                Revision::from_metadata(&metadata),
                Err("it is not a regular file".into()),
            ));
        }
        let file = open(path)?;
        let bytes = read_up_to(&file, max_size)?;
        Ok((Revision::from_metadata(&file.metadata()?), Ok(bytes)))
    };
    read().unwrap_or_else(|error: io::Error| {
        // Any other error may pass without a change to the file.
        let is_lasting = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied);
        let revision = if is_lasting { Revision::of(path) } else { Revision::UNKNOWN };
        (revision, Err(io_error_message(&error)))
    })
}

fn read_up_to(file: &File, max_size: usize) -> io::Result<Zeroizing<Vec<u8>>> {
    let limit = max_size as u64 + 1;
    // Allocate the full size now, because a reallocation would leave a copy of the secrets that is
    // never zeroed.
    let size = usize::try_from(file.metadata()?.len().min(limit)).unwrap_or_default();
    let mut bytes = Zeroizing::new(Vec::with_capacity(size + 1));
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Returns the message of an I/O error in lower case, without its `(os error N)` suffix.
pub fn io_error_message(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_lowercase()
}

pub fn has_byte_order_mark(bytes: &[u8]) -> bool {
    matches!(bytes, [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..])
}

/// Decodes UTF-8 or UTF-16, removes any byte-order mark, and converts every line ending to `\n`.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, FatalError> {
    if bytes.len() > MAX_FILE_SIZE {
        return Err(FatalError::new(0, TOO_LARGE));
    }
    let from_utf16 = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(FatalError::new(0, "the file is UTF-32 or binary: save it as UTF-8"));
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => Some(decode_utf16(bytes, u16::from_le_bytes)?),
        [0xFE, 0xFF, ..] | [0, _, ..] => Some(decode_utf16(bytes, u16::from_be_bytes)?),
        _ => None,
    };
    let line_at =
        |text: &[u8], at: usize| 1 + text.iter().take(at).filter(|&&b| b == b'\n').count();
    let text = match &from_utf16 {
        Some(text) => text.as_str(),
        None => std::str::from_utf8(bytes).map_err(|error| {
            FatalError::new(
                line_at(bytes, error.valid_up_to()),
                "this line is not UTF-8: save the file as UTF-8",
            )
        })?,
    };
    // The YAML parser treats a NUL as the end of the input, and would silently drop later rules.
    if let Some(at) = memchr::memchr(0, text.as_bytes()) {
        return Err(FatalError::new(line_at(text.as_bytes(), at), "this line holds a NUL byte"));
    }

    let mut normalized = Zeroizing::new(String::with_capacity(text.len()));
    for (index, piece) in text.trim_start_matches('\u{FEFF}').split('\r').enumerate() {
        if index > 0 && !piece.starts_with('\n') {
            normalized.push('\n');
        }
        normalized.push_str(piece);
    }
    Ok(normalized)
}

fn decode_utf16(
    bytes: &[u8],
    to_code_unit: fn([u8; 2]) -> u16,
) -> Result<Zeroizing<String>, FatalError> {
    let invalid = || FatalError::new(0, "the file is broken UTF-16: save it as UTF-8");
    let (pairs, []) = bytes.as_chunks() else { return Err(invalid()) };
    let mut text = Zeroizing::new(String::with_capacity(pairs.len() * 3));
    for character in char::decode_utf16(pairs.iter().copied().map(to_code_unit)) {
        text.push(character.map_err(|_| invalid())?);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(bytes: &[u8]) -> Result<String, String> {
        let text = decode(bytes).map_err(|error| format!("{}: {}", error.line, error.message))?;
        Ok(text.to_string())
    }

    #[test]
    fn every_line_end_becomes_one_newline() {
        assert_eq!(decoded(b"\xEF\xBB\xBFa\r\nb\rc\r\r\nd\n\r").unwrap(), "a\nb\nc\n\nd\n\n");
    }

    #[test]
    fn utf_16_is_read_in_either_byte_order_with_or_without_a_bom() {
        for text in ["a: é🎬", "\u{FEFF}a: é🎬"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert_eq!(decoded(&bytes).unwrap(), "a: é🎬");
            }
        }
    }

    #[test]
    fn invalid_text_is_refused_with_its_line_number() {
        for (bytes, error) in [
            (&b"a: 1\nb: \xE9\n"[..], "2: this line is not UTF-8: save the file as UTF-8"),
            (b"a: 1\n\n\0b: 2", "3: this line holds a NUL byte"),
            (b"\xFF\xFE\0\0a\0\0\0", "0: the file is UTF-32 or binary: save it as UTF-8"),
            (b"\xFF\xFEa\0b", "0: the file is broken UTF-16: save it as UTF-8"),
            (b"\xFF\xFE\x3C\xD8", "0: the file is broken UTF-16: save it as UTF-8"),
            (&vec![b' '; (32 << 20) + 1], "0: the file is larger than 32 MiB"),
        ] {
            assert_eq!(decoded(bytes).unwrap_err(), error);
        }
    }
}
