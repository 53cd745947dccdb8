//! Warns about values of `path`, `pathFilter` and `extensions` that are valid but are almost
//! certainly mistakes.
//!
//! A rule with a mistyped value matches nothing, so a later rule handles the files that it was
//! meant to protect. A file name may contain any character, however, so each check looks for the
//! pattern of a common mistake and not just for an unusual character.

use crate::document::pasted::{describe_invisible, is_typographic_quote};
use crate::wire::url::{has_dot_segment, split_origin};

const SEPARATORS: [char; 7] = [',', ';', '|', ' ', '，', '、', '；'];
const COMMON_EXTENSIONS: [&str; 12] =
    ["jpg", "m3u8", "m4s", "mkv", "mov", "mp3", "mp4", "mpd", "pdf", "png", "webm", "zip"];

/// Returns a warning if a `path` value looks like a mistake.
pub fn check_path(input: &str) -> Option<String> {
    let cause = check_path_or_filter(input).or_else(|| {
        first_matching_message([
            (input.starts_with(is_quote), STRAY_QUOTE),
            (starts_with_host(input), "starts with a host; give only the path, such as /video"),
            (
                ["~ ", "~/", "~^", "= ", "=/"].iter().any(|modifier| input.starts_with(modifier)),
                "starts like an nginx location, and is read as a plain prefix; give only the path",
            ),
            (
                looks_like_regex(input) || input.ends_with("/$"),
                "looks like a regular expression, and is read as a plain prefix; put patterns in pathFilter",
            ),
            (looks_like_list(input), "looks like several paths, and is read as one; write a rule for each"),
        ])
    });
    cause.map(add_escape_hint)
}

/// Returns a warning if a `pathFilter` pattern looks like a mistake. `path` is the `path` of the
/// same rule.
pub fn check_filter(input: &str, path: &str) -> Option<String> {
    let folder = path.trim_matches('/');
    let after_folder = input.trim_start_matches('/').strip_prefix(folder);
    let last_part = input.rsplit_once('.').unwrap_or_default().1;
    let cause = check_path_or_filter(input).or_else(|| {
        first_matching_message([
            (
                input.trim() != input || input.contains(char::is_control),
                "holds a control character, or white space at one end",
            ),
            (
                split_origin(input.as_bytes()).is_some() || input.starts_with("*://") || input.starts_with("//") && starts_with_host(input),
                "is a full URL, but a pattern is held against what follows path",
            ),
            (
                looks_like_regex(input) || input.ends_with('$') || input.contains("\\.") || last_part.ends_with(']') && !last_part.contains(' '),
                "looks like a regular expression, but only * and ? are special",
            ),
            (input.contains('\\'), "holds a backslash, which neither escapes nor separates folders"),
            (looks_like_list(input), "looks like several patterns, and is read as one; write a list, as in [\"*.mp4\", \"*.ts\"]"),
            (
                input.starts_with("!*") || input.starts_with("!/"),
                "starts with !, which does not negate; put a rule for those files first",
            ),
            (
                input.split_once('?').is_some_and(|(_, query)| query.contains('=')),
                "holds a query, but a pattern is held against the path alone",
            ),
            (
                !folder.is_empty() && after_folder.is_some_and(|rest| rest.starts_with('/')),
                "repeats the rule's path, but a pattern is held against what follows path",
            ),
            (
                input.ends_with('/') && input != "/" && !input.contains('*'),
                "matches a folder and none of its files; end it with *",
            ),
            (
                COMMON_EXTENSIONS.contains(&input.trim_start_matches('.')),
                "matches only that very name; put it in extensions, or start it with *",
            ),
        ])
    });
    let dot_segment_message = "has a . or .. segment, which no served path has";
    cause.map(add_escape_hint).or_else(|| {
        first_matching_message([(has_dot_segment(input.as_bytes()), dot_segment_message)])
    })
}

/// Returns a warning if an `extensions` entry looks like a mistake. An extension is a short word,
/// so one unusual character is enough for a warning.
pub fn check_extension(input: &str) -> Option<String> {
    let input = input.trim();
    let is_look_alike = |c| matches!(c, '\u{370}'..='\u{4FF}');
    check_invisible(input).or_else(|| {
        first_matching_message([
            (input.contains(is_typographic_quote), TYPOGRAPHIC_QUOTE),
            (input.contains(is_quote), STRAY_QUOTE),
            (
                input.contains(|c| matches!(c, '！'..='～' | '、' | '。')),
                "holds a full-width character; retype it, with one extension to an entry",
            ),
            (
                input.contains(|c| "{}[]()<>^$\\%:=!&".contains(c)),
                "is compared as it stands, not as a pattern; list each extension, as in [mp3, mp4]",
            ),
            (
                input.contains(is_look_alike)
                    && input.contains(|c: char| c.is_ascii_alphanumeric()),
                "holds a Cyrillic or Greek letter that may pass for a Latin one; retype it",
            ),
        ])
    })
}

const TYPOGRAPHIC_QUOTE: &str =
    "has a typographic quote, which counts as part of it; use plain quotes";
const STRAY_QUOTE: &str = "has a stray quote or backtick, which counts as part of it; remove that";

