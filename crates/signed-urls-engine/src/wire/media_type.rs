//! Parses and compares media types (RFC 9110, section 8.3.1).

use super::bytes::split_once;

/// A type and a subtype, without parameters. Either may be `*`.
#[derive(Clone, Copy)]
pub struct MediaType<'a> {
    main_type: &'a [u8],
    subtype: &'a [u8],
}

impl<'a> MediaType<'a> {
    /// Parses the value of a `Content-Type` header. Returns `None` for a list of several types,
    /// because a browser uses the last one: to it, `image/png; a=b, text/html` is HTML.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let (essence, parameters) = split_once(text, b';').unwrap_or((text, b""));
        let (main_type, subtype) = split_once(essence.trim_ascii(), b'/')?;
        let is_valid =
            is_token(main_type) && is_token(subtype) && (main_type != b"*" || subtype == b"*");
        (is_valid && !has_unquoted_comma(parameters)).then_some(Self { main_type, subtype })
    }

    /// Returns true if `other` is this type, or is within it if this is a range such as `image/*`.
    pub fn includes(self, other: MediaType) -> bool {
        let matches = |own: &[u8], other: &[u8]| own == b"*" || own.eq_ignore_ascii_case(other);
        matches(self.main_type, other.main_type) && matches(self.subtype, other.subtype)
    }
}

fn is_token(text: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    !text.is_empty() && text.iter().all(is_allowed)
}

fn has_unquoted_comma(parameters: &[u8]) -> bool {
    let (mut bytes, mut is_quoted) = (parameters.iter(), false);
    while let Some(byte) = bytes.next() {
        match byte {
            b',' if !is_quoted => return true,
            b'"' => is_quoted = !is_quoted,
            b'\\' if is_quoted => _ = bytes.next(),
            _ => {}
        }
    }
    false
}
