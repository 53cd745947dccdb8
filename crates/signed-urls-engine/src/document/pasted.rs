//! Detects what copying from a web page, a chat or a word processor leaves in a policy: typographic
//! quotes, invisible characters and Markdown code fences.

use super::diagnostic::FatalError;

pub fn is_typographic_quote(c: char) -> bool {
    matches!(c, '‘'..='‟' | '«' | '»' | '‹' | '›' | '´' | '′' | '″' | '＂' | '＇')
}

/// Returns a description of `c` if it is invisible or looks like an ordinary space.
pub fn describe_invisible(c: char) -> Option<&'static str> {
    match c {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => Some("a no-break space"),
        '\u{2000}'..='\u{200A}' | '\u{205F}' => Some("a typographic space"),
        // These are the soft hyphen, zero-width characters and text direction marks.
        '\u{AD}'
        | '\u{61C}'
        | '\u{180E}'
        | '\u{200B}'..='\u{200F}'
        | '\u{2028}'..='\u{202E}'
        | '\u{2060}'..='\u{2069}'
        | '\u{FEFF}' => Some("an invisible character"),
        _ => None,
    }
}

/// Returns a description of the first invisible or lookalike character in `text`. Such characters
/// do not belong in a key, a number or a choice.
pub fn find_suspicious_character(text: &str) -> Option<&'static str> {
    text.chars().find_map(|c| match c {
        '\u{3000}' => Some("a full-width space"),
        '：' => Some("a full-width colon"),
        _ if is_typographic_quote(c) => Some("a typographic quote"),
        _ => describe_invisible(c),
    })
}

/// Replaces a syntax error with its likely cause, if there is a code fence or a pasted character on
/// or before its line. The parser often fails several lines after the real mistake.
pub fn find_likely_cause(error: FatalError, source: &str) -> FatalError {
    if !error.is_syntax_error {
        return error;
    }
    let mut lines = (1..).zip(source.lines()).take(error.line as usize);
    let found = lines.find_map(|(number, line)| {
        let message = if ["```", "~~~"].iter().any(|fence| line.trim_start().starts_with(fence)) {
            "this line is a Markdown code fence; remove it, and keep only what stands between the fences".into()
        } else {
            format!("this line has {}; retype it", find_suspicious_character(text_before_value(line))?)
        };
        Some(FatalError::new(number, message))
    });
    found.unwrap_or_else(|| {
        let line = source.lines().nth((error.line as usize).saturating_sub(1));
        match line.and_then(find_suspicious_character) {
            Some(name) => {
                FatalError { message: format!("{}; this line has {name}", error.message), ..error }
            }
            None => error,
        }
    })
}

/// Returns the line's indentation, its key, the colon and the character after the colon. The rest
/// is left out because a value or a comment may contain any character.
fn text_before_value(line: &str) -> &str {
    let rest = line.trim_start_matches(|c: char| c.is_whitespace() || c == '-');
    let is_in_key = |c: char| c.is_ascii_alphanumeric() || c == '"' || !c.is_ascii();
    let after_key = rest.trim_start_matches(is_in_key);
    let value = match after_key.strip_prefix(':') {
        Some(value) => value.strip_prefix(|_| true).unwrap_or(value),
        None => rest,
    };
    line.strip_suffix(value).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn likely_cause(line: usize, source: &str) -> String {
        let error = find_likely_cause(FatalError::syntax(line, "bad".into()), source);
        format!("{}: {}", error.line, error.message)
    }

    #[test]
    fn lookalike_characters_are_reported_but_letters_are_not() {
        assert_eq!(
            ["a\u{A0}", "a\u{200B}", "“a”", "a：", "é中 '\"`"].map(find_suspicious_character),
            [
                Some("a no-break space"),
                Some("an invisible character"),
                Some("a typographic quote"),
                Some("a full-width colon"),
                None
            ]
        );
    }

    #[test]
    fn a_pasted_character_before_an_earlier_value_is_the_likely_cause() {
        for line in ["\u{A0}b: 1", "b\u{A0}: 1", "- b:\u{A0}1"] {
            assert_eq!(
                likely_cause(3, &format!("a:\n{line}\nc")),
                "2: this line has a no-break space; retype it"
            );
        }
        assert!(
            likely_cause(2, "```yaml\na: 1").starts_with("1: this line is a Markdown code fence")
        );
    }

    #[test]
    fn a_value_a_comment_or_a_later_line_is_never_the_likely_cause() {
        assert_eq!(likely_cause(3, "a: “b”\n# “c”\nd\n\u{A0}e: 1"), "3: bad");
        assert_eq!(likely_cause(1, "a: “b”"), "1: bad; this line has a typographic quote");
    }

    #[test]
    fn an_error_other_than_a_syntax_error_is_unchanged() {
        assert_eq!(find_likely_cause(FatalError::new(2, "too deep"), "```\na").message, "too deep");
    }
}
