//! Finds the URLs in an HLS playlist (RFC 8216 and its second edition).

use std::borrow::Cow;
use std::collections::HashMap;

use super::NotRewritten;
use super::budget::WorkBudget;
use super::edits::{EditList, Separator};
use super::reference::ResolvedUrl;
use super::skipped::SkipReason;
use super::targets::{MAX_URL_LEN, TargetCollector};
use crate::session::url_grant::Role;
use crate::wire::bytes::{find, offset, split_at, split_once};
use crate::wire::extension::extension;

/// The tags and attributes that contain a URL. `EXT-X-RENDITION-REPORT` is left out, because it
/// refers to a sibling playlist, which the link to this playlist does not cover.
const URL_ATTRIBUTES: &[(&str, &str, Role)] = &[
    ("#EXT-X-CONTENT-STEERING", "SERVER-URI", Role::SteeringManifest),
    ("#EXT-X-DATERANGE", "X-ASSET-LIST", Role::AssetList),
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

/// The variables that `EXT-X-DEFINE` has declared. Each name maps to its value, or to the reason
/// why a URL that uses it gets no grant.
#[derive(Default)]
struct Variables<'p>(HashMap<&'p [u8], Substituted<'p>>);

/// A text with its variables substituted, or the reason why that is not possible.
type Substituted<'t> = Result<Cow<'t, [u8]>, SkipReason>;

/// Finds the URLs of an HLS playlist, and records an edit for each one that gets a grant.
pub fn find_urls(
    collector: &mut TargetCollector,
    edits: &mut EditList,
) -> Result<(), NotRewritten> {
    let (base, mut variables) = (collector.playlist_url(), Variables::default());
    let mut next_role = Role::Media;
    for line in lines(edits.source) {
        if line.first().is_some_and(|&first| first != b'#') {
            add_grant(collector, edits, &base, &variables, line, next_role)?;
            next_role = Role::Media;
        } else if line.starts_with(b"#EXT-X-") {
            match split_once(line, b':').unwrap_or((line, b"")) {
                (b"#EXT-X-STREAM-INF", _) => next_role = Role::Playlist,
                (b"#EXT-X-DEFINE", list) => variables.define(list, &mut collector.budget)?,
                (b"#EXT-X-PREFETCH", url) => {
                    add_grant(collector, edits, &base, &variables, url.trim_ascii(), Role::Media)?
                }
                (tag, list) => {
                    for (url, role) in urls_in_tag(tag, list) {
                        add_grant(collector, edits, &base, &variables, url, role)?;
                    }
                }
            }
        }
    }
    Ok(())
}

/// Returns the lines of `text`, trimmed of whitespace. A lone CR also ends a line, as it does for
/// players.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr2_iter(b'\n', b'\r', text).chain([text.len()]).map(move |end| {
        let line = text.get(start..end).unwrap_or_default();
        start = end + 1;
        line.trim_ascii()
    })
}

/// Adds a grant to one URL. `raw_url` must be a slice of `edits.source`, because its address
/// gives the offset at which to insert the grant.
fn add_grant(
    collector: &mut TargetCollector,
    edits: &mut EditList,
    base: &ResolvedUrl,
    variables: &Variables,
    raw_url: &[u8],
    role: Role,
) -> Result<(), NotRewritten> {
    let raw_url = split_at(raw_url, find(raw_url, b'#').unwrap_or(raw_url.len())).0;
    match variables.substitute(raw_url, &mut collector.budget)? {
        Ok(url) if url.is_empty() => {}
        Ok(url) => {
            collector.add_target(base, &url, None)?;
            if let Some(grant) = collector.finish_grant(role, &url) {
                let separator = Separator::after(&url);
                edits.add_grant(offset(edits.source, raw_url) + raw_url.len(), separator, grant);
            }
        }
        Err(reason) => collector.skipped.add(reason, raw_url),
    }
    Ok(())
}

fn urls_in_tag<'p>(tag: &'p [u8], list: &'p [u8]) -> impl Iterator<Item = (&'p [u8], Role)> {
    let known = URL_ATTRIBUTES.iter().filter(move |known| known.0.as_bytes() == tag);
    let list = if known.clone().next().is_some() { list } else { b"" };
    let is_preload = (tag == b"#EXT-X-DATERANGE").then(|| {
        attributes(list).any(|attribute| attribute == (b"CLASS", b"com.apple.hls.preload"))
    });
    attributes(list).filter_map(move |(name, value)| {
        let url = value.trim_ascii();
        match is_preload {
            Some(is_preload) if name == b"X-URI" => Some((url, role_of_x_uri(url, is_preload))),
            _ => Some((url, known.clone().find(|known| known.1.as_bytes() == name)?.2)),
        }
    })
}

/// Returns the role of a date range's `X-URI`. One that preloads an interstitial names either its
/// asset list or its playlist, and only the extension says which.
fn role_of_x_uri(url: &[u8], is_preload: bool) -> Role {
    let path = url.split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
    match (extension(path), is_preload) {
        (Some(b"json"), true) => Role::AssetList,
        (Some(b"m3u8"), _) | (_, true) => Role::Playlist,
        _ => Role::Media,
    }
}

