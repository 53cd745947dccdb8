//! Reads the options that select which requests a rule covers: `path`, `pathFilter` and
//! `extensions`.

use super::typos;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::policy::selector::Selector;
use crate::wire::arena::HeapArena;
use crate::wire::encoding::percent_decode;
use crate::wire::extension::parse_extension;
use crate::wire::glob::{Escapes, Glob};
use crate::wire::url::{Url, directory, has_dot_segment, merge_slashes, split_origin};

pub const PATH: OptionSpec =
    OptionSpec::new("path", Kind::Text, "The rule covers the paths that start with this.");
pub const PATH_FILTER: OptionSpec = OptionSpec::new(
    "pathFilter",
    Kind::List,
    "Patterns for all that follows path: * is any run, ? is one character.",
);
pub const EXTENSIONS: OptionSpec =
    OptionSpec::new("extensions", Kind::List, "File extensions, such as mp4; * is any.");

pub fn read_selector(section: &Section) -> Option<Selector> {
    let arena = HeapArena::default();
    let path = match section.text(&PATH) {
        Some(input) => {
            let path =
                read_path(&arena, input).map_err(|cause| section.report_error(&PATH, cause)).ok();
            if path.is_some() {
                section.warn_for_items(&PATH, |input| {
                    check_decomposed(input).or_else(|| typos::check_path(input))
                });
            }
            path
        }
        None => (!section.has(&PATH)).then(|| b"/".as_slice().into()),
    };
    let filters = section.non_empty_list(&PATH_FILTER, |input| {
        let glob = Glob::compile(&arena, input.as_bytes(), Escapes::Decoded);
        Ok(merge_slashes(&arena, glob.ok_or("holds a control character")?.compiled()).into())
    });
    let extensions = section.non_empty_list(&EXTENSIONS, parse_extension);
    let prefix = String::from_utf8_lossy(path.as_deref().unwrap_or_default());
    section.warn_for_items(&PATH_FILTER, |input| {
        check_decomposed(input).or_else(|| typos::check_filter(input, &prefix))
    });
    section.warn_for_items(&EXTENSIONS, |input| {
        parse_extension(input).ok().and_then(|_| typos::check_extension(input))
    });
    Some(Selector {
        path: path?,
        filters: sorted_unless_wildcard(filters, |compiled| {
            Glob::from_compiled(compiled).matches_anything()
        }),
        extensions: sorted_unless_wildcard(extensions, |extension| extension == b"*"),
    })
}

/// Decodes and validates a rule's `path`. A path that can never match is an error, because the rule
/// would protect nothing.
fn read_path(arena: &HeapArena, input: &str) -> Result<Box<[u8]>, &'static str> {
    let path = Url::decoded(arena, percent_decode(arena, input.as_bytes())).0.served;
    if split_origin(input.as_bytes()).is_some() {
        Err("is a full URL; give only its path, such as /video")
    } else if input.contains('*') {
        Err("is a plain prefix and cannot hold *; put patterns in pathFilter")
    } else if input.contains('?') {
        Err("cannot hold a query; write %3F for a ? in a name")
    } else if input.contains('\\') {
        Err("holds a backslash; separate folders with /, and write %5C for one in a name")
    } else if input.trim() != input || path.iter().any(u8::is_ascii_control) {
        Err("holds a control character, or white space at one end")
    } else if input.starts_with(['“', '‘', '„']) {
        Err("starts with a typographic quote; use a plain one")
    } else if has_dot_segment(directory(path)) {
        Err("has a . or .. segment, which no served path has")
    } else {
        Ok(path.into())
    }
}

/// Returns a warning if `input` has decomposed (NFD) Unicode. Text copied from macOS file names can
/// look the same as the text in a URL but have different bytes.
fn check_decomposed(input: &str) -> Option<String> {
    // These are the combining accents, the Hangul jamo and the kana voicing marks.
    input.contains(
        |c| matches!(c, '\u{300}'..='\u{36F}' | '\u{1100}'..='\u{11FF}' | '\u{3099}'..='\u{309A}'),
    ).then(|| "has a letter in decomposed form (NFD), which a URL with the usual form does not match; retype it, or percent-encode it if it is meant".into())
}

/// Returns `list` sorted and without duplicates. If an entry matches everything, returns an empty
/// list, which means no restriction.
fn sorted_unless_wildcard(
    list: Option<Vec<Box<[u8]>>>,
    is_wildcard: impl Fn(&[u8]) -> bool,
) -> Box<[Box<[u8]>]> {
    let mut list =
        list.filter(|list| !list.iter().any(|entry| is_wildcard(entry))).unwrap_or_default();
    list.sort();
    list.dedup();
    list.into()
}
