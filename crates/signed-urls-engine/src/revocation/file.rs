//! Reads a revocation list's file in chunks. It accepts UTF-8 and UTF-16, with any line ending.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::entry::{Entry, Warning};
use super::host::{DefaultHost, Host, check_interrupt};
use super::marker::{CreationId, MAX_MARKER_LEN};
use crate::document::text;
use crate::wire::bytes::split_at;

/// The maximum number of lines in a list. A longer list is refused.
pub const MAX_LINES: usize = 12_000_000;
/// The maximum size of a list in bytes. A larger list is refused.
pub const MAX_BYTES: u64 = 1 << 30;
/// The error for a list that exceeds [`MAX_LINES`] or [`MAX_BYTES`].
pub const TOO_LARGE: &str = "the list has more than 12,000,000 lines, or more than 1 GiB";

/// The maximum length of a line in bytes. A longer line is invalid, unless it is a comment.
pub const MAX_LINE_LEN: usize = 4096;
/// The maximum number of bytes in one read. The host is called only between chunks, so parsing one
/// chunk must be quick even on a slow machine.
const CHUNK_LEN: usize = 32 << 10;
const MAX_REPORTED_LINES: usize = 20;

/// Describes the prefix of a file that has been read, so that a later read can check that the
/// prefix is unchanged and continue after it.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    len: u64,
    checksum: u64,
    /// The number of line feeds and the number of carriage returns in the prefix.
    line_ends: [usize; 2],
    /// True if the prefix's last line has no line ending, and so may be incomplete.
    has_partial_line: bool,
}

/// A position from which reading can continue. The default is the start of the file.
#[derive(Default)]
pub struct Cursor {
    progress: Progress,
    hasher: Xxh3,
}

impl Progress {
    /// The number of 64-bit words that a `Progress` takes in a table's header.
    pub const WORDS: usize = 5;

    pub fn to_words(self) -> [u64; Self::WORDS] {
        [
            self.len,
            self.checksum,
            self.line_ends[0] as u64,
            self.line_ends[1] as u64,
            self.has_partial_line.into(),
        ]
    }

    pub fn from_words(
        [len, checksum, lf_count, cr_count, has_partial_line]: [u64; Self::WORDS],
    ) -> Self {
        Self {
            len,
            checksum,
            line_ends: [lf_count as usize, cr_count as usize],
            has_partial_line: has_partial_line != 0,
        }
    }

    /// Returns the number of complete lines, whether they end in LF, CRLF or CR.
    fn lines(&self) -> usize {
        self.line_ends[0].max(self.line_ends[1])
    }
}

/// The lines that a read of the list found to be invalid or probably mistaken.
#[derive(Default)]
pub struct LineReport {
    /// The line number, the effect and the cause for each of the first [`MAX_REPORTED_LINES`]
    /// lines.
    first_lines: Vec<(usize, &'static str, &'static str)>,
    /// The total number of such lines, including those that are not in `first_lines`.
    count: usize,
}

/// A list's file, open for reading. It was a regular file of at most [`MAX_BYTES`] when opened.
pub struct ListFile<'h> {
    file: File,
    host: &'h dyn Host,
    /// The size of the read buffer, which is smaller than a chunk if the file is.
    buffer_len: usize,
    /// The offset at which the last `count_lines` ended. Entries are read only up to this offset,
    /// because the table is sized by that count.
    counted_len: u64,
}

/// Calls `visit` with each entry of the list at `path`. An error is a message for the user.
pub fn read_entries(path: &Path, mut visit: impl FnMut(Entry)) -> Result<LineReport, String> {
    let (mut list, mut report) = (ListFile::open(path, &DefaultHost)?, LineReport::default());
    list.read_from(Cursor::default(), &mut report, |entry| {
        visit(entry);
        Ok(())
    })?;
    Ok(report)
}

impl<'h> ListFile<'h> {
    /// Opens the list through `host`. Fails if it is not a regular file, or is too large.
    pub fn open(path: &Path, host: &'h dyn Host) -> Result<Self, String> {
        // Check the type first, because opening a named pipe would block until it has a writer.
        let metadata = path.metadata().map_err(describe_error)?;
        if !metadata.is_file() {
            Err("it is not a file".into())
        } else if metadata.len() > MAX_BYTES {
            Err(TOO_LARGE.into())
        } else {
            let file = host.open(path).map_err(describe_error)?;
            let buffer_len = (metadata.len() as usize).clamp(MAX_LINE_LEN, CHUNK_LEN);
            Ok(Self { file, host, buffer_len, counted_len: MAX_BYTES })
        }
    }

