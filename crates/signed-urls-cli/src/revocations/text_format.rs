//! Handles the encoding and line ending of a list's file, so that appending and removing lines
//! preserve them.

use signed_urls_engine::revocation::{Entry, MAX_LINE_LEN, parse_line};

const BYTE_ORDER_MARKS: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];

/// A file's encoding and line ending.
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
    /// Detects the format of the file that begins with `start`.
    pub fn detect(start: &[u8]) -> Self {
        let start = start.get(..MAX_LINE_LEN).unwrap_or(start);
        let encoding = match start {
            [0xFF, 0xFE, ..] | [1..=255, 0, ..] => Encoding::Utf16Le,
            [0xFE, 0xFF, ..] | [0, 1..=255, ..] => Encoding::Utf16Be,
            _ => Encoding::Utf8,
        };
        Self { encoding, line_end: if start.contains(&b'\r') { "\r\n" } else { "\n" } }
    }

    /// Encodes `text`, which must be ASCII, followed by a line ending.
    pub fn line(self, text: &str) -> Vec<u8> {
        let bytes = text.bytes().chain(self.line_end.bytes());
        match self.encoding {
            Encoding::Utf8 => bytes.collect(),
            Encoding::Utf16Le => bytes.flat_map(|byte| [byte, 0]).collect(),
            Encoding::Utf16Be => bytes.flat_map(|byte| [0, byte]).collect(),
        }
    }

    /// Returns the bytes that complete the last line of a file that ends in `tail`. The result is
    /// empty if that line already has a line ending, or if the file has no text.
    pub fn missing_line_end(self, tail: &[u8]) -> Vec<u8> {
        match tail {
            [] | [.., b'\n'] | [.., b'\n', 0] => Vec::new(),
            _ if BYTE_ORDER_MARKS.contains(&tail) => Vec::new(),
            // A shell's `>>` has appended UTF-8 to a UTF-16 file. The zero byte of a UTF-16 line
            // ending would make that line invalid.
            [.., 1..0x80, 1..0x80] if self.encoding == Encoding::Utf16Be => b"\n".into(),
            _ => self.line(""),
        }
    }

    /// Returns a line of spaces that is `len` bytes long, or a few bytes more.
    pub fn padding_line(self, len: usize) -> Vec<u8> {
        let characters = len.div_ceil(if self.encoding == Encoding::Utf8 { 1 } else { 2 });
        self.line(&" ".repeat(characters.saturating_sub(self.line_end.len()).max(1)))
    }

    /// Returns `file` without the entries that expired before `cutoff` and without padding lines,
    /// or `None` if there is no such entry. All other bytes are kept. That includes an expired
    /// entry with a comment, and one whose time is a mistake that someone has yet to correct.
    pub fn prune(self, mut file: &[u8], cutoff: u64) -> Option<Vec<u8>> {
        let mut kept = take_byte_order_mark(&mut file).to_vec();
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

    /// Returns `file` without the lines for which `should_remove` returns true. It is called with
    /// each entry that nginx would find, and with the offset at which that entry's line ends.
    pub fn remove(self, file: &[u8], mut should_remove: impl FnMut(Entry, u64) -> bool) -> Vec<u8> {
        let mut rest = file;
        let mut kept = take_byte_order_mark(&mut rest).to_vec();
        while let Some(line) = self.next_line(&mut rest) {
            let text = line.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
            let end = (file.len() - rest.len()) as u64;
            if !parse_line(text).ok().flatten().is_some_and(|(entry, _)| should_remove(entry, end))
            {
                kept.extend(line);
            }
        }
        kept
    }

    /// Removes the first line from `rest` and returns it, including its whole line ending.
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

/// Removes any byte-order mark from the start of `file`, and returns it.
fn take_byte_order_mark<'a>(file: &mut &'a [u8]) -> &'a [u8] {
    let mark = BYTE_ORDER_MARKS.iter().find(|mark| file.starts_with(mark));
    file.split_off(..mark.map_or(0, |mark| mark.len())).unwrap_or_default()
}