/// Returns the names and unquoted values in an attribute list. Parsing stops at an unterminated
/// quote.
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
    fn define(&mut self, list: &'p [u8], budget: &mut WorkBudget) -> Result<(), NotRewritten> {
        let get =
            |wanted: &str| Some(attributes(list).find(|(name, _)| *name == wanted.as_bytes())?.1);
        let (name, value) = match (get("NAME"), get("IMPORT").or(get("QUERYPARAM"))) {
            // A value is a quoted string like any other, so it may use earlier variables.
            (Some(name), _) => (name, self.substitute(get("VALUE").unwrap_or_default(), budget)?),
            (None, Some(name)) => (name, Err(SkipReason::ImportedVariable)),
            (None, None) => return Ok(()),
        };
        // A grant must come before the URL's fragment, but cannot be inserted into a variable's
        // value.
        let has_fragment = value.as_ref().is_ok_and(|value| value.contains(&b'#'));
        let value = if has_fragment { Err(SkipReason::FragmentInVariable) } else { value };
        self.0.entry(name).or_insert(value);
        budget.spend(size_of::<(&[u8], Substituted)>() * 2)
    }

    fn substitute<'t>(
        &self,
        text: &'t [u8],
        budget: &mut WorkBudget,
    ) -> Result<Substituted<'t>, NotRewritten> {
        if self.0.is_empty() || !text.contains(&b'{') {
            return Ok(Ok(text.into()));
        }
        let mut substituted = Vec::new();
        let outcome = self.write_substituted(text, &mut substituted);
        budget.spend(substituted.len())?;
        Ok(outcome.map(|()| substituted.into()))
    }

    /// Appends `text` to `substituted` with each `{$name}` replaced. A reference to an undeclared
    /// variable is copied literally.
    fn write_substituted(
        &self,
        mut text: &[u8],
        substituted: &mut Vec<u8>,
    ) -> Result<(), SkipReason> {
        while let Some((before, rest)) = split_once(text, b'{') {
            substituted.extend(before);
            let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"$-_".contains(byte);
            let declared = match split_at(rest, rest.iter().take_while(is_in_name).count()) {
                ([b'$', name @ ..], [b'}', after @ ..]) => self.0.get(name).zip(Some(after)),
                _ => None,
            };
            let value;
            (value, text) = match declared {
                Some((Ok(value), after)) => (&**value, after),
                Some((Err(reason), _)) => return Err(*reason),
                None => (b"{".as_slice(), rest),
            };
            if substituted.len() + value.len() > MAX_URL_LEN {
                return Err(SkipReason::TooLong);
            }
            substituted.extend(value);
        }
        substituted.extend(text);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::session::playlist::NotRewritten;
    use crate::session::playlist::testing::{check, rewrite, try_rewrite};

    /// Calls [`check`] on a playlist that consists of `#EXTM3U` and `lines`.
    fn check_lines(lines: &str, targets_per_grant: &[&str]) -> Vec<String> {
        check(&format!("#EXTM3U\n{lines}"), targets_per_grant)
    }

    #[test]
    fn the_tag_and_not_the_file_name_decides_whether_a_url_is_a_playlist() {
        let lines = "#EXT-X-STREAM-INF:BANDWIDTH=1\n# note\n\nlow?<P>\n#EXTINF:4,\nb.m3u8?<M>";
        check_lines(lines, &["/v/a/low", "/v/a/b.m3u8"]);
    }

    #[test]
    fn each_url_attribute_gets_a_grant() {
        for line in [
            r#"#EXT-X-KEY:METHOD=AES-128,URI="x?<M>",IV=0x1"#,
            r#"#EXT-X-SESSION-KEY:METHOD=AES-128, URI="x?<M>""#,
            r#"#EXT-X-MAP:URI="x?<M>",BYTERANGE="9@0""#,
            r#"#EXT-X-MAP:URI=x?<M>,BYTERANGE="9@0""#,
            r#"#EXT-X-MEDIA:TYPE=AUDIO,NAME="a,URI=",URI="x?<P>""#,
            r#"#EXT-X-I-FRAME-STREAM-INF:CODECS="a,b",URI="x?<P>""#,
            r#"#EXT-X-IMAGE-STREAM-INF:URI="x?<P>""#,
            r#"#EXT-X-PART:DURATION=1,URI="x?<M>""#,
            r#"#EXT-X-PRELOAD-HINT:TYPE=PART,URI="x?<M>""#,
            r#"#EXT-X-SESSION-DATA:DATA-ID="d",URI="x?<M>""#,
            r#"#EXT-X-CONTENT-STEERING:SERVER-URI="x?<S>""#,
            r#"#EXT-X-DATERANGE:ID="1",X-ASSET-URI="x?<P>""#,
            r#"#EXT-X-DATERANGE:ID="1",X-ASSET-LIST="x?<A>""#,
            "#EXT-X-PREFETCH:x?<M>",
        ] {
            check_lines(line, &["/v/a/x"]);
        }
    }

    #[test]
    fn the_class_and_the_extension_give_the_role_of_an_x_uri() {
        for (class, name, role) in [
            ("com.apple.hls.preload", "x.json", "<A>"),
            ("com.apple.hls.preload", "x", "<P>"),
            ("com.example", "x.m3u8", "<P>"),
            ("com.example", "x.json", "<M>"),
        ] {
            let line = format!(r#"#EXT-X-DATERANGE:X-URI="{name}?{role}",CLASS="{class}""#);
            check_lines(&line, &[&format!("/v/a/{name}")]);
        }
    }

    #[test]
    fn external_urls_and_other_text_get_no_grant_and_no_note() {
        let lines = r#"#EXT-X-RENDITION-REPORT:URI="../b/main.m3u8",LAST-MSN=1
# URI="x"
#EXTINF:4,URI="x"
#EXT-X-KEY:METHOD=NONE,X-URI="x",KEYFORMAT="URI=x"
#EXT-X-KEY:URI="skd://cdn.test/v/k"
#EXT-X-KEY:URI="data:text/plain;base64,AA=="
#EXT-X-MAP:URI=""
#EXT-X-MAP:URI="unended
//other.test/v/1.ts"#;
        assert_eq!(check_lines(lines, &[]), [""; 0]);
    }

    #[test]
    fn all_bytes_other_than_grants_are_preserved() {
        check(
            "\u{FEFF}\r\n#EXTM3U\r\n 1.ts?<M> \t\r\n2.ts?b=%2f&a&<M>#t=1?\r\u{E9}.ts?&<M>",
            &["/v/a/1.ts", "/v/a/2.ts?a&b=/", "/v/a/%C3%A9.ts"],
        );
        let latin = try_rewrite(b"#EXTM3U\n#EXTINF:4,\xE9\n1.ts").unwrap().bytes;
        assert!(latin.starts_with(b"#EXTM3U\n#EXTINF:4,\xE9\n1.ts?su-grant="));
    }

    #[test]
    fn variables_are_replaced_once_and_may_use_earlier_ones() {
        let lines = r#"#EXT-X-DEFINE:NAME="dir",VALUE="/v/b"
#EXT-X-DEFINE:VALUE="{$dir}/{$late}?id=7",NAME="all"
#EXT-X-DEFINE:NAME="late",VALUE="z"
#EXT-X-DEFINE:NAME="host",VALUE="//other.test"
#EXT-X-MAP:URI="{$dir}/{$late}{x}?<M>"
{$all}&<M>
{$host}/v/1.ts"#;
        check_lines(lines, &["/v/b/z{x}", "/v/b/{$late}?id=7"]);
    }

    #[test]
    fn a_skipped_url_is_reported_without_its_query() {
        let lines = format!(
            r#"#EXT-X-DEFINE:IMPORT="i"
#EXT-X-DEFINE:QUERYPARAM="q"
#EXT-X-DEFINE:NAME="via",VALUE="{{$q}}"
#EXT-X-DEFINE:NAME="hash",VALUE="a#b"
{{$i}}.ts
1.ts?t={{$via}}
{{$hash}}
/other/"1".ts?secret=1
100%.ts
a%2F..%2Fb
/{}/other.test/
2.ts?su-grant
3.ts?{}"#,
            '\t',
            "a&".repeat(65)
        );
        let rewritten = rewrite(&format!("#EXTM3U\n{lines}"));
        assert!(rewritten.bytes.ends_with(lines.as_bytes()));
        assert_eq!(
            rewritten.notes,
            [
                r#"no grant for "/other/\"1\".ts": it falls under another rule"#,
                r#"no grant for "{$i}.ts" and 1 more: it uses a variable from IMPORT or QUERYPARAM"#,
                r#"no grant for "{$hash}": one of its variables holds a #"#,
                r#"no grant for "/v/a/100%.ts" and 2 more: it has a control character, a broken % escape or a hidden .."#,
                r#"no grant for "/v/a/2.ts": it has a su-grant parameter already"#,
                r#"no grant for "/v/a/3.ts": it has over 8192 bytes or 64 parameters"#,
            ]
        );
    }

    #[test]
    fn variable_expansion_is_limited_by_the_work_budget() {
        let start = format!(
            "#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"i\"\n#EXT-X-DEFINE:NAME=\"a\",VALUE=\"{}\"\n",
            "a".repeat(8000)
        );
        for line in ["{$a}{$i}\n", "{$a}{$a}\n", "#EXT-X-DEFINE:NAME=b,VALUE={$a}\n"] {
            let body = start.clone() + &line.repeat(20_000);
            assert_eq!(try_rewrite(body.as_bytes()).err(), Some(NotRewritten::TooLarge), "{line}");
        }
    }
}