    /// Returns the id in the file's header, if `revoke` or `sync` created the file.
    pub fn creation_id(&mut self) -> Result<Option<CreationId>, String> {
        let mut start = Vec::new();
        self.for_each_chunk(0, MAX_MARKER_LEN, |chunk| {
            start.extend(chunk);
            Ok(())
        })?;
        Ok(CreationId::parse(&start))
    }

    /// Returns a cursor at `progress`, if the lines that were read up to there are unchanged.
    /// Returns `None` if one of them was edited or removed, or if a partial last line has been
    /// extended.
    pub fn resume(&mut self, progress: Progress) -> Result<Option<Cursor>, String> {
        let (mut hasher, mut len) = (Xxh3::new(), 0);
        self.for_each_chunk(0, progress.len, |chunk| {
            hasher.update(chunk);
            len += chunk.len() as u64;
            Ok(())
        })?;
        let mut completes_line = true;
        if progress.has_partial_line {
            self.for_each_chunk(len, 2, |chunk| {
                completes_line = matches!(chunk, [b'\r' | b'\n', ..] | [0, b'\r' | b'\n']);
                Ok(())
            })?;
        }
        let is_prefix_unchanged =
            len == progress.len && (len == 0 || hasher.digest() == progress.checksum);
        Ok((completes_line && is_prefix_unchanged).then_some(Cursor { progress, hasher }))
    }

    /// Returns an estimate of the number of lines after `cursor`. Counting is much faster than
    /// parsing.
    pub fn count_lines(&mut self, cursor: &Cursor) -> Result<usize, String> {
        let (before, mut after) = (cursor.progress, cursor.progress);
        self.for_each_chunk(before.len, MAX_BYTES, |chunk| {
            after.len += chunk.len() as u64;
            after.line_ends[0] += memchr::memchr_iter(b'\n', chunk).count();
            after.line_ends[1] += memchr::memchr_iter(b'\r', chunk).count();
            if after.lines() > MAX_LINES { Err(TOO_LARGE.into()) } else { Ok(()) }
        })?;
        self.counted_len = after.len;
        let (lf_count, cr_count) =
            (after.line_ends[0] - before.line_ends[0], after.line_ends[1] - before.line_ends[1]);
        Ok(lf_count.max(cr_count) + 1)
    }

    /// Calls `visit` with each entry after `cursor`, and returns how far the file has been read.
    pub fn read_from(
        &mut self,
        cursor: Cursor,
        report: &mut LineReport,
        mut visit: impl FnMut(Entry) -> Result<(), String>,
    ) -> Result<Progress, String> {
        let Cursor { progress, mut hasher } = cursor;
        let mut after = progress;
        let mut handle_line = |line: &[u8], number| match parse_line(line) {
            Ok(None) => Ok(()),
            Ok(Some((entry, warning))) => {
                if let Some(cause) = warning {
                    report.add(number, "probably revokes nobody", cause);
                }
                visit(entry)
            }
            Err(cause) => {
                report.add(number, "revokes nothing", cause);
                Ok(())
            }
        };
        // `partial_line` collects a line that continues in the next chunk. It keeps at most one
        // byte more than the limit, which is enough to detect an overlong line.
        let mut partial_line = Vec::new();
        let append_bounded = |partial_line: &mut Vec<u8>, more: &[u8]| {
            partial_line
                .extend(more.iter().take((MAX_LINE_LEN + 1).saturating_sub(partial_line.len())));
        };
        self.for_each_chunk(
            progress.len,
            self.counted_len.saturating_sub(progress.len),
            |mut chunk| {
                hasher.update(chunk);
                after.len += chunk.len() as u64;
                while let Some(line_len) = memchr::memchr2(b'\n', b'\r', chunk) {
                    let line = chunk.split_off(..line_len).unwrap_or_default();
                    if partial_line.is_empty() {
                        handle_line(line, after.lines() + 1)?;
                    } else {
                        append_bounded(&mut partial_line, line);
                        handle_line(&std::mem::take(&mut partial_line), after.lines() + 1)?;
                    }
                    match chunk.split_off_first() {
                        Some(b'\n') => after.line_ends[0] += 1,
                        _ => after.line_ends[1] += 1,
                    }
                }
                append_bounded(&mut partial_line, chunk);
                Ok(())
            },
        )?;
        handle_line(&partial_line, after.lines() + 1)?;
        if after.len > progress.len {
            after.has_partial_line = partial_line.iter().any(|&byte| byte != 0);
        }
        Ok(Progress { checksum: hasher.digest(), ..after })
    }

