//! Undoes the kinds of damage that a link suffers between its signer and its user. Both `verify`
//! and `detect` try the repaired URLs.

use super::url_request::UrlRequest;
use super::wrappers;
use crate::wire::encoding::escaped_byte;
use crate::wire::request::Request;

/// The maximum number of repairs that are applied to one URL.
const MAX_REPAIRS: usize = 4;
const MAX_CANDIDATES: usize = 256;

/// A function that repairs a URL. It gets the URL as a browser would send it, so `\` is `%5C`.
type Repair = fn(&str) -> String;

const REPAIRS: &[(Repair, &str)] = &[
    (without_punctuation, PUNCTUATION),
    // Also try removing only the last punctuation mark, because those before it may belong to the
    // link.
    (|url| without_last_mark(url).unwrap_or(url).into(), PUNCTUATION),
    (|url| url.replace("&amp;", "&"), "the URL still has HTML's &amp; in place of &"),
    (without_json_escapes, "the URL still has JSON's escapes, such as \\u0026 in place of &"),
    (|url| url.replace("%25", "%"), ENCODED_TWICE),
    (decoded_once, ENCODED_TWICE),
    (without_tracking, "a tracking parameter, such as utm_source, was added after signing"),
    (|url| url.replace("%0D", "").replace("%0A", ""), "the URL was broken over lines"),
];

const PUNCTUATION: &str = "the URL ends with punctuation from the text around it";
const ENCODED_TWICE: &str = "the URL was percent-encoded once too often";
const BRACKETS: &str =
    "the link is inside brackets, quotes or other punctuation from the text around it";

/// A URL that the link may have had before it was damaged.
pub struct Candidate {
    /// A request with the repaired URL, and with no headers, cookies or client address.
    pub request: UrlRequest,
    causes: Vec<&'static str>,
}

/// Returns every URL that repairs can make from the request's, starting with those that need the
/// fewest repairs.
pub fn candidates(request: &dyn Request) -> Vec<Candidate> {
    let mut all = vec![Candidate::unrepaired(request)];
    let mut next = 0;
    while let Some(earlier) = all.get(next).filter(|earlier| earlier.causes.len() < MAX_REPAIRS) {
        for candidate in earlier.unwrapped().into_iter().chain(earlier.repaired()) {
            if all.len() < MAX_CANDIDATES && !all.iter().any(|known| known.has_url_of(&candidate)) {
                all.push(candidate);
            }
        }
        next += 1;
    }
    all.split_off(1)
}

/// Returns the link inside all of the request's brackets and wrappers, if it has any.
pub fn innermost(request: &dyn Request) -> Option<Candidate> {
    let inner = |outer: &Candidate| outer.unwrapped().into_iter().next();
    std::iter::successors(inner(&Candidate::unrepaired(request)), inner).take(MAX_REPAIRS).last()
}

impl Candidate {
    /// Describes the damage that was undone.
    pub fn cause(&self) -> String {
        let mut causes = self.causes.clone();
        causes.dedup();
        causes.join(", and ")
    }

    /// Returns true if no further repair applies.
    pub fn is_clean(&self) -> bool {
        self.unwrapped().is_empty() && self.repaired().is_empty()
    }

    fn unrepaired(request: &dyn Request) -> Self {
        Self { request: UrlRequest::raw(request.base_url(), request.target()), causes: Vec::new() }
    }

    fn url(&self) -> String {
        String::from_utf8_lossy(&[self.request.base_url(), self.request.target()].concat()).into()
    }

    fn has_url_of(&self, other: &Self) -> bool {
        let (own, other) = (&self.request, &other.request);
        (own.base_url(), own.target()) == (other.base_url(), other.target())
    }

    /// Returns the candidate after one more repair, unless `url` is unchanged or is not a URL.
    fn step(&self, url: &str, cause: &'static str) -> Option<Self> {
        let causes = [&self.causes[..], &[cause]].concat();
        let next = Self { request: super::request_from_argument(url.as_bytes())?, causes };
        (url != self.url() && !next.has_url_of(self)).then_some(next)
    }

    fn unwrapped(&self) -> Vec<Self> {
        let url = self.url();
        match wrappers::inside_brackets(&url) {
            Some(link) => Vec::from_iter(self.step(link, BRACKETS)),
            None => (wrappers::wrapped_links(&url).iter())
                .filter_map(|link| self.step(link, wrappers::describe(&url)))
                .collect(),
        }
    }

    fn repaired(&self) -> Vec<Self> {
        let url = self.url();
        if wrappers::inside_brackets(&url).is_some() {
            return Vec::new();
        }
        REPAIRS.iter().filter_map(|&(repair, cause)| self.step(&repair(&url), cause)).collect()
    }
}

fn without_punctuation(url: &str) -> String {
    std::iter::successors(Some(url), |url| without_last_mark(url)).last().unwrap_or(url).into()
}

fn without_last_mark(url: &str) -> Option<&str> {
    // These are the encoded forms of > " ` } ” ’ » and 。
    let longer =
        ["%3E", "&gt;", "%22", "%60", "%7D", "%E2%80%9D", "%E2%80%99", "%C2%BB", "%E3%80%82"];
    (longer.iter().find_map(|mark| url.strip_suffix(mark)))
        .or_else(|| url.strip_suffix(|mark| ".,;:!?)]}'`*".contains(mark)))
}

fn without_json_escapes(target: &str) -> String {
    let escapes =
        [("%5Cu0026", "&"), ("%5Cu003d", "="), ("%5Cu003D", "="), ("%5Cu002B", "+"), ("%5C/", "/")];
    escapes.iter().fold(target.into(), |target, (escape, plain)| target.replace(escape, plain))
}

/// Decodes a link that was percent-encoded as a whole, including its `?`, `&` and `=`. Any other
/// link is left alone. If such a link verified once decoded, that would mean that the signer signs
/// decoded values, and not that the link was damaged.
fn decoded_once(target: &str) -> String {
    let upper_case = target.to_ascii_uppercase();
    let has = |escape| upper_case.contains(escape);
    if !(has("%3F") && !target.contains('?') || has("%26") && has("%3D")) {
        return target.into();
    }
    let mut decoded = String::new();
    let mut rest = target.chars();
    loop {
        match escaped_byte(rest.as_str().as_bytes()).filter(u8::is_ascii_graphic) {
            Some(byte) => decoded.extend(rest.nth(2).map(|_| char::from(byte))),
            None if rest.as_str().is_empty() => return decoded,
            None => decoded.extend(rest.next()),
        }
    }
}

fn without_tracking(target: &str) -> String {
    let starts =
        ["utm_", "fbclid=", "gclid=", "msclkid=", "mc_cid=", "mc_eid=", "_ga=", "_gl=", "_hs"];
    let is_kept = |pair: &&str| !starts.iter().any(|start| pair.starts_with(start));
    // Some mailers add their tracking parameters after a second `?`.
    let target =
        target.replace("?utm_", if target.matches('?').count() > 1 { "&utm_" } else { "?utm_" });
    let Some((path, query)) = target.split_once('?') else { return target };
    let kept: Vec<_> = query.split('&').filter(is_kept).collect();
    if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")) }
}
