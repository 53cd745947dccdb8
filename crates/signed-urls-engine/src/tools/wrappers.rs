//! Extracts a link from what surrounds it: brackets, quotes, or the URL of a mail filter or a
//! redirect.

use crate::wire::arena::HeapArena;
use crate::wire::base64;
use crate::wire::encoding::percent_decode;
use crate::wire::origin::Origin;
use crate::wire::query::{name_and_value, pairs};
use crate::wire::url::split_origin;

/// The maximum number of links that are extracted from one URL.
const MAX_LINKS: usize = 4;

const BRACKETS: &[(&str, &str)] = &[
    ("<", ">"),
    ("&lt;", "&gt;"),
    ("(", ")"),
    ("[", "]"),
    ("{", "}"),
    ("\"", "\""),
    ("'", "'"),
    ("`", "`"),
    ("*", "*"),
    ("_", "_"),
    ("“", "”"),
    ("‘", "’"),
    ("„", "“"),
    ("«", "»"),
    ("「", "」"),
    ("（", "）"),
];

/// Returns the text inside the brackets or quotes that `text` starts with, if it starts with any.
pub fn inside_brackets(text: &str) -> Option<&str> {
    let inner_range = |text: &'_ str| -> Option<(usize, usize)> {
        // Markdown writes `[label](link)`.
        if let Some(at) = text.find("](").filter(|_| text.starts_with('[')) {
            return Some((at + 1, text.len()));
        }
        let (open, close) = BRACKETS.iter().find(|(open, _)| text.starts_with(open))?;
        let len = text.get(open.len()..)?.rfind(close);
        Some((open.len(), len.map_or(text.len(), |len| open.len() + len)))
    };
    let mut inside = text;
    while let Some((start, end)) = inner_range(inside) {
        inside = inside.get(start..end)?.trim();
    }
    // RFC 1738 recommended `<URL:link>`.
    (inside.len() < text.len()).then(|| inside.strip_prefix("URL:").unwrap_or(inside).trim())
}

/// Returns the links that `url` wraps. Most wrappers put the link in a parameter or a path segment,
/// percent-encoded or in base64, so they need not be known by name.
pub fn wrapped_links(url: &str) -> Vec<String> {
    let arena = HeapArena::default();
    let target = split_origin(url.as_bytes()).map_or(url.as_bytes(), |(_, target)| target);
    let mut halves = target.splitn(2, |&byte| byte == b'?');
    let (path, query) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
    let values = pairs(query).map(|pair| name_and_value(pair).1);
    let decoded = values.chain(path.split(|&byte| byte == b'/')).flat_map(|value| {
        let in_base64 = base64::decode(&arena, value).unwrap_or_default();
        [percent_decode(&arena, value).to_vec(), in_base64.to_vec(), proofpoint_v2(value)]
    });
    let is_link = |text: &Vec<u8>| text.starts_with(b"http://") || text.starts_with(b"https://");
    let links = proofpoint_v3(url).into_iter().chain(decoded).filter(is_link).take(MAX_LINKS);
    links.map(|link| String::from_utf8_lossy(&link).into_owned()).collect()
}

/// Returns the message for a link that is inside the wrapper `url`.
pub fn describe(url: &str) -> &'static str {
    let origin = split_origin(url.as_bytes()).and_then(|(origin, _)| Origin::parse(origin));
    let host = origin.map(|origin| origin.host()).unwrap_or_default();
    let has_label = |label: &[u8]| host.split(|&byte| byte == b'.').any(|part| part == label);
    if has_label(b"safelinks") {
        "the link is inside a mail filter's wrapper (Outlook Safe Links)"
    } else if has_label(b"urldefense") {
        "the link is inside a mail filter's wrapper (Proofpoint URL Defense)"
    } else if has_label(b"google") {
        "the link is inside a wrapper (Google's redirect)"
    } else {
        "the link is inside a wrapper (the URL of a mail filter or a redirect)"
    }
}

/// Decodes a link from version 2 of Proofpoint URL Defense, which percent-encodes the link and then
/// writes `-` for `%` and `_` for `/`.
fn proofpoint_v2(value: &[u8]) -> Vec<u8> {
    let restore = |&byte: &u8| match byte {
        b'-' => b'%',
        b'_' => b'/',
        other => other,
    };
    percent_encoding::percent_decode(&value.iter().map(restore).collect::<Vec<_>>()).collect()
}

/// Decodes a link from version 3 of Proofpoint URL Defense, which writes `/v3/__LINK__;BYTES!…`.
/// BYTES is in base64url. Each `*` in LINK replaces the next of those bytes, and `**A`, `**B` and
/// so on replace the next two, three and so on.
fn proofpoint_v3(url: &str) -> Option<Vec<u8>> {
    const RUN_LENGTHS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let (link, rest) = url.split_once("/v3/__")?.1.rsplit_once("__;")?;
    let arena = HeapArena::default();
    let mut replaced = base64::decode(&arena, rest.split('!').next()?.as_bytes())?;
    let (mut rest, mut restored) = (link.as_bytes(), Vec::new());
    loop {
        rest = match rest {
            [] => return Some(restored),
            [b'*', b'*', length, after @ ..] => {
                let len = RUN_LENGTHS.iter().position(|digit| digit == length)? + 2;
                restored.extend(replaced.split_off(..len)?);
                after
            }
            [b'*', after @ ..] => {
                restored.extend(replaced.split_off(..1)?);
                after
            }
            [byte, after @ ..] => {
                restored.push(*byte);
                after
            }
        };
    }
}
