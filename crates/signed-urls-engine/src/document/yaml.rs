//! Parses YAML into a [`Document`]. The parser's events are used directly, because deserializing
//! would lose the line numbers and turn the secret `0012345` into a number.

use std::borrow::Cow;
use std::cell::Cell;

use rustc_hash::FxHashMap;
use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, Tag};
use zeroize::Zeroize;

use super::diagnostic::FatalError;
use super::tree::{Builder, Document, NodeKind};

/// The maximum number of punctuation characters that the parser may read without producing an
/// event. This limits memory use, because the parser buffers every token of a `{…}` or `[…]` until
/// it knows whether that collection is a mapping key.
const MAX_LOOKAHEAD_PUNCTUATION: usize = 200_000;
const MAX_ANCHORS: usize = 200_000;

pub fn parse(source: &str) -> Result<Document, FatalError> {
    let mut builder = Builder::new(source);
    let mut anchors = FxHashMap::default();
    let mut open_anchors = Vec::new();
    let mut documents = 0;
    let (lookahead, mut line) = (Cell::new(0), 1);
    let characters = source.split_inclusive('\n').flat_map(|text| {
        let has_content = !matches!(text.trim_start().as_bytes(), [] | [b'#', ..]);
        text.chars().map(move |c| {
            (
                c,
                has_content
                    && matches!(
                        c,
                        '\n' | ',' | ':' | '?' | '[' | '{' | '&' | '*' | '!' | '"' | '\''
                    ),
            )
        })
    });
    let characters = characters.map_while(|(c, is_punctuation)| {
        lookahead.set(lookahead.get() + usize::from(is_punctuation));
        (lookahead.get() <= MAX_LOOKAHEAD_PUNCTUATION).then_some(c)
    });
    for event in Parser::new_from_iter(characters) {
        if lookahead.replace(0) > MAX_LOOKAHEAD_PUNCTUATION {
            let message = "what follows is too long to read as one {...} or [...]; use JSON, or YAML's indented style";
            return Err(FatalError::new(line, message));
        }
        let (event, span) = event.map_err(|error| syntax_error(&error, source))?;
        line = span.start.line();
        let (anchor, subtree) = match event {
            Event::DocumentStart(_) => {
                documents += 1;
                continue;
            }
            // A trailing `---` starts an empty second document, which is safe to ignore.
            Event::Scalar(text, ScalarStyle::Plain, ..) if documents > 1 && is_null(&text) => {
                continue;
            }
            Event::Scalar(..) | Event::SequenceStart(..) | Event::MappingStart(..)
                if documents > 1 =>
            {
                return Err(FatalError::new(
                    line,
                    "a second YAML document starts here; a policy is one",
                ));
            }
            Event::Scalar(text, style, anchor, tag) => {
                refuse_tag(tag.as_deref(), line)?;
                let null = style == ScalarStyle::Plain && is_null(&text);
                let subtree = builder.add_scalar(line, (!null).then_some(&text));
                if let Cow::Owned(mut copy) = text {
                    copy.zeroize();
                }
                (anchor, subtree?)
            }
            Event::SequenceStart(anchor, ref tag) | Event::MappingStart(anchor, ref tag) => {
                refuse_tag(tag.as_deref(), line)?;
                let is_map = matches!(event, Event::MappingStart(..));
                builder.open(line, if is_map { NodeKind::Map } else { NodeKind::List })?;
                open_anchors.push(anchor);
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                (open_anchors.pop().unwrap_or(0), builder.close())
            }
            Event::Alias(anchor) => {
                let recursive_alias =
                    || FatalError::new(line, "this alias stands inside its own anchor");
                (
                    0,
                    builder
                        .add_subtree(line, *anchors.get(&anchor).ok_or_else(recursive_alias)?)?,
                )
            }
            _ => continue,
        };
        if anchor > MAX_ANCHORS {
            return Err(FatalError::new(line, "a policy has at most 200,000 anchors"));
        } else if anchor != 0 {
            anchors.insert(anchor, subtree);
        }
    }
    Ok(builder.finish())
}

fn is_null(scalar: &str) -> bool {
    matches!(scalar, "" | "~" | "null" | "Null" | "NULL")
}

/// Refuses any tag except the basic YAML core tags. If tags were ignored, `secret: !env KEY` would
/// make the text `KEY` the secret.
fn refuse_tag(tag: Option<&Tag>, line: usize) -> Result<(), FatalError> {
    let allowed = ["str", "int", "bool", "map", "seq", "merge"];
    match tag {
        Some(tag) if !(tag.is_yaml_core_schema() && allowed.contains(&tag.suffix.as_str())) => Err(
            FatalError::new(line, "YAML tags are not supported; quote a value that starts with !"),
        ),
        _ => Ok(()),
    }
}

fn syntax_error(error: &ScanError, source: &str) -> FatalError {
    let line = error.marker().line().min(source.lines().count());
    let text = source.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let indent = text.strip_suffix(text.trim_start()).unwrap_or_default();
    let hint = if indent.contains('\t') {
        "; indent with spaces, not tabs"
    } else if [": *", "[*", "- *", ", *"].iter().any(|alias| text.contains(alias)) {
        "; quote a value that starts with *"
    } else {
        ""
    };
    // Remove the character that one of the parser's messages quotes, as it could be part of a
    // secret.
    let info = error.info().split(": `").next().unwrap_or_default();
    FatalError::syntax(line, format!("not valid YAML: {info}{hint}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::tree::tests::outline;

    #[test]
    fn scalars_keep_their_source_text() {
        assert_eq!(
            outline(parse("[0012345, 0x1F, 1e3, no, 'null', '', null, ~]")),
            "['0012345'@1, '0x1F'@1, '1e3'@1, 'no'@1, 'null'@1, ''@1, null, null]"
        );
    }

    #[test]
    fn an_alias_has_the_value_and_line_of_its_anchor() {
        assert_eq!(outline(parse("a: &x [1]\n\nb: *x")), "{'a'@1: ['1'@1], 'b'@3: ['1'@1]}");
        assert_eq!(outline(parse("a: &x\n- *x")), "2: this alias stands inside its own anchor");
    }

    #[test]
    fn a_tag_that_would_change_a_value_is_refused() {
        assert_eq!(outline(parse("!!str 1")), "'1'@1");
        for source in ["a: !env KEY", "a: !!binary YQ==", "a: !str b", "a: !include [b]"] {
            assert_eq!(
                outline(parse(source)),
                "1: YAML tags are not supported; quote a value that starts with !"
            );
        }
    }

    #[test]
    fn a_second_document_is_refused_unless_it_is_empty() {
        assert_eq!(outline(parse("---\na: 1\n---\n")), "{'a'@2: '1'@2}");
        assert_eq!(
            outline(parse("a: 1\n---\nb: 2")),
            "3: a second YAML document starts here; a policy is one"
        );
    }

    #[test]
    fn a_syntax_error_hints_at_tabs_and_asterisks_and_does_not_quote_the_source() {
        let error = |source| outline(parse(source));
        assert!(error("a:\n\tb: 1").ends_with("; indent with spaces, not tabs"));
        assert!(error("a: *.ts").ends_with("; quote a value that starts with *"));
        assert_eq!(error("a: @hunter2"), "1: not valid YAML: unexpected character");
    }

    #[test]
    fn an_oversized_flow_collection_is_refused_and_not_truncated() {
        let source = format!("[{}]", "a,".repeat(200_001));
        assert!(outline(parse(&source)).starts_with("1: what follows is too long"));
    }
}
