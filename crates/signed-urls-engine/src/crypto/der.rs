//! Finds the elements of keys and certificates in DER. It reads only files that the policy names.

pub const INTEGER: u8 = 0x02;
pub const SEQUENCE: u8 = 0x30;
/// The tag of a certificate's version, which one of version 1 lacks.
const VERSION: u8 = 0xA0;

/// Returns the tag and the content of the DER element that `bytes` start with, and what follows it.
pub fn split_element(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (tag, len, rest) = match *bytes {
        [tag, len @ ..=0x7F, ref rest @ ..] | [tag, 0x81, len, ref rest @ ..] => {
            (tag, usize::from(len), rest)
        }
        [tag, 0x82, high, low, ref rest @ ..] => {
            (tag, u16::from_be_bytes([high, low]).into(), rest)
        }
        _ => return None,
    };
    let (content, after) = rest.split_at_checked(len)?;
    Some((tag, content, after))
}

/// Returns the `subjectPublicKeyInfo` of an X.509 certificate (RFC 5280, section 4.1).
pub fn public_key_of_certificate(certificate: &[u8]) -> Option<&[u8]> {
    let (SEQUENCE, certificate, []) = split_element(certificate)? else { return None };
    let (SEQUENCE, mut fields, _) = split_element(certificate)? else { return None };
    if let (VERSION, _, rest) = split_element(fields)? {
        fields = rest;
    }
    // These are the serial number, the signature's algorithm, the issuer, the period and the subject.
    for expected in [INTEGER, SEQUENCE, SEQUENCE, SEQUENCE, SEQUENCE] {
        fields = split_element(fields).filter(|&(tag, ..)| tag == expected)?.2;
    }
    let (SEQUENCE, _, rest) = split_element(fields)? else { return None };
    fields.get(..fields.len() - rest.len())
}
