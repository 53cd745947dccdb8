//! The public `scheme://host[:port]`.

use super::bytes::{find, rsplit_once, split_at};
use crate::request::Request;

/// The bytes of a host and its port.
#[expect(clippy::indexing_slicing, reason = "it runs at compile time")]
static IN_HOST: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0_u8);
    while byte < 128 {
        table[byte as usize] =
            byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b':' | b'[' | b']');
        byte += 1;
    }
    table
};

#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// The whole, with no final `/`.
    pub text: &'a [u8],
    pub scheme: &'a [u8],
    /// The host, and its port if it has one.
    pub authority: &'a [u8],
}

impl<'a> Origin<'a> {
    /// The text may come from a client's header. If a `/` could pass, a client could move the
    /// start of a signed path into it; and what passes goes into cookies.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let text = text.strip_suffix(b"/").unwrap_or(text);
        let (scheme, rest) =
            split_at(text, text.iter().take_while(|b| b.is_ascii_alphabetic()).count());
        let authority = rest.strip_prefix(b"://")?;
        let in_host = |&b: &u8| IN_HOST.get(usize::from(b)) == Some(&true);
        let well_formed =
            !scheme.is_empty() && !authority.is_empty() && authority.iter().all(in_host);
        well_formed.then_some(Self { text, scheme, authority })
    }

    pub fn is_https(&self) -> bool {
        self.scheme.eq_ignore_ascii_case(b"https")
    }

    /// The host alone.
    pub fn host(&self) -> &'a [u8] {
        match rsplit_once(self.authority, b':') {
            Some((host, port)) if !port.contains(&b']') => host,
            _ => self.authority,
        }
    }

    /// The host as nginx's `$host` has it: in lower case, without a port or a final dot.
    pub fn lower_case_host(&self, request: &'a dyn Request) -> &'a [u8] {
        let host = self.host().strip_suffix(b".").unwrap_or(self.host());
        let copy = request.scratch(host.len());
        copy.copy_from_slice(host);
        copy.make_ascii_lowercase();
        copy
    }

    /// `authority` without the port that this scheme implies.
    pub fn shortest<'b>(&self, authority: &'b [u8]) -> &'b [u8] {
        let port: &[u8] = if self.is_https() { b":443" } else { b":80" };
        authority.strip_suffix(port).unwrap_or(authority)
    }

    /// True when `authority` names this host and port.
    pub fn is_at(&self, authority: &[u8]) -> bool {
        authority == self.authority
            || self.shortest(authority).eq_ignore_ascii_case(self.shortest(self.authority))
    }

    /// The path of `url`, if `url` is at this origin.
    pub fn path_of<'b>(&self, url: &'b [u8]) -> Option<&'b [u8]> {
        if let Some(path @ [b'/', ..]) = url.strip_prefix(self.text) {
            return Some(path);
        }
        let (scheme, rest) = url.split_at_checked(self.scheme.len())?;
        let rest = rest.strip_prefix(b"://")?;
        let (authority, path) = split_at(rest, find(rest, b'/').unwrap_or(rest.len()));
        (scheme.eq_ignore_ascii_case(self.scheme) && self.is_at(authority)).then_some(path)
    }
}
