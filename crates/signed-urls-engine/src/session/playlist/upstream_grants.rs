//! Removes the `su-grant` parameters that a playlist already has when it arrives.
//!
//! Such a grant belongs to another session, so no viewer may see it. The whole text is searched,
//! because the grant may be on a URL that gets no new one, or in a comment. The playlist is then
//! parsed as if the parameters had never been there.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem;

use super::budget::WorkBudget;
use super::edits::Edit;
use super::{Format, NotRewritten};
use crate::session::subject::PARAMETER;
use crate::wire::bytes::split_at;

/// The bytes that can follow the last parameter of a URL, in any of the formats.
const URL_TERMINATORS: &[u8] = b"#\"'<], \t\r\n";

/// The ways in which a format can write `&` and `=`. A form comes before any that is its prefix.
struct Syntax {
    ampersands: &'static [&'static [u8]],
    equals_signs: &'static [&'static [u8]],
}

const TEXT_OR_XML: Syntax =
    Syntax { ampersands: &[b"&amp;", b"&#38;", b"&#x26;", b"&"], equals_signs: &[b"="] };
const JSON: Syntax = Syntax { ampersands: &[br"\u0026", b"&"], equals_signs: &[br"\u003d", b"="] };

/// The byte ranges of the grants in a playlist, each with its separator, in ascending order.
pub struct UpstreamGrants(Vec<Range<usize>>);

impl UpstreamGrants {
    pub fn find(
        text: &[u8],
        format: Format,
        budget: &mut WorkBudget,
    ) -> Result<Self, NotRewritten> {
        let is_json = matches!(format, Format::AssetList | Format::SteeringManifest);
        let syntax = if is_json { JSON } else { TEXT_OR_XML };
        let mut ranges = Vec::<Range<usize>>::new();
        for start in memmem::find_iter(text, PARAMETER) {
            let previous_end = ranges.last().map_or(0, |range| range.end);
            if start < previous_end {
                continue;
            }
            budget.spend(size_of::<Range<usize>>() + size_of::<Edit>())?;
            let (before, rest) = split_at(text, start);
            let before = split_at(before, previous_end).1;
            // A value contains no separator, so this test keeps each byte from being read twice.
            if syntax.separator(before, b"").is_some()
                && let Some(after) = syntax.skip_grants(rest)
                && let Some((left, right)) = syntax.separator(before, after)
            {
                ranges.push(start - left..text.len() - after.len() + right);
            }
        }
        if !ranges.is_empty() {
            budget.spend(text.len())?;
        }
        Ok(Self(ranges))
    }

    /// Returns `text` without the grants.
    pub fn remove_from<'t>(&self, text: &'t [u8]) -> Cow<'t, [u8]> {
        if self.0.is_empty() {
            return text.into();
        }
        let (mut kept, mut start) = (Vec::with_capacity(text.len()), 0);
        for range in &self.0 {
            kept.extend(text.get(start..range.start).unwrap_or_default());
            start = range.end;
        }
        kept.extend(split_at(text, start).1);
        kept.into()
    }

    /// Converts `edits` to the text from [`Self::remove_from`] into edits to the original text,
    /// which also remove the grants.
    pub fn merge_into(self, edits: Box<[Edit]>) -> Box<[Edit]> {
        if self.0.is_empty() {
            return edits;
        }
        let mut merged = Vec::with_capacity(edits.len() + self.0.len());
        let mut grants =
            self.0.iter().map(|range| (range.start as u32, range.end as u32)).peekable();
        let mut removed = 0;
        for edit in edits {
            let (Edit::AddGrant { at, .. } | Edit::Remove { start: at, .. }) = edit;
            while let Some((start, end)) = grants.next_if(|(start, _)| start - removed <= at) {
                merged.push(Edit::Remove { start, end });
                removed += end - start;
            }
            let at = at + removed;
            merged.push(match edit {
                Edit::AddGrant { separator, grant, .. } => Edit::AddGrant { at, separator, grant },
                Edit::Remove { end, .. } => {
                    // The grants inside a removed element need no edit of their own.
                    while let Some(inner) = grants.next_if(|(start, _)| start - removed < end) {
                        removed += inner.1 - inner.0;
                    }
                    Edit::Remove { start: at, end: end + removed }
                }
            });
        }
        merged.extend(grants.map(|(start, end)| Edit::Remove { start, end }));
        merged.into()
    }
}

