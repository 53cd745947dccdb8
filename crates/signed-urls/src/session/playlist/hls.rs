//! Finds the URLs in an HLS playlist (RFC 8216 and its second edition).

use std::borrow::Cow;
use std::collections::HashMap;

use super::granting::{Granter, LONGEST_URL, Role};
use super::reference::Place;
use super::{NotRewritten, Obstacle, Output};
use crate::wire::bytes::{find, offset, split_at, split_once};

/// The attributes that hold a URL. A rendition report's is not among them: it names a sibling of
/// the playlist, which its link is not for.
const ATTRIBUTES: &[(&str, &str, Role)] = &[
    ("#EXT-X-CONTENT-STEERING", "SERVER-URI", Role::Media),
    ("#EXT-X-DATERANGE", "X-ASSET-LIST", Role::Media),
    ("#EXT-X-DATERANGE", "X-ASSET-URI", Role::Playlist),
    ("#EXT-X-I-FRAME-STREAM-INF", "URI", Role::Playlist),
    ("#EXT-X-IMAGE-STREAM-INF", "URI", Role::Playlist),
    ("#EXT-X-KEY", "URI", Role::Media),
    ("#EXT-X-MAP", "URI", Role::Media),
    ("#EXT-X-MEDIA", "URI", Role::Playlist),
    ("#EXT-X-PART", "URI", Role::Media),
    ("#EXT-X-PRELOAD-HINT", "URI", Role::Media),
    ("#EXT-X-SESSION-DATA", "URI", Role::Media),
    ("#EXT-X-SESSION-KEY", "URI", Role::Media),
];

/// What `EXT-X-DEFINE` has declared. A value that comes from outside the playlist is None.
#[derive(Default)]
struct Variables<'p>(HashMap<&'p [u8], Option<&'p [u8]>>);

pub fn rewrite(granter: &mut Granter, output: &mut Output) -> Result<(), NotRewritten> {
    let (base, mut variables) = (granter.own_place(), Variables::default());
    let mut next_role = Role::Media;
    for line in output.original.split(|byte| matches!(byte, b'\n' | b'\r')).map(<[u8]>::trim_ascii)
    {
        if line.first().is_some_and(|&first| first != b'#') {
            add_grant(granter, output, &base, &variables, line, next_role)?;
            next_role = Role::Media;
        } else if line.starts_with(b"#EXT-X-") {
            match split_once(line, b':').unwrap_or((line, b"")) {
                (b"#EXT-X-STREAM-INF", _) => next_role = Role::Playlist,
                (b"#EXT-X-DEFINE", list) => variables.define(list),
                (tag, list) => {
                    for (url, role) in urls_of(tag, list) {
                        add_grant(granter, output, &base, &variables, url, role)?;
                    }
                }
            }
        }
    }
    Ok(())
}

/// `written` is a slice of the original.
fn add_grant(
    granter: &mut Granter,
    output: &mut Output,
    base: &Place,
    variables: &Variables,
    written: &[u8],
    role: Role,
) -> Result<(), NotRewritten> {
    let written = split_at(written, find(written, b'#').unwrap_or(written.len())).0;
    match variables.substitute(written) {
        Ok(url) if url.is_empty() => {}
        Ok(url) => {
            granter.cover(role, base, &url, None)?;
            if let Some(grant) = granter.finish(role, &url)? {
                let joint = if url.contains(&b'?') { "&" } else { "?" };
                output.add_grant(offset(output.original, written) + written.len(), joint, grant);
            }
        }
        Err(obstacle) => {
            granter.spend(if obstacle == Obstacle::UnknownSyntax { LONGEST_URL } else { 0 })?;
            granter.obstacles.add(obstacle, written);
        }
    }
    Ok(())
}

fn urls_of<'p>(tag: &'p [u8], list: &'p [u8]) -> impl Iterator<Item = (&'p [u8], Role)> {
    attributes(list).filter_map(move |(name, value)| {
        let known =
            ATTRIBUTES.iter().find(|known| (known.0.as_bytes(), known.1.as_bytes()) == (tag, name));
        Some((value.trim_ascii(), known?.2))
    })
}

/// The names and values of an attribute list, without quotes. It ends where a quote does not.
fn attributes(mut list: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let (name, rest) = split_once(list, b'=')?;
        let value;
        (value, list) = match rest.trim_ascii_start() {
            [b'"', quoted @ ..] => split_once(quoted, b'"')?,
            bare => split_once(bare, b',').unwrap_or(split_at(bare, bare.len())),
        };
        Some((name.rsplit(|&byte| byte == b',').next()?.trim_ascii(), value))
    })
}

impl<'p> Variables<'p> {
    fn define(&mut self, list: &'p [u8]) {
        let get =
            |wanted: &str| Some(attributes(list).find(|(name, _)| *name == wanted.as_bytes())?.1);
        let own = get("NAME").map(|name| (name, Some(get("VALUE").unwrap_or_default())));
        if let Some((name, value)) =
            own.or_else(|| Some((get("IMPORT").or(get("QUERYPARAM"))?, None)))
        {
            self.0.entry(name).or_insert(value);
        }
    }

    /// `url` with each `{$name}` replaced. One that is not declared is plain text.
    fn substitute<'u>(&self, mut url: &'u [u8]) -> Result<Cow<'u, [u8]>, Obstacle> {
        if self.0.is_empty() {
            return Ok(url.into());
        }
        let mut filled = Vec::new();
        while let Some((before, rest)) = split_once(url, b'{') {
            filled.extend(before);
            let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"$-_".contains(byte);
            let (value, after) = match split_at(rest, rest.iter().take_while(is_in_name).count()) {
                ([b'$', name @ ..], [b'}', after @ ..]) if self.0.contains_key(name) => {
                    (self.0.get(name).copied().flatten().ok_or(Obstacle::ImportedVariable)?, after)
                }
                _ => (b"{".as_slice(), rest),
            };
            // A grant has to stand before the fragment, and cannot go into a variable.
            if filled.len() + value.len() > LONGEST_URL || value.contains(&b'#') {
                return Err(Obstacle::UnknownSyntax);
            }
            filled.extend(value);
            url = after;
        }
        filled.extend(url);
        Ok(filled.into())
    }
}
