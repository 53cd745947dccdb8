//! File extensions.

use super::bytes::{rsplit_once, split_at};
use super::url::directory;

/// The longest extension that a policy can name, in bytes.
pub const LONGEST_EXTENSION: usize = 32;

/// What follows the last `.` of the last segment.
pub fn extension(path: &[u8]) -> Option<&[u8]> {
    rsplit_once(split_at(path, directory(path).len()).1, b'.').map(|(_, extension)| extension)
}

/// An extension in lower case, without its dot.
pub fn read_extension(typed: &str) -> Result<Box<[u8]>, String> {
    let extension = typed.trim().strip_prefix('.').unwrap_or(typed.trim());
    let odd = extension.contains(['.', '/', '*', '?', ',', ';', '|'])
        || extension.contains(char::is_whitespace);
    if extension != "*" && (odd || !(1..=LONGEST_EXTENSION).contains(&extension.len())) {
        return Err("each entry is what follows a file's last dot, as in [mp4, gz]".into());
    }
    Ok(extension.to_ascii_lowercase().into_bytes().into())
}
