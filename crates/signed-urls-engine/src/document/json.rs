//! Parses JSON into a [`Document`]. The YAML parser could read most JSON, but it does not decode
//! surrogate pairs, and it would buffer every token of the outermost `{}`.

use std::fmt;

use serde::Deserializer as _;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use super::diagnostic::FatalError;
use super::tree::{Builder, Document, NodeKind};
use crate::wire::bytes::offset;

pub fn parse(source: &str) -> Result<Document, FatalError> {
    let root = serde_json::from_str(source).map_err(|error| syntax_error(error.line(), &error))?;
    let mut reader =
        Reader { source, builder: Builder::new(source), start: 0, line: 1, fatal_error: None };
    reader.read_value(root)?;
    Ok(reader.builder.finish())
}

/// Visits each JSON value as a slice of the source, which preserves its line number and the exact
/// text of numbers.
struct Reader<'s> {
    source: &'s str,
    builder: Builder,
    /// The byte offset in `source` of the value that was read last.
    start: usize,
    line: usize,
    /// The error of a nested value. It is kept here because serde's error type cannot carry it.
    fatal_error: Option<FatalError>,
}

impl<'s> Reader<'s> {
    fn read_value(&mut self, raw: &'s RawValue) -> Result<(), FatalError> {
        let text = raw.get();
        let start = offset(self.source.as_bytes(), text.as_bytes());
        self.line += self.source.get(self.start..start).unwrap_or_default().matches('\n').count();
        self.start = start;
        let line = self.line;
        match text.as_bytes().first() {
            Some(&open @ (b'{' | b'[')) => {
                self.builder
                    .open(line, if open == b'{' { NodeKind::Map } else { NodeKind::List })?;
                let result = serde_json::Deserializer::from_str(text).deserialize_any(&mut *self);
                result.map_err(|error| {
                    self.fatal_error.take().unwrap_or_else(|| syntax_error(line, &error))
                })?;
                self.builder.close()
            }
            Some(b'"') => {
                let string =
                    serde_json::from_str(text).map_err(|error| syntax_error(line, &error))?;
                self.builder.add_scalar(line, Some(&Zeroizing::<String>::new(string)))?
            }
            _ => self.builder.add_scalar(line, Some(text).filter(|&text| text != "null"))?,
        };
        Ok(())
    }

    fn read_child<E: Error>(&mut self, raw: &'s RawValue) -> Result<(), E> {
        self.fatal_error = self.read_value(raw).err();
        if self.fatal_error.is_some() { Err(E::custom("see fatal_error")) } else { Ok(()) }
    }
}

impl<'s> Visitor<'s> for &mut Reader<'s> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_seq<A: SeqAccess<'s>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            self.read_child(item)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'s>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some((key, value)) = entries.next_entry()? {
            self.read_child(key)?;
            self.read_child(value)?;
        }
        Ok(())
    }
}

fn syntax_error(line: usize, error: &serde_json::Error) -> FatalError {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    let hint = match cause {
        "key must be a string" => "; is there a comma too many, a comment, or a quote missing?",
        _ => "",
    };
    FatalError::syntax(line, format!("not valid JSON: {cause}{hint}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::tree::tests::outline;

    #[test]
    fn scalars_keep_their_source_text() {
        assert_eq!(
            outline(parse(r#"[1.50, 1e3, 123456789012345678901, true, "null", null]"#)),
            "['1.50'@1, '1e3'@1, '123456789012345678901'@1, 'true'@1, 'null'@1, null]"
        );
    }

    #[test]
    fn escapes_and_surrogate_pairs_are_decoded() {
        assert_eq!(outline(parse(r#"{"\u0061": "\/\ud83c\udfac"}"#)), "{'a'@1: '/🎬'@1}");
    }

    #[test]
    fn a_repeated_key_is_kept_and_each_value_has_its_line() {
        let source = "\n{\"a\": [\n1,\n\n{}],\n\"a\":\n2}";
        assert_eq!(outline(parse(source)), "{'a'@2: ['1'@3, {}], 'a'@6: '2'@7}");
    }

    #[test]
    fn an_error_has_a_line_number_and_does_not_quote_the_source() {
        assert_eq!(outline(parse("{\n\"a\": hunter2}")), "2: not valid JSON: expected value");
        assert_eq!(outline(parse("{}\n{}")), "2: not valid JSON: trailing characters");
        assert!(outline(parse("[[\n\n\"\\ud83c\"]]")).starts_with("3: not valid JSON: "));
    }

    #[test]
    fn deep_nesting_is_refused_before_the_stack_runs_out() {
        let source = "[".repeat(10_000) + &"]".repeat(10_000);
        assert_eq!(outline(parse(&source)), "1: the policy is nested more than 64 deep");
    }
}
