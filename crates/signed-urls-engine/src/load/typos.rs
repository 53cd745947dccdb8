//! Values of `path`, `pathFilter` and `extensions` that load, and cannot be what was meant.
//!
//! Such a rule matches nothing, and so leaves its files to a later rule. Yet a name may hold any
//! character, so each test looks for the shape of a mistake, and not for a character alone.

use crate::document::pasted::{is_typographic_quote, unseen};
use crate::wire::url::{has_dot_segment, split_origin};

const SEPARATORS: [char; 7] = [',', ';', '|', ' ', '，', '、', '；'];
const USUAL_EXTENSIONS: [&str; 12] =
    ["jpg", "m3u8", "m4s", "mkv", "mov", "mp3", "mp4", "mpd", "pdf", "png", "webm", "zip"];

pub fn in_path(typed: &str) -> Option<String> {
    let cause = in_any_path(typed).or_else(|| {
        first_of([
            (typed.starts_with(is_quote), STRAY_QUOTE),
            (starts_with_host(typed), "starts with a host; give only the path, such as /video"),
            (
                ["~ ", "~/", "~^", "= ", "=/"].iter().any(|modifier| typed.starts_with(modifier)),
                "starts like an nginx location, and is read as a plain prefix; give only the path",
            ),
            (
                is_regex(typed) || typed.ends_with("/$"),
                "looks like a regular expression, and is read as a plain prefix; put patterns in pathFilter",
            ),
            (is_list(typed), "looks like several paths, and is read as one; write a rule for each"),
        ])
    });
    cause.map(with_way_out)
}

/// `path` is that of the same rule.
pub fn in_filter(typed: &str, path: &str) -> Option<String> {
    let folder = path.trim_matches('/');
    let after_folder = typed.trim_start_matches('/').strip_prefix(folder);
    let last_part = typed.rsplit_once('.').unwrap_or_default().1;
    let cause = in_any_path(typed).or_else(|| {
        first_of([
            (
                typed.trim() != typed || typed.contains(char::is_control),
                "holds a control character, or white space at one end",
            ),
            (
                split_origin(typed.as_bytes()).is_some() || typed.starts_with("*://") || typed.starts_with("//") && starts_with_host(typed),
                "is a full URL, but a pattern is held against what follows path",
            ),
            (
                is_regex(typed) || typed.ends_with('$') || typed.contains("\\.") || last_part.ends_with(']') && !last_part.contains(' '),
                "looks like a regular expression, but only * and ? are special",
            ),
            (typed.contains('\\'), "holds a backslash, which neither escapes nor separates folders"),
            (is_list(typed), "looks like several patterns, and is read as one; write a list, as in [\"*.mp4\", \"*.ts\"]"),
            (
                typed.starts_with("!*") || typed.starts_with("!/"),
                "starts with !, which does not negate; put a rule for those files first",
            ),
            (
                typed.split_once('?').is_some_and(|(_, query)| query.contains('=')),
                "holds a query, but a pattern is held against the path alone",
            ),
            (
                !folder.is_empty() && after_folder.is_some_and(|rest| rest.starts_with('/')),
                "repeats the rule's path, but a pattern is held against what follows path",
            ),
            (
                typed.ends_with('/') && typed != "/" && !typed.contains('*'),
                "matches a folder and none of its files; end it with *",
            ),
            (
                USUAL_EXTENSIONS.contains(&typed.trim_start_matches('.')),
                "matches only that very name; put it in extensions, or start it with *",
            ),
        ])
    });
    let dots = "has a . or .. segment, which no served path has";
    cause.map(with_way_out).or_else(|| first_of([(has_dot_segment(typed.as_bytes()), dots)]))
}

/// An extension is a short word, so here a character alone is enough.
pub fn in_extension(typed: &str) -> Option<String> {
    let typed = typed.trim();
    let is_look_alike = |c| matches!(c, '\u{370}'..='\u{4FF}');
    unseen_in(typed).or_else(|| {
        first_of([
            (typed.contains(is_typographic_quote), TYPOGRAPHIC_QUOTE),
            (typed.contains(is_quote), STRAY_QUOTE),
            (
                typed.contains(|c| matches!(c, '！'..='～' | '、' | '。')),
                "holds a full-width character; retype it, with one extension to an entry",
            ),
            (
                typed.contains(|c| "{}[]()<>^$\\%:=!&".contains(c)),
                "is compared as it stands, not as a pattern; list each extension, as in [mp3, mp4]",
            ),
            (
                typed.contains(is_look_alike)
                    && typed.contains(|c: char| c.is_ascii_alphanumeric()),
                "holds a Cyrillic or Greek letter that may pass for a Latin one; retype it",
            ),
        ])
    })
}

const TYPOGRAPHIC_QUOTE: &str =
    "has a typographic quote, which counts as part of it; use plain quotes";
const STRAY_QUOTE: &str = "has a stray quote or backtick, which counts as part of it; remove that";

