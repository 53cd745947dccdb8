//! Splits a key file into its PEM blocks.

use memchr::memmem;
use pem::Pem;

const BEGIN: &[u8] = b"-----BEGIN ";

/// The error for a PEM block that was copied from a quoted string without being unescaped.
pub const ESCAPED_LINE_BREAKS: &str = "the PEM has \\n written in place of its line breaks, as in \
    JSON or a .env file; replace each with a real line break";
const DAMAGED: &str = "the PEM is damaged: a block is cut short, or is not base64";

/// Returns the blocks of `text` that may contain a key, in order. Each block is parsed separately,
/// so that a damaged one does not hide the others.
///
/// Text around the blocks is ignored, as RFC 7468 requires. The `EC PARAMETERS` block that `openssl
/// ecparam` writes before a key is ignored too, because the key itself names its curve.
pub fn key_blocks(text: &[u8]) -> impl Iterator<Item = Result<Pem, &'static str>> {
    let starts = memmem::find_iter(text, BEGIN);
    let ends = memmem::find_iter(text, BEGIN).skip(1).chain([text.len()]);
    starts
        .zip(ends)
        .filter_map(|(start, end)| text.get(start..end))
        .map(parse)
        .filter(|block| !block.as_ref().is_ok_and(|block| block.tag().ends_with(" PARAMETERS")))
}

fn parse(block: &[u8]) -> Result<Pem, &'static str> {
    pem::parse(block).map_err(|_| match memmem::find(block, br"\n") {
        Some(_) => ESCAPED_LINE_BREAKS,
        None => DAMAGED,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(tag: &str) -> String {
        format!("-----BEGIN {tag}-----\nAAAA\n-----END {tag}-----\n")
    }

    fn tags(text: &str) -> Vec<Result<String, &'static str>> {
        key_blocks(text.as_bytes()).map(|block| Ok(block?.tag().to_owned())).collect()
    }

    #[test]
    fn parameters_and_surrounding_text_are_skipped() {
        let text = format!("C:\\new\n{}note\n{}end", block("EC PARAMETERS"), block("PUBLIC KEY"));
        assert_eq!(tags(&text), [Ok("PUBLIC KEY".into())]);
    }

    #[test]
    fn a_damaged_block_does_not_hide_the_next() {
        let text = format!("-----BEGIN A-----\nAA\n{}", block("B"));
        assert_eq!(tags(&text), [Err(DAMAGED), Ok("B".into())]);
    }

    #[test]
    fn escaped_line_breaks_get_their_own_error() {
        for escape in [r"\n", r"\r\n", r"\\n"] {
            assert_eq!(tags(&block("A").replace('\n', escape)), [Err(ESCAPED_LINE_BREAKS)]);
        }
    }
}