impl Syntax {
    /// Returns the text after the `su-grant` parameters with which `text` starts, or None if it
    /// starts with none.
    fn skip_grants<'t>(&self, text: &'t [u8]) -> Option<&'t [u8]> {
        let skip_next = |text: &&'t [u8]| self.skip_grant(strip_any(text, self.ampersands)?);
        std::iter::successors(self.skip_grant(text), skip_next).last()
    }

    fn skip_grant<'t>(&self, text: &'t [u8]) -> Option<&'t [u8]> {
        let value = strip_any(text.strip_prefix(PARAMETER.as_bytes())?, self.equals_signs)?;
        let len = value.iter().take_while(|byte| is_in_grant(byte)).count();
        let after = split_at(value, len).1;
        // If the value went on, removing its start would join the rest of it to the URL's path.
        let is_whole = after.first().is_none_or(|byte| URL_TERMINATORS.contains(byte))
            || strip_any(after, self.ampersands).is_some();
        is_whole.then_some(after)
    }

    /// Returns how many bytes before and after a parameter must be removed with it, or None if the
    /// text `before` it shows that it is not a parameter.
    fn separator(&self, before: &[u8], after: &[u8]) -> Option<(usize, usize)> {
        if let Some(ampersand) = self.ampersands.iter().find(|form| before.ends_with(form)) {
            return Some((ampersand.len(), 0));
        }
        // A quote starts a query that has no URL, such as a variable's value.
        match (before.last()?, strip_any(after, self.ampersands)) {
            (b'?' | b'"' | b'\'', Some(rest)) => Some((0, after.len() - rest.len())),
            (b'?', None) => Some((1, 0)),
            (b'"' | b'\'', None) => Some((0, 0)),
            _ => None,
        }
    }
}

/// Returns true for a byte of a grant, which may have gained padding or percent-encoding.
fn is_in_grant(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_=%".contains(byte)
}

fn strip_any<'t>(text: &'t [u8], prefixes: &[&[u8]]) -> Option<&'t [u8]> {
    prefixes.iter().find_map(|prefix| text.strip_prefix(*prefix))
}

#[cfg(test)]
mod tests {
    use crate::session::playlist::Format;
    use crate::session::playlist::testing::try_rewrite_as;

    /// Checks that `with_grants` is rewritten to the same bytes as `without_grants`.
    fn check_same(format: Format, with_grants: &str, without_grants: &str) {
        let [actual, expected] = [with_grants, without_grants].map(|body| {
            String::from_utf8(try_rewrite_as(format, body.as_bytes()).unwrap().bytes).unwrap()
        });
        assert_eq!(actual, expected);
    }

    #[test]
    fn an_hls_playlist_loses_every_grant_that_it_arrives_with() {
        for (with_grants, without_grants) in [
            ("1.ts?su-grant=OLD\n2.ts?su-grant=OLD#t", "1.ts\n2.ts#t"),
            ("1.ts?su-grant=OLD&a=1&su-grant=OLD%3D&b", "1.ts?a=1&b"),
            ("1.ts?su-grant=OLD&su-grant=", "1.ts"),
            (
                "//other.test/1.ts?su-grant=OLD\n/w/1.ts?a&su-grant=OLD",
                "//other.test/1.ts\n/w/1.ts?a",
            ),
            ("#EXT-X-RENDITION-REPORT:URI=\"b?su-grant=OLD\"", "#EXT-X-RENDITION-REPORT:URI=\"b\""),
            ("#EXT-X-MAP:URI=i?su-grant=OLD,A=1", "#EXT-X-MAP:URI=i,A=1"),
            ("#EXT-X-DEFINE:NAME=q,VALUE=\"su-grant=OLD&a\"", "#EXT-X-DEFINE:NAME=q,VALUE=\"a\""),
        ] {
            let [with_grants, without_grants] =
                [with_grants, without_grants].map(|lines| format!("\u{FEFF}#EXTM3U\n{lines}"));
            check_same(Format::HlsOrDash, &with_grants, &without_grants);
        }
    }

    #[test]
    fn grants_are_found_in_the_escapes_of_xml_and_json() {
        check_same(
            Format::HlsOrDash,
            "<MPD><PatchLocation>p?su-grant=OLD</PatchLocation><Location>a?b&amp;su-grant=OLD</Location>
            <Location><![CDATA[c?su-grant=OLD]]></Location><Period x:href='d?su-grant=OLD&#38;e'/></MPD>",
            "<MPD><Location>a?b</Location>
            <Location><![CDATA[c]]></Location><Period x:href='d?e'/></MPD>",
        );
        check_same(
            Format::SteeringManifest,
            r#"{"RELOAD-URI": "a?b\u0026su-grant\u003dOLD", "X": "c?su-grant=OLD"}"#,
            r#"{"RELOAD-URI": "a?b", "X": "c"}"#,
        );
    }

    #[test]
    fn text_that_only_resembles_the_parameter_is_kept() {
        for url in
            ["1.ts?xsu-grant=a", "1.ts?su-grants=a", "1.ts?su-grant=a/../b", r"1?su-grant\u003d"]
        {
            let body = format!("#EXTM3U\n{url}");
            let rewritten = try_rewrite_as(Format::HlsOrDash, body.as_bytes()).unwrap();
            assert!(rewritten.bytes.starts_with(body.as_bytes()), "{url}");
        }
    }
}
