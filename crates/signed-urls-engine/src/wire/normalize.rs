//! Normalizes and percent-encodes a URL that a user supplied, to match what clients send.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::bytes::{find, split_at};
use super::encoding::escaped_byte;

/// Returns the origin `input` as clients send it: in lower case, without leading zeros in the port,
/// and without a default port.
#[cfg(any(test, feature = "tools"))]
pub fn normalize_origin(input: &[u8]) -> Vec<u8> {
    use super::origin::Origin;
    use super::time::parse_decimal;

    let input = input.to_ascii_lowercase();
    let Some(origin) = Origin::parse(&input) else { return input };
    let port = origin.authority.get(origin.host().len() + 1..).unwrap_or_default();
    let authority = match parse_decimal(port) {
        Some(port) => [origin.host(), format!(":{port}").as_bytes()].concat(),
        None if port.is_empty() => origin.host().to_vec(),
        None => return input,
    };
    [origin.scheme, b"://", origin.without_default_port(&authority)].concat()
}

/// Encodes a path and query in a form that every client sends unchanged. Some clients encode `'`,
/// `|` or `[`, convert escapes to upper case, or decode the escapes of unreserved characters, which
/// would invalidate a signature.
#[cfg(any(test, feature = "tools"))]
pub fn normalize_target(input: &[u8]) -> String {
    use super::encoding::is_unreserved;
    use percent_encoding::percent_encode_byte;

    let mut normalized = String::with_capacity(input.len());
    let mut rest = input;
    while let [first, ..] = *rest {
        let escaped = escaped_byte(rest);
        let byte = escaped.unwrap_or(first);
        // A delimiter and its escape have different meanings, so neither is converted to the other.
        if is_unreserved(byte) || escaped.is_none() && b"/?:@!$&()*+,;=".contains(&byte) {
            normalized.push(byte.into());
        } else {
            normalized.push_str(percent_encode_byte(byte));
        }
        rest = split_at(rest, if escaped.is_some() { 3 } else { 1 }).1;
    }
    normalized
}

/// Percent-encodes the characters that a browser would encode, and leaves existing escapes
/// unchanged.
pub fn escape_like_browser(input: &[u8]) -> String {
    const UNSAFE: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'\\').add(b'^');
    const UNSAFE_IN_PATH: &AsciiSet = &UNSAFE.add(b'`').add(b'{').add(b'}');
    let query = find(input, b'?').unwrap_or(input.len());
    let mut escaped = String::with_capacity(input.len());
    for (at, byte) in input.chunks(1).enumerate() {
        if byte == b"%" && escaped_byte(split_at(input, at).1).is_none() {
            escaped.push_str("%25");
        } else {
            escaped.extend(percent_encode(byte, if at < query { UNSAFE_IN_PATH } else { UNSAFE }));
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_normalized_origin_is_lower_case_without_a_default_port() {
        for (input, sent) in [
            ("HTTPS://A.B:0443", "https://a.b"),
            ("http://a:443", "http://a:443"),
            ("http://a:08080", "http://a:8080"),
            ("http://a:", "http://a"),
            ("http://[::80]", "http://[::80]"),
            ("http://a:x", "http://a:x"),
        ] {
            assert_eq!(String::from_utf8(normalize_origin(input.as_bytes())).unwrap(), sent);
        }
    }

    #[test]
    fn delimiters_are_neither_encoded_nor_decoded() {
        assert_eq!(normalize_target(b"/%2f?%3f&%26=%3d+%2b"), "/%2F?%3F&%26=%3D+%2B");
    }

    #[test]
    fn characters_that_clients_encode_differently_are_normalized() {
        assert_eq!(
            normalize_target("%7e%41'|[é %2541%".as_bytes()),
            "~A%27%7C%5B%C3%A9%20%2541%25"
        );
    }

    #[test]
    fn a_browser_keeps_escapes_and_encodes_braces_only_in_the_path() {
        assert_eq!(
            escape_like_browser("/{é} %2f%?{`}\"\n".as_bytes()),
            "/%7B%C3%A9%7D%20%2f%25?{`}%22%0A"
        );
    }
}
