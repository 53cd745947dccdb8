//! How a list's file is saved, so that what is added fits what is there.

use signed_urls_engine::revocation::{Entry, MAX_LINE_LEN};

const BYTE_ORDER_MARKS: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];

/// A file's encoding and line end.
#[derive(Clone, Copy)]
pub struct TextFormat {
    encoding: Encoding,
    line_end: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl TextFormat {
    /// That of the file which begins with `start`.
    pub fn detect(start: &[u8]) -> Self {
        let encoding = match start {
            [0xFF, 0xFE, ..] | [1..=255, 0, ..] => Encoding::Utf16Le,
            [0xFE, 0xFF, ..] | [0, 1..=255, ..] => Encoding::Utf16Be,
            _ => Encoding::Utf8,
        };
        Self { encoding, line_end: if start.contains(&b'\r') { "\r\n" } else { "\n" } }
    }

    /// `text`, which is ASCII, and a line end.
    pub fn line(self, text: &str) -> Vec<u8> {
        let bytes = text.bytes().chain(self.line_end.bytes());
        match self.encoding {
            Encoding::Utf8 => bytes.collect(),
            Encoding::Utf16Le => bytes.flat_map(|byte| [byte, 0]).collect(),
            Encoding::Utf16Be => bytes.flat_map(|byte| [0, byte]).collect(),
        }
    }

    /// What ends the last line of a file whose last bytes are `tail`: nothing, if that has an end.
    pub fn missing_line_end(self, tail: &[u8]) -> Vec<u8> {
        match tail {
            [] | [.., b'\n'] | [.., b'\n', 0] => Vec::new(),
            _ if BYTE_ORDER_MARKS.contains(&tail) => Vec::new(),
            // `>>` has added UTF-8 to UTF-16, and a zero byte would spoil that line.
            [.., 1..0x80, 1..0x80] if self.encoding == Encoding::Utf16Be => b"\n".into(),
            _ => self.line(""),
        }
    }

    /// A line of spaces, of `len` bytes or a few more.
    pub fn padding_line(self, len: usize) -> Vec<u8> {
        let characters = len.div_ceil(if self.encoding == Encoding::Utf8 { 1 } else { 2 });
        self.line(&" ".repeat(characters.saturating_sub(self.line_end.len()).max(1)))
    }

    /// `file` without the entries that ended before `cutoff`, and without fillers. All other bytes
    /// stay. So does an entry with a comment, and one whose time is a mistake that someone has yet
    /// to correct. None if no entry goes.
    pub fn prune(self, mut file: &[u8], cutoff: u64) -> Option<Vec<u8>> {
        let mark_len = BYTE_ORDER_MARKS
            .iter()
            .find(|mark| file.starts_with(mark))
            .map_or(0, |mark| mark.len());
        let mut kept = file.split_off(..mark_len)?.to_vec();
        let (mut text, mut has_dropped) = (Vec::new(), false);
        while let Some(line) = self.next_line(&mut file) {
            text.clear();
            text.extend(line.iter().filter(|&&byte| byte != 0));
            let is_parsable =
                line.len() <= MAX_LINE_LEN && (text.is_ascii() || text.len() == line.len());
            let is_expired = |entry: Entry| {
                entry.check_until().is_ok() && entry.until.is_some_and(|until| until < cutoff)
            };
            if is_parsable
                && !text.contains(&b'#')
                && Entry::parse(&text).is_ok_and(|entry| entry.is_some_and(is_expired))
            {
                has_dropped = true;
            } else if !(text.starts_with(b" ") && text.trim_ascii().is_empty()) {
                kept.extend(line);
            }
        }
        has_dropped.then_some(kept)
    }

    /// Takes a line, with all of its end, off `rest`.
    fn next_line<'a>(self, rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let len = memchr::memchr2(b'\n', b'\r', rest).map_or(rest.len(), |at| {
            at + match (rest.get(at..), self.encoding) {
                (Some([b'\r', 0, b'\n', 0, ..]), Encoding::Utf16Le) => 4,
                (Some([b'\r', 0, b'\n', ..]), _) => 3,
                (Some([b'\r', b'\n', ..]), _) | (Some([_, 0, ..]), Encoding::Utf16Le) => 2,
                _ => 1,
            }
        });
        rest.split_off(..len).filter(|line| !line.is_empty())
    }
}
