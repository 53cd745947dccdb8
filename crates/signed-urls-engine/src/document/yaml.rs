//! YAML to a document. It is read as events, since deserializing would lose the lines and turn
//! the secret `0012345` into a number.

use std::borrow::Cow;
use std::cell::Cell;

use rustc_hash::FxHashMap;
use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, Tag};
use zeroize::Zeroize;

use super::diagnostic::Fault;
use super::tree::{Builder, Document, Shape};

/// The parser holds every token of a `{…}` or `[…]` until it knows whether that is a key. This
/// bounds them, by the punctuation that it may read without giving an event.
const MAX_MARKS_AHEAD: usize = 200_000;
const MAX_ANCHORS: usize = 200_000;

pub fn parse(source: &str) -> Result<Document, Fault> {
    let mut builder = Builder::new(source);
    let mut anchors = FxHashMap::default();
    let mut open_anchors = Vec::new();
    let mut documents = 0;
    let (marks_ahead, mut line) = (Cell::new(0), 1);
    let characters = source.split_inclusive('\n').flat_map(|text| {
        let counts = !matches!(text.trim_start().as_bytes(), [] | [b'#', ..]);
        text.chars().map(move |c| {
            (
                c,
                counts
                    && matches!(
                        c,
                        '\n' | ',' | ':' | '?' | '[' | '{' | '&' | '*' | '!' | '"' | '\''
                    ),
            )
        })
    });
    let characters = characters.map_while(|(c, is_mark)| {
        marks_ahead.set(marks_ahead.get() + usize::from(is_mark));
        (marks_ahead.get() <= MAX_MARKS_AHEAD).then_some(c)
    });
    for event in Parser::new_from_iter(characters) {
        if marks_ahead.replace(0) > MAX_MARKS_AHEAD {
            let message = "what follows is too long to read as one {...} or [...]; use JSON, or YAML's indented style";
            return Err(Fault::new(line, message));
        }
        let (event, span) = event.map_err(|error| syntax_error(&error, source))?;
        line = span.start.line();
        let (anchor, built) = match event {
            Event::DocumentStart(_) => {
                documents += 1;
                continue;
            }
            // An empty document after a final `---` loses nothing.
            Event::Scalar(text, ScalarStyle::Plain, ..) if documents > 1 && is_null(&text) => {
                continue;
            }
            Event::Scalar(..) | Event::SequenceStart(..) | Event::MappingStart(..)
                if documents > 1 =>
            {
                return Err(Fault::new(
                    line,
                    "a second YAML document starts here; a policy is one",
                ));
            }
            Event::Scalar(text, style, anchor, tag) => {
                refuse_tag(tag.as_deref(), line)?;
                let null = style == ScalarStyle::Plain && is_null(&text);
                let built = builder.scalar(line, (!null).then_some(&text));
                if let Cow::Owned(mut copy) = text {
                    copy.zeroize();
                }
                (anchor, built?)
            }
            Event::SequenceStart(anchor, ref tag) | Event::MappingStart(anchor, ref tag) => {
                refuse_tag(tag.as_deref(), line)?;
                let is_map = matches!(event, Event::MappingStart(..));
                builder.open(line, if is_map { Shape::Map } else { Shape::List })?;
                open_anchors.push(anchor);
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                (open_anchors.pop().unwrap_or(0), builder.close())
            }
            Event::Alias(anchor) => {
                let inside = || Fault::new(line, "this alias stands inside its own anchor");
                (0, builder.repeat(line, *anchors.get(&anchor).ok_or_else(inside)?)?)
            }
            _ => continue,
        };
        if anchor > MAX_ANCHORS {
            return Err(Fault::new(line, "a policy has at most 200,000 anchors"));
        } else if anchor != 0 {
            anchors.insert(anchor, built);
        }
    }
    Ok(builder.finish())
}

fn is_null(plain: &str) -> bool {
    matches!(plain, "" | "~" | "null" | "Null" | "NULL")
}

/// `secret: !env KEY` must not make `KEY` the secret.
fn refuse_tag(tag: Option<&Tag>, line: usize) -> Result<(), Fault> {
    let plain = ["str", "int", "bool", "map", "seq", "merge"];
    match tag {
        Some(tag) if !(tag.is_yaml_core_schema() && plain.contains(&tag.suffix.as_str())) => {
            Err(Fault::new(line, "YAML tags are not supported; quote a value that starts with !"))
        }
        _ => Ok(()),
    }
}

fn syntax_error(error: &ScanError, source: &str) -> Fault {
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
    // One of the parser's messages quotes a character, which could be a secret's.
    let info = error.info().split(": `").next().unwrap_or_default();
    Fault::syntax(line, format!("not valid YAML: {info}{hint}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::tree::tests::outline;

    #[test]
    fn scalars_stay_as_typed() {
        assert_eq!(
            outline(parse("[0012345, 0x1F, 1e3, no, 'null', '', null, ~]")),
            "['0012345'@1, '0x1F'@1, '1e3'@1, 'no'@1, 'null'@1, ''@1, null, null]"
        );
    }

    #[test]
    fn an_alias_is_its_anchor_with_that_line() {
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
    fn a_syntax_error_hints_at_tabs_and_stars_and_quotes_nothing() {
        let fault = |source| outline(parse(source));
        assert!(fault("a:\n\tb: 1").ends_with("; indent with spaces, not tabs"));
        assert!(fault("a: *.ts").ends_with("; quote a value that starts with *"));
        assert_eq!(fault("a: @hunter2"), "1: not valid YAML: unexpected character");
    }

    #[test]
    fn a_flow_too_long_to_hold_is_refused_and_not_cut_short() {
        let source = format!("[{}]", "a,".repeat(200_001));
        assert!(outline(parse(&source)).starts_with("1: what follows is too long"));
    }
}
