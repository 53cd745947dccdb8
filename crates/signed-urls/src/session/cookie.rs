//! The `Set-Cookie` that carries a grant.

use crate::token::attempt::Attempt;
use crate::wire::bytes::split_at;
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
    /// `covered` is the decoded path prefix that the grant is for.
    pub fn header(
        &self,
        attempt: &Attempt,
        value: &str,
        covered: &[u8],
        max_age: u64,
        origin: &Origin,
    ) -> String {
        let [name] = &self.name;
        let same_site = self.same_site.unwrap_or(if origin.is_https() { "None" } else { "Lax" });
        let mut header = format!("{name}={value}; Path={}", path(attempt, covered));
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
        header
    }
}

/// The directory of `covered` as this client spells it, since that is what it compares `Path`
/// with: encoded its way, and with any path token, which relative URLs inherit.
fn path(attempt: &Attempt, covered: &[u8]) -> String {
    let covered = directory(merge_slashes(attempt.request, covered));
    let mut path = split_at(attempt.url.path, attempt.url.sent_len(covered).max(1)).0.to_vec();
    if let Some(token) = attempt.path_token.filter(|token| token.at + 1 < path.len()) {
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