    /// Reads up to `max_len` bytes from the offset `start`, and calls `visit` with each chunk.
    fn for_each_chunk(
        &mut self,
        start: u64,
        max_len: u64,
        mut visit: impl FnMut(&[u8]) -> Result<(), String>,
    ) -> Result<(), String> {
        self.file.seek(SeekFrom::Start(start)).map_err(describe_error)?;
        let (mut reader, mut buffer) = ((&self.file).take(max_len), vec![0; self.buffer_len]);
        loop {
            check_interrupt(self.host)?;
            match reader.read(&mut buffer) {
                Ok(0) => return Ok(()),
                Ok(len) => visit(buffer.get(..len).unwrap_or_default())?,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(describe_error(error)),
            }
        }
    }
}

impl LineReport {
    /// Returns true if no line was reported.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Returns a warning for each of the first reported lines, with its line number, and one more
    /// that counts the rest.
    pub fn warnings(&self, path: &Path) -> Vec<String> {
        let path = path.display();
        let warning = |(line, effect, cause): &(usize, &str, &str)| {
            format!("{path}:{line}: this line {effect}: {cause}")
        };
        let more = self.count - self.first_lines.len();
        let summary = (more > 0).then(|| format!("{path}: {more} more lines are faulty"));
        self.first_lines.iter().map(warning).chain(summary).collect()
    }

    fn add(&mut self, line: usize, effect: &'static str, cause: &'static str) {
        self.count += 1;
        if self.first_lines.len() < MAX_REPORTED_LINES {
            self.first_lines.push((line, effect, cause));
        }
    }
}

/// Decodes and parses one line. The encoding is detected for each line, because a shell's `>>` may
/// append UTF-16 to a UTF-8 file, or the other way round.
pub fn parse_line(line: &[u8]) -> Result<Option<(Entry, Option<Warning>)>, &'static str> {
    let byte_order_marks: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];
    let line = split_at(line, line.iter().take_while(|&&byte| byte == 0).count()).1;
    let line = byte_order_marks.iter().find_map(|mark| line.strip_prefix(*mark)).unwrap_or(line);
    let without_zeros: Vec<u8>;
    let (text, is_decodable) = if memchr::memchr(0, line).is_some() {
        // In UTF-16, every other byte of an ASCII character is zero.
        without_zeros = line.iter().copied().filter(|&byte| byte != 0).collect();
        let before_comment = line.split(|&byte| byte == b'#').next().unwrap_or_default();
        let has_alternating_zeros =
            before_comment.windows(2).all(|pair| matches!(pair, [0, 1..=255] | [1..=255, 0]));
        (without_zeros.as_slice(), before_comment.is_ascii() && has_alternating_zeros)
    } else {
        (line, true)
    };
    match Entry::parse_with_warning(text) {
        Ok(None) if line.len() <= MAX_LINE_LEN || text.contains(&b'#') => Ok(None),
        _ if line.len() > MAX_LINE_LEN => Err("it is longer than 4096 bytes"),
        _ if !is_decodable => {
            Err("in UTF-16, all but ASCII must be percent-encoded; or save the file as UTF-8")
        }
        entry => entry,
    }
}

