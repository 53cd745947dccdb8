//! What befalls a link between its signer and its reader, and how to undo each.

use crate::wire::encoding::escaped_byte;

/// Takes a target as a browser would send it, so `\` is `%5C`.
type Repair = fn(&str) -> String;

const REPAIRS: &[(Repair, &str)] = &[
    (without_punctuation, "the URL ends with punctuation from the text around it"),
    (|target| target.replace("&amp;", "&"), "the URL still has HTML's &amp; in place of &"),
    (without_json_escapes, "the URL still has JSON's escapes, such as \\u0026 in place of &"),
    (|target| target.replace("%25", "%"), ENCODED_TWICE),
    (decoded_once, ENCODED_TWICE),
    (without_tracking, "a tracking parameter, such as utm_source, was added after signing"),
    (|target| target.replace("%0D", "").replace("%0A", ""), "the URL was broken over lines"),
];

const ENCODED_TWICE: &str = "the URL was percent-encoded once too often";

/// The cause whose repair makes a target that `holds`, or else two that do so together.
pub fn damage(target: &str, holds: impl Fn(&str) -> bool) -> Option<String> {
    let once = repaired(target);
    let alone = once.iter().find(|(target, _)| holds(target)).map(|&(_, cause)| cause.into());
    alone.or_else(|| {
        once.iter().find_map(|(target, first)| {
            let (_, second) = repaired(target).into_iter().find(|(target, _)| holds(target))?;
            Some(if *first == second { second.into() } else { format!("{first}, and {second}") })
        })
    })
}

fn repaired(target: &str) -> Vec<(String, &'static str)> {
    let all = REPAIRS.iter().map(|&(repair, cause)| (repair(target), cause));
    all.filter(|(repaired, _)| repaired != target).collect()
}

fn without_punctuation(mut target: &str) -> String {
    // The escapes are > " ` ” ’ and 。
    let marks = [
        ".",
        ",",
        ";",
        ":",
        "!",
        "?",
        ")",
        "]",
        "'",
        "*",
        "%3E",
        "%22",
        "%60",
        "%E2%80%9D",
        "%E2%80%99",
        "%E3%80%82",
    ];
    while let Some(shorter) = marks.iter().find_map(|mark| target.strip_suffix(mark)) {
        target = shorter;
    }
    target.into()
}

fn without_json_escapes(target: &str) -> String {
    let escapes =
        [("%5Cu0026", "&"), ("%5Cu003d", "="), ("%5Cu003D", "="), ("%5Cu002B", "+"), ("%5C/", "/")];
    escapes.iter().fold(target.into(), |target, (escape, plain)| target.replace(escape, plain))
}

/// For a link that was encoded whole, its `?`, `&` and `=` too.
fn decoded_once(target: &str) -> String {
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
    // Some mailers add theirs after a second `?`.
    let target =
        target.replace("?utm_", if target.matches('?').count() > 1 { "&utm_" } else { "?utm_" });
    let Some((path, query)) = target.split_once('?') else { return target };
    let kept: Vec<_> = query.split('&').filter(is_kept).collect();
    if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")) }
}
