//! Reads `path`, `pathFilter` and `extensions`.

use super::typos;
use crate::document::options::{Kind, Opt};
use crate::document::section::Section;
use crate::policy::selector::Selector;
use crate::wire::arena::HeapArena;
use crate::wire::encoding::percent_decode;
use crate::wire::extension::read_extension;
use crate::wire::glob::{Escapes, Glob};
use crate::wire::url::{Url, directory, has_dot_segment, merge_slashes, split_origin};

pub const PATH: Opt =
    Opt::new("path", Kind::Text, "The rule covers the paths that start with this.");
pub const PATH_FILTER: Opt = Opt::new(
    "pathFilter",
    Kind::List,
    "Patterns for all that follows path: * is any run, ? is one character.",
);
pub const EXTENSIONS: Opt =
    Opt::new("extensions", Kind::List, "File extensions, such as mp4; * is any.");

pub fn read_selector(section: &Section) -> Option<Selector> {
    let arena = HeapArena::default();
    let path = match section.text(&PATH) {
        Some(typed) => {
            let path = read_path(&arena, typed).map_err(|cause| section.error(&PATH, cause)).ok();
            if path.is_some() {
                section.warn_of_each(&PATH, |typed| {
                    decomposed(typed).or_else(|| typos::in_path(typed))
                });
            }
            path
        }
        None => (!section.has(&PATH)).then(|| b"/".as_slice().into()),
    };
    let filters = section.full_list(&PATH_FILTER, |typed| {
        let glob = Glob::compile(&arena, typed.as_bytes(), Escapes::Decoded);
        Ok(merge_slashes(&arena, glob.ok_or("holds a control character")?.compiled()).into())
    });
    let extensions = section.full_list(&EXTENSIONS, read_extension);
    let prefix = String::from_utf8_lossy(path.as_deref().unwrap_or_default());
    section.warn_of_each(&PATH_FILTER, |typed| {
        decomposed(typed).or_else(|| typos::in_filter(typed, &prefix))
    });
    section.warn_of_each(&EXTENSIONS, |typed| {
        read_extension(typed).ok().and_then(|_| typos::in_extension(typed))
    });
    Some(Selector {
        path: path?,
        filters: unless_any(filters, |compiled| Glob::from_compiled(compiled).matches_anything()),
        extensions: unless_any(extensions, |extension| extension == b"*"),
    })
}

/// A path that could match nothing is an error: the rule would protect nothing.
fn read_path(arena: &HeapArena, typed: &str) -> Result<Box<[u8]>, &'static str> {
    let path = Url::decoded(arena, percent_decode(arena, typed.as_bytes())).0.served;
    if split_origin(typed.as_bytes()).is_some() {
        Err("is a full URL; give only its path, such as /video")
    } else if typed.contains('*') {
        Err("is a plain prefix and cannot hold *; put patterns in pathFilter")
    } else if typed.contains('?') {
        Err("cannot hold a query; write %3F for a ? in a name")
    } else if typed.contains('\\') {
        Err("holds a backslash; separate folders with /, and write %5C for one in a name")
    } else if typed.trim() != typed || path.iter().any(u8::is_ascii_control) {
        Err("holds a control character, or white space at one end")
    } else if typed.starts_with(['“', '‘', '„']) {
        Err("starts with a typographic quote; use a plain one")
    } else if has_dot_segment(directory(path)) {
        Err("has a . or .. segment, which no served path has")
    } else {
        Ok(path.into())
    }
}

/// Text pasted from a Mac's file names can look the same as a URL's and have other bytes.
fn decomposed(typed: &str) -> Option<String> {
    // Combining accents, Hangul's separate letters, and kana's voicing marks.
    typed.contains(
        |c| matches!(c, '\u{300}'..='\u{36F}' | '\u{1100}'..='\u{11FF}' | '\u{3099}'..='\u{309A}'),
    ).then(|| "has a letter in decomposed form (NFD), which a URL with the usual form does not match; retype it, or percent-encode it if it is meant".into())
}

/// A sorted list, or an empty one if an entry stands for any.
fn unless_any(list: Option<Vec<Box<[u8]>>>, is_any: impl Fn(&[u8]) -> bool) -> Box<[Box<[u8]>]> {
    let mut list = list.filter(|list| !list.iter().any(|entry| is_any(entry))).unwrap_or_default();
    list.sort();
    list.dedup();
    list.into()
}
