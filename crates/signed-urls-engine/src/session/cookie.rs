//! Builds the `Set-Cookie` header that carries a grant.

use crate::token::view::View;
use crate::wire::bytes::{concat, split_at};
use crate::wire::origin::Origin;
use crate::wire::query::Name;
use crate::wire::url::{directory, merge_slashes};

/// The name and attributes of a session's cookie, as the policy configures them.
pub struct Cookie {
    pub name: [Name; 1],
    pub domain: Option<Box<str>>,
    pub same_site: Option<&'static str>,
    pub partitioned: bool,
}

impl Cookie {
    /// Returns the `Set-Cookie` value for the signed grant `value`, which covers the URL `prefix`
    /// until `expires`.
    pub fn header<'a>(
        &self,
        view: &View<'a>,
        value: &str,
        origin: &Origin,
        prefix: &'a [u8],
        expires: u64,
    ) -> &'a [u8] {
        let covered = view.decode(origin.path_of(prefix).unwrap_or_default());
        let max_age = expires.saturating_sub(view.now);
        let [name] = &self.name;
        let same_site = self.same_site.unwrap_or(if origin.is_https() { "None" } else { "Lax" });
        let mut header = format!("{name}={value}; Path={}", path_attribute(view, covered));
        if let Some(domain) = &self.domain {
            header += &format!("; Domain={domain}");
        }
        header += &format!("; Max-Age={max_age}; HttpOnly");
        // Browsers reject a cookie that has `SameSite=None` or `Partitioned` without `Secure`.
        if origin.is_https() || same_site == "None" || self.partitioned {
            header += "; Secure";
        }
        header += &format!("; SameSite={same_site}");
        if self.partitioned {
            header += "; Partitioned";
        }
        concat(view.request, &[header.as_bytes()])
    }
}

/// Returns the cookie's `Path`, which is the directory of `covered`. A client compares `Path` with
/// its own URLs, so the value keeps the client's percent-encoding, and any path token, which
/// relative URLs inherit.
fn path_attribute(view: &View, covered: &[u8]) -> String {
    let covered = directory(merge_slashes(view.request, covered));
    let mut path = split_at(view.url.path, view.url.sent_len(covered).max(1)).0.to_vec();
    if let Some(token) = view.path_token {
        let slash: &[u8] = if token.text.starts_with(b";") { b"" } else { b"/" };
        if token.at + slash.len() < path.len() {
            path.splice(token.at..token.at, [slash, token.text].concat());
        }
    }
    // If a byte could end the attribute or the header, `Path` is cut back to the directory before
    // that byte. The grant's own scope does not change.
    let safe = match path.iter().position(|&b| b == b';' || !b.is_ascii_graphic()) {
        Some(at) => directory(split_at(&path, at).0),
        None => &path,
    };
    String::from_utf8_lossy(safe).into_owned()
}