fn check_path_or_filter(input: &str) -> Option<String> {
    let quote = find_stray_quote(input);
    let is_placeholder =
        |name: &str| name.chars().all(|c| c.is_ascii_alphabetic() || "_{ .".contains(c));
    check_invisible(input).or_else(|| {
        first_matching_message([
            (quote.is_some_and(is_typographic_quote), TYPOGRAPHIC_QUOTE),
            (quote.is_some(), STRAY_QUOTE),
            (input.starts_with(['／', '＊']), "starts with a full-width / or *; retype it"),
            (
                enclosed_parts(input, '{', '}').any(|inside| inside.contains(',')),
                "has a choice in braces, which is not expanded; write each out",
            ),
            (
                enclosed_parts(input, '{', '}').any(is_placeholder)
                    || input.contains("${")
                    || input.contains("/:"),
                "has a placeholder, which nothing fills in",
            ),
            (
                input.ends_with([',', ';']),
                "ends with a comma or semicolon, which counts as part of it; remove that",
            ),
            (input.contains("/# "), "holds a comment, which needs a space before its #"),
        ])
    })
}

fn first_matching_message<const N: usize>(checks: [(bool, &str); N]) -> Option<String> {
    checks.into_iter().find(|&(applies, _)| applies).map(|(_, cause)| cause.into())
}

fn add_escape_hint(cause: String) -> String {
    format!("{cause} (if it is meant, percent-encode it)")
}

/// Returns a warning for the first invisible character or unusual space that has no legitimate use
/// where it appears.
fn check_invisible(input: &str) -> Option<String> {
    input.char_indices().find_map(|(at, c)| {
        let (before, rest) = input.split_at(at);
        let is_legitimate = match c {
            // Persian, Indic scripts and emoji need these zero-width joiners and non-joiners.
            '\u{200C}' | '\u{200D}' => before.ends_with(|c: char| !c.is_ascii()),
            // macOS puts a narrow no-break space before AM or PM in the names of screenshots.
            '\u{202F}' => rest.starts_with("\u{202F}AM") || rest.starts_with("\u{202F}PM"),
            _ => false,
        };
        let name = describe_invisible(c).filter(|_| !is_legitimate)?;
        Some(format!("holds {name}, U+{:04X}; retype it", u32::from(c)))
    })
}

fn is_quote(c: char) -> bool {
    matches!(c, '"' | '\'' | '`') || is_typographic_quote(c)
}

/// Returns a quote character that encloses the whole value, or that is one half of such a pair. The
/// quotes in `it's` and `the “best” of` do not count.
fn find_stray_quote(input: &str) -> Option<char> {
    let input = input.strip_prefix('[').and_then(|list| list.strip_suffix(']')).unwrap_or(input);
    let first = input.chars().next().filter(|&c| is_quote(c));
    let last = input.chars().next_back().filter(|&c| is_quote(c));
    let is_only_quote = input.matches(is_quote).count() == 1;
    let opens_a_path = input.trim_start_matches(is_quote).starts_with(['/', '*']);
    let is_stray = |c| last.is_some() || opens_a_path || is_only_quote && !matches!(c, '\'' | '’');
    first.filter(|&c| is_stray(c)).or(last.filter(|_| is_only_quote))
}

/// Returns true if a separator such as a comma is between two complete paths or patterns. The comma
/// in `Smith, John/` does not count.
fn looks_like_list(input: &str) -> bool {
    let pieces: Vec<_> = input.split(SEPARATORS).filter(|piece| !piece.is_empty()).collect();
    let are_separate_entries = |pair: &[&str]| {
        let &[first, next] = pair else { return false };
        next.starts_with('/')
            || first.trim_end_matches('*').ends_with('/') && next.contains('/')
            || first.starts_with("*.") && has_extension(first)
    };
    pieces.windows(2).any(are_separate_entries)
        || pieces.len() > 1 && pieces.iter().all(|piece| has_extension(piece))
        || input.contains("/, ")
        || input.contains("/*, ")
}

fn has_extension(piece: &str) -> bool {
    let extension = piece.rsplit_once('.').unwrap_or_default().1;
    (2..=4).contains(&extension.len())
        && extension.starts_with(|c: char| c.is_ascii_lowercase())
        && extension.chars().all(|c| c.is_ascii_alphanumeric())
}

/// Returns true if `input` starts with a host name. A name after a single slash does not count,
/// because `/example.com/` is a common directory name.
fn starts_with_host(input: &str) -> bool {
    let host =
        input.strip_prefix("//").unwrap_or(input).split(['/', ':']).next().unwrap_or_default();
    host.starts_with("www.")
        || host.contains('.') && input.starts_with("//")
        || [".com", ".net", ".org", ".io", ".tv"].iter().any(|ending| host.ends_with(ending))
}

fn looks_like_regex(input: &str) -> bool {
    let is_class = |inside: &str| {
        ["^", "0-9", "1-9", "a-z", "A-Z", "a-f"].iter().any(|start| inside.starts_with(start))
    };
    input.starts_with('^')
        || ["(.*)", "(.+)", "/.+", "\\d+", "\\w+"].iter().any(|piece| input.contains(piece))
        || enclosed_parts(input, '(', ')').any(|inside| inside.contains('|'))
        || enclosed_parts(input, '[', ']').any(is_class)
}

/// Returns each part of `input` that is between `open` and `close`.
fn enclosed_parts(input: &str, open: char, close: char) -> impl Iterator<Item = &str> {
    input.split(open).skip(1).filter_map(move |rest| Some(rest.split_once(close)?.0))
}
