//! Masks the secrets in a line of a policy, so that an error message can quote the line.
//!
//! The line may be invalid, and a secret may be written under a misspelt key or with no key. The
//! excerpt therefore shows only keys, and the values of options that are known not to be secret.

use super::options::{Kind, Vocabulary, is_safe_to_quote};

const MASK: &str = "********";
const MAX_WIDTH: usize = 160;

/// Returns `line` with possible secrets masked, truncated to [`MAX_WIDTH`] characters.
pub fn excerpt(line: &str, vocabulary: Vocabulary) -> String {
    let line: String = line.chars().take(MAX_WIDTH * 4).collect();
    let mut rest = line.trim_start_matches([' ', '\t', '-', '{', '[']);
    let mut shown = line.strip_suffix(rest).unwrap_or_default().to_owned();
    while !rest.is_empty() {
        let (label, is_safe) = match parse_key(rest, vocabulary) {
            Some((name, label)) => (label, is_safe_to_show(name, vocabulary) == Some(true)),
            None => ("", false),
        };
        let (value, punctuation, next) =
            split_at_known_key(rest.strip_prefix(label).unwrap_or_default(), vocabulary);
        // A trailing comment is dropped, and a value that seems to contain another key is masked,
        // because either could contain a misplaced secret.
        let without_comment = value.split(" #").next().unwrap_or_default();
        let may_contain_secret = without_comment.replace("://", "").contains(": ")
            || without_comment.contains("\":")
            || without_comment.contains("secret");
        shown.push_str(label);
        shown.push_str(match is_safe && !may_contain_secret {
            true => without_comment,
            false if value.trim_matches([' ', '{', '[']).is_empty() => value,
            false => MASK,
        });
        shown.push_str(punctuation);
        rest = next;
    }
    let ellipsis = if shown.chars().count() > MAX_WIDTH { "..." } else { "" };
    let printable = |c: char| if c.is_control() && c != '\t' { '?' } else { c };
    shown.trim_end().chars().take(MAX_WIDTH).map(printable).chain(ellipsis.chars()).collect()
}

/// Returns whether the value of the option `name` may be shown, or `None` if there is no such
/// option.
fn is_safe_to_show(name: &str, vocabulary: Vocabulary) -> Option<bool> {
    let mut options = (vocabulary.options)().filter(|option| option.name == name).peekable();
    options.peek()?;
    Some(options.all(|option| {
        !matches!(
            option.kind,
            Kind::Secret | Kind::Keys(_) | Kind::Section(_) | Kind::NamedSections(_) | Kind::Tagged
        )
    }))
}

/// Parses the key that `text` starts with. Returns the key's name, and the text up to the start of
/// the value, including any quotes and the colon.
fn parse_key(text: &str, vocabulary: Vocabulary) -> Option<(&str, &str)> {
    let (quoted, value) = text.split_once(':')?;
    let name = quoted.trim_end().trim_matches(['"', '\'']);
    let is_delimited = value.is_empty() || value.starts_with([' ', '\t']) || name != quoted;
    let label = text.strip_suffix(value.trim_start())?;
    (is_safe_to_quote(name) && (is_delimited || is_safe_to_show(name, vocabulary).is_some()))
        .then_some((name, label))
}

/// Splits `text` into a value, the punctuation after it, and the rest, which starts at the next
/// known key that is not inside a quoted string.
fn split_at_known_key(text: &str, vocabulary: Vocabulary) -> (&str, &str, &str) {
    let (mut quote, mut escaped) = (None, false);
    for (at, c) in text.char_indices() {
        match (quote, c) {
            (Some('"'), _) if escaped || c == '\\' => escaped = !escaped,
            (Some(open), _) => quote = Some(open).filter(|&open| open != c),
            (None, '"' | '\'') => quote = Some(c),
            (None, ',' | '{') => {
                let (value, tail) = text.split_at(at);
                let next = tail.trim_start_matches([',', '{', ' ']);
                if parse_key(next, vocabulary)
                    .is_some_and(|(name, _)| is_safe_to_show(name, vocabulary).is_some())
                {
                    return (value, tail.strip_suffix(next).unwrap_or_default(), next);
                }
            }
            _ => {}
        }
    }
    (text, "", "")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::options::OptionSpec;

    const OPTIONS: &[OptionSpec] = &[
        OptionSpec::new("algorithm", Kind::Tag, ""),
        OptionSpec::new("default", Kind::Tagged, ""),
        OptionSpec::new("denyCode", Kind::Number(400, 499), ""),
        OptionSpec::new("keys", Kind::Keys(&[]), ""),
        OptionSpec::new("path", Kind::Text, ""),
        OptionSpec::new("salt", Kind::Secret, ""),
        OptionSpec::new("secret", Kind::Secret, ""),
        OptionSpec::new("ttl", Kind::Number(0, 1), ""),
    ];
    const VOCABULARY: Vocabulary =
        Vocabulary { options: || Box::new(OPTIONS.iter()), algorithms_with_option: |_| None };

    #[test]
    fn only_values_known_to_be_safe_are_shown() {
        for (line, shown) in [
            ("    denyCode: 200", "    denyCode: 200"),
            ("  - path: https://example.com/a # hunter2", "  - path: https://example.com/a"),
            ("  secret: hunter2", "  secret: ********"),
            ("  secert: hunter2", "  secert: ********"),
            ("  secret:hunter2", "  secret:********"),
            ("  secret hunter2", "  ********"),
            ("  hunter2", "  ********"),
            ("  keys: [hunter2]", "  keys: ********"),
            ("  salt: hunter2", "  salt: ********"),
            ("{algorithm: x, secert: hunter2}", "{algorithm: ********"),
            ("{secret: 'a, path: hunter2', ttl: x}", "{secret: ********, ttl: x}"),
            (
                r#"{"default":{"secret":"a\",\"ttl\":2","ttl":-1}}"#,
                r#"{"default":{"secret":********,"ttl":-1}}"#,
            ),
        ] {
            assert_eq!(excerpt(line, VOCABULARY), shown);
        }
    }

    #[test]
    fn a_control_character_cannot_reach_the_terminal() {
        assert_eq!(excerpt("\tpath: /a\x1B[2J", VOCABULARY), "\tpath: /a?[2J");
    }

    #[test]
    fn a_line_is_cut_after_160_characters() {
        let line = |len| format!("path: {}", "é".repeat(len));
        assert_eq!(excerpt(&line(154), VOCABULARY), line(154));
        assert_eq!(excerpt(&line(155), VOCABULARY), line(154) + "...");
    }
}
