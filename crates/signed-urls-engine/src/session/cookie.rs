//! The `Set-Cookie` that carries a grant.

use crate::token::view::View;
use crate::wire::bytes::{concat, split_at};
use crate::wire::origin::Origin;
use crate::wire::query::Name;
use crate::wire::url::{directory, merge_slashes};

pub struct Cookie {
    pub name: [Name; 1],
    pub domain: Option<Box<str>>,
    pub same_site: Option<&'static str>,
    pub partitioned: bool,
}

impl Cookie {
    /// The header for a grant that covers the URL `prefix` until `expires`.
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
        // Browsers drop a cookie that has either of these without `Secure`.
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

/// The directory of `covered` as this client spells it, since that is what it compares `Path`
/// with: encoded its way, and with any path token, which relative URLs inherit.
fn path_attribute(view: &View, covered: &[u8]) -> String {
    let covered = directory(merge_slashes(view.request, covered));
    let mut path = split_at(view.url.path, view.url.sent_len(covered).max(1)).0.to_vec();
    if let Some(token) = view.path_token.filter(|token| token.at + 1 < path.len()) {
        path.splice(token.at..token.at, [b"/", token.text].concat());
    }
    // A byte that could end the attribute or the header widens `Path` instead; the grant's own
    // scope is unchanged.
    let safe = match path.iter().position(|&b| b == b';' || !b.is_ascii_graphic()) {
        Some(at) => directory(split_at(&path, at).0),
        None => &path,
    };
    String::from_utf8_lossy(safe).into_owned()
}