fn in_any_path(typed: &str) -> Option<String> {
    let quote = stray_quote(typed);
    let is_placeholder =
        |name: &str| name.chars().all(|c| c.is_ascii_alphabetic() || "_{ .".contains(c));
    unseen_in(typed).or_else(|| {
        first_of([
            (quote.is_some_and(is_typographic_quote), TYPOGRAPHIC_QUOTE),
            (quote.is_some(), STRAY_QUOTE),
            (typed.starts_with(['／', '＊']), "starts with a full-width / or *; retype it"),
            (
                enclosed(typed, '{', '}').any(|inside| inside.contains(',')),
                "has a choice in braces, which is not expanded; write each out",
            ),
            (
                enclosed(typed, '{', '}').any(is_placeholder)
                    || typed.contains("${")
                    || typed.contains("/:"),
                "has a placeholder, which nothing fills in",
            ),
            (
                typed.ends_with([',', ';']),
                "ends with a comma or semicolon, which counts as part of it; remove that",
            ),
            (typed.contains("/# "), "holds a comment, which needs a space before its #"),
        ])
    })
}

fn first_of<const N: usize>(tests: [(bool, &str); N]) -> Option<String> {
    tests.into_iter().find(|&(holds, _)| holds).map(|(_, cause)| cause.into())
}

fn with_way_out(cause: String) -> String {
    format!("{cause} (if it is meant, percent-encode it)")
}

fn unseen_in(typed: &str) -> Option<String> {
    typed.char_indices().find_map(|(at, c)| {
        let (before, rest) = typed.split_at(at);
        let is_usual = match c {
            // Persian, Indic scripts and emoji are spelt with these joiners.
            '\u{200C}' | '\u{200D}' => before.ends_with(|c: char| !c.is_ascii()),
            // macOS names its screenshots so.
            '\u{202F}' => rest.starts_with("\u{202F}AM") || rest.starts_with("\u{202F}PM"),
            _ => false,
        };
        let name = unseen(c).filter(|_| !is_usual)?;
        Some(format!("holds {name}, U+{:04X}; retype it", u32::from(c)))
    })
}

fn is_quote(c: char) -> bool {
    matches!(c, '"' | '\'' | '`') || is_typographic_quote(c)
}

/// A quote around the whole value, or half of such a pair. `it's` and `the “best” of` have none.
fn stray_quote(typed: &str) -> Option<char> {
    let typed = typed.strip_prefix('[').and_then(|list| list.strip_suffix(']')).unwrap_or(typed);
    let first = typed.chars().next().filter(|&c| is_quote(c));
    let last = typed.chars().next_back().filter(|&c| is_quote(c));
    let is_alone = typed.matches(is_quote).count() == 1;
    let opens_a_path = typed.trim_start_matches(is_quote).starts_with(['/', '*']);
    let is_stray = |c| last.is_some() || opens_a_path || is_alone && !matches!(c, '\'' | '’');
    first.filter(|&c| is_stray(c)).or(last.filter(|_| is_alone))
}

/// True when a separator stands between two whole paths or patterns, unlike in `Smith, John/`.
fn is_list(typed: &str) -> bool {
    let pieces: Vec<_> = typed.split(SEPARATORS).filter(|piece| !piece.is_empty()).collect();
    let are_two = |pair: &[&str]| {
        let &[one, next] = pair else { return false };
        next.starts_with('/')
            || one.trim_end_matches('*').ends_with('/') && next.contains('/')
            || one.starts_with("*.") && has_extension(one)
    };
    pieces.windows(2).any(are_two)
        || pieces.len() > 1 && pieces.iter().all(|piece| has_extension(piece))
        || typed.contains("/, ")
        || typed.contains("/*, ")
}

fn has_extension(piece: &str) -> bool {
    let extension = piece.rsplit_once('.').unwrap_or_default().1;
    (2..=4).contains(&extension.len())
        && extension.starts_with(|c: char| c.is_ascii_lowercase())
        && extension.chars().all(|c| c.is_ascii_alphanumeric())
}

/// `/example.com/` is a usual folder, so a host counts only without that one slash.
fn starts_with_host(typed: &str) -> bool {
    let host =
        typed.strip_prefix("//").unwrap_or(typed).split(['/', ':']).next().unwrap_or_default();
    host.starts_with("www.")
        || host.contains('.') && typed.starts_with("//")
        || [".com", ".net", ".org", ".io", ".tv"].iter().any(|ending| host.ends_with(ending))
}

fn is_regex(typed: &str) -> bool {
    let is_class = |inside: &str| {
        ["^", "0-9", "1-9", "a-z", "A-Z", "a-f"].iter().any(|start| inside.starts_with(start))
    };
    typed.starts_with('^')
        || ["(.*)", "(.+)", "/.+", "\\d+", "\\w+"].iter().any(|piece| typed.contains(piece))
        || enclosed(typed, '(', ')').any(|inside| inside.contains('|'))
        || enclosed(typed, '[', ']').any(is_class)
}

fn enclosed(typed: &str, open: char, close: char) -> impl Iterator<Item = &str> {
    typed.split(open).skip(1).filter_map(move |rest| Some(rest.split_once(close)?.0))
}
