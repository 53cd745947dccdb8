//! What a web page, a chat or a word processor leaves in text that was copied from it.

use super::diagnostic::Fault;

pub fn is_typographic_quote(c: char) -> bool {
    matches!(c, '‘'..='‟' | '«' | '»' | '‹' | '›' | '´' | '′' | '″' | '＂' | '＇')
}

/// Names a character that passes for a plain space, or for nothing.
pub fn unseen(c: char) -> Option<&'static str> {
    match c {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => Some("a no-break space"),
        '\u{2000}'..='\u{200A}' | '\u{205F}' => Some("a typographic space"),
        // The soft hyphen, characters of no width, and marks of direction.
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

/// Names the first character that has no place in a key, a number or a choice.
pub fn odd_character(text: &str) -> Option<&'static str> {
    text.chars().find_map(|c| match c {
        '\u{3000}' => Some("a full-width space"),
        '：' => Some("a full-width colon"),
        _ if is_typographic_quote(c) => Some("a typographic quote"),
        _ => unseen(c),
    })
}

/// Puts the likely cause in the place of a parser's complaint, which often comes lines later.
pub fn blame(fault: Fault, source: &str) -> Fault {
    if !fault.is_syntax {
        return fault;
    }
    let mut lines = (1..).zip(source.lines()).take(fault.line as usize);
    let found = lines.find_map(|(number, line)| {
        let message = if ["```", "~~~"].iter().any(|fence| line.trim_start().starts_with(fence)) {
            "this line is a Markdown code fence; remove it, and keep only what stands between the fences".into()
        } else {
            format!("this line has {}; retype it", odd_character(before_value(line))?)
        };
        Some(Fault::new(number, message))
    });
    found.unwrap_or_else(|| {
        let line = source.lines().nth((fault.line as usize).saturating_sub(1));
        match line.and_then(odd_character) {
            Some(name) => {
                Fault { message: format!("{}; this line has {name}", fault.message), ..fault }
            }
            None => fault,
        }
    })
}

/// A line's indentation and key, and the one character after its colon. A value or a comment may
/// hold anything.
fn before_value(line: &str) -> &str {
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

    fn blamed(line: usize, source: &str) -> String {
        let fault = blame(Fault::syntax(line, "bad".into()), source);
        format!("{}: {}", fault.line, fault.message)
    }

    #[test]
    fn look_alikes_are_named_and_letters_are_not() {
        assert_eq!(
            ["a\u{A0}", "a\u{200B}", "“a”", "a：", "é中 '\"`"].map(odd_character),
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
    fn an_earlier_line_is_blamed_for_its_indentation_key_or_colon() {
        for line in ["\u{A0}b: 1", "b\u{A0}: 1", "- b:\u{A0}1"] {
            assert_eq!(
                blamed(3, &format!("a:\n{line}\nc")),
                "2: this line has a no-break space; retype it"
            );
        }
        assert!(blamed(2, "```yaml\na: 1").starts_with("1: this line is a Markdown code fence"));
    }

    #[test]
    fn a_value_a_comment_or_a_later_line_is_not_blamed() {
        assert_eq!(blamed(3, "a: “b”\n# “c”\nd\n\u{A0}e: 1"), "3: bad");
        assert_eq!(blamed(1, "a: “b”"), "1: bad; this line has a typographic quote");
    }

    #[test]
    fn a_fault_that_is_not_of_syntax_stays() {
        assert_eq!(blame(Fault::new(2, "too deep"), "```\na").message, "too deep");
    }
}