fn describe_error(error: io::Error) -> String {
    text::io_error_message(&error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::testing::{TempFile, lines};

    const TEXT: &str = "viewer ann 1900000000\n# caf\u{E9}\n\nnonsense\nviewer b%C3%B6";

    /// Reads a list with this content, and returns its entries and the numbers of the reported
    /// lines.
    fn read(bytes: impl AsRef<[u8]>) -> (Vec<String>, Vec<usize>) {
        let (file, mut entries) = (TempFile::with_content(bytes.as_ref()), Vec::new());
        let report = read_entries(&file.path, |entry| entries.push(entry.to_string())).unwrap();
        (entries, report.first_lines.iter().map(|reported| reported.0).collect())
    }

    fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(to_bytes).collect()
    }

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_entries() {
        let expected = (vec!["viewer ann 1900000000".to_owned(), "viewer b%C3%B6".into()], vec![4]);
        for end in ["\n", "\r\n", "\r", " \t\n "] {
            for (mark, last) in [("", ""), ("", end), ("\u{FEFF}", ""), ("\u{FEFF}", end)] {
                let text = format!("{mark}{}{last}", TEXT.replace('\n', end));
                assert_eq!(read(&text), expected, "{text:?}");
                assert_eq!(read(utf16(&text, u16::to_le_bytes)), expected, "LE {text:?}");
                assert_eq!(read(utf16(&text, u16::to_be_bytes)), expected, "BE {text:?}");
            }
        }
    }

    #[test]
    fn one_file_may_mix_encodings() {
        let utf16_line = utf16("\u{FEFF}viewer b\r\n", u16::to_le_bytes);
        let (entries, reported_lines) =
            read([b"viewer a\n", &utf16_line[..], b"viewer c\n"].concat());
        assert_eq!(
            (entries.join(","), reported_lines),
            ("viewer a,viewer b,viewer c".into(), vec![])
        );
    }

    #[test]
    fn a_non_ascii_character_in_utf16_is_rejected_and_not_misread() {
        for name in ["b\u{F6}", "\u{4E00}", "a\u{100}b", "\u{4E2D}"] {
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(
                    read(utf16(&format!("viewer {name}\n"), to_bytes)),
                    (vec![], vec![1]),
                    "{name}"
                );
            }
        }
    }

    #[test]
    fn a_line_may_span_chunks_and_an_overlong_line_does_not_affect_others() {
        let (many_lines, long_word) = (lines(0..20_000), "x".repeat(3 * CHUNK_LEN));
        let blank = " ".repeat(3 * CHUNK_LEN);
        let (entries, reported_lines) =
            read(format!("viewer {long_word}\n#{long_word}\n{blank}viewer a\n{many_lines}"));
        assert_eq!((entries.join("\n") + "\n", reported_lines), (many_lines, vec![1, 3]));
    }

    #[test]
    fn only_the_first_invalid_lines_are_reported_individually() {
        let file = TempFile::with_content(&"secret\n".repeat(25));
        let warnings = read_entries(&file.path, drop).unwrap().warnings(Path::new("list"));
        assert_eq!(
            warnings[0],
            "list:1: this line revokes nothing: an entry starts with link or viewer"
        );
        assert_eq!(warnings[20..], ["list: 5 more lines are faulty"]);
    }

    #[test]
    fn reading_resumes_only_if_whole_lines_were_appended() {
        for (before, after, can_resume) in [
            ("viewer a\n", "viewer a\nviewer b", true),
            ("viewer a", "viewer a", true),
            ("viewer a", "viewer a\r\nviewer b", true),
            ("viewer a", "viewer ab", false),
            ("viewer a\n", "viewer b\n", false),
            ("viewer a\n", "viewer a", false),
        ] {
            let file = TempFile::with_content(before);
            let mut list = ListFile::open(&file.path, &DefaultHost).unwrap();
            let progress =
                list.read_from(Cursor::default(), &mut LineReport::default(), |_| Ok(()));
            file.write(after);
            let cursor = list.resume(Progress::from_words(progress.unwrap().to_words())).unwrap();
            assert_eq!(cursor.is_some(), can_resume, "{before:?} to {after:?}");
        }
    }

    #[test]
    fn a_list_over_the_line_or_size_limit_is_refused() {
        let file = TempFile::with_content(&"\n".repeat(MAX_LINES));
        let count = || ListFile::open(&file.path, &DefaultHost)?.count_lines(&Cursor::default());
        assert_eq!(count(), Ok(MAX_LINES + 1));
        file.append("\n");
        assert_eq!(count(), Err(TOO_LARGE.into()));
        file.write("");
        File::options().write(true).open(&file.path).unwrap().set_len(MAX_BYTES + 1).unwrap();
        assert_eq!(count(), Err(TOO_LARGE.into()));
    }
}
