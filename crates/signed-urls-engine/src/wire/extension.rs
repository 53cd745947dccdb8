//! Finds the file extension of a path, and parses the extensions that a policy lists.

use super::bytes::{rsplit_once, split_at};
use super::url::directory;

/// The maximum length in bytes of an extension in a policy.
pub const MAX_EXTENSION_LEN: usize = 32;

/// Returns the text after the last `.` in the last segment of `path`.
pub fn extension(path: &[u8]) -> Option<&[u8]> {
    rsplit_once(split_at(path, directory(path).len()).1, b'.').map(|(_, extension)| extension)
}

/// Validates an extension from a policy, and returns it in lower case without a leading dot.
pub fn parse_extension(input: &str) -> Result<Box<[u8]>, String> {
    let extension = input.trim().strip_prefix('.').unwrap_or(input.trim());
    let has_invalid_character = extension.contains(['.', '/', '*', '?', ',', ';', '|'])
        || extension.contains(char::is_whitespace);
    if extension != "*"
        && (has_invalid_character || !(1..=MAX_EXTENSION_LEN).contains(&extension.len()))
    {
        return Err("each entry is what follows a file's last dot, as in [mp4, gz]".into());
    }
    Ok(extension.to_ascii_lowercase().into_bytes().into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::text;

    #[test]
    fn only_the_last_dot_of_the_last_segment_counts() {
        let extension_of = |path: &'static str| extension(path.as_bytes()).map(text);
        assert_eq!(
            ["/a.tar.GZ", "/.ts", "/a."].map(extension_of),
            [Some("GZ"), Some("ts"), Some("")]
        );
        assert_eq!(["/a.ts/b", "/a.ts/", ""].map(extension_of), [None; 3]);
    }

    #[test]
    fn a_configured_extension_is_lowercased_and_loses_its_dot() {
        assert_eq!(text(&parse_extension(" .MP4 ").unwrap()), "mp4");
        assert_eq!(text(&parse_extension("*").unwrap()), "*");
        assert!(parse_extension(&"a".repeat(32)).is_ok());
    }

    #[test]
    fn an_extension_that_no_file_would_have_is_an_error() {
        for input in ["", ".", "tar.gz", "*.mp4", "mp4,ts", "mp4 ts", "mp4|ts", &"a".repeat(33)] {
            assert!(parse_extension(input).is_err(), "{input}");
        }
    }
}
