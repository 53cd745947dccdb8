//! Reads the list's file, a piece at a time, however people have saved it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::entry::{Entry, Warning};
use super::host::{DefaultHost, Host, check_interrupt};
use super::marker::{CreationId, MAX_MARKER_LEN};
use crate::document::text;
use crate::wire::bytes::split_at;

/// A list with more lines is refused.
pub const MAX_LINES: usize = 12_000_000;
/// So is one with more bytes.
pub const MAX_BYTES: u64 = 1 << 30;
pub const TOO_LARGE: &str = "the list has more than 12,000,000 lines, or more than 1 GiB";

/// A longer line is faulty.
pub const MAX_LINE_LEN: usize = 4096;
/// The host is called between two pieces, so parsing one must be quick even on a slow machine.
const CHUNK_LEN: usize = 32 << 10;
const MAX_REPORTED_LINES: usize = 20;

/// How much of a file has been read, and what that was.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    len: u64,
    checksum: u64,
    /// How many line feeds it had, and how many carriage returns.
    line_ends: [usize; 2],
    /// Its last line had no end, so it may have been only the start of one.
    has_partial_line: bool,
}

/// A position from which reading can go on. The default is the start of the file.
#[derive(Default)]
pub struct Cursor {
    progress: Progress,
    hasher: Xxh3,
}

impl Progress {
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

    /// How many lines have ended, whether with LF, CRLF or CR.
    fn lines(&self) -> usize {
        self.line_ends[0].max(self.line_ends[1])
    }
}

/// The faulty lines that a reading has met.
#[derive(Default)]
pub struct LineReport {
    /// Each line's number, what becomes of the line, and why.
    first_lines: Vec<(usize, &'static str, &'static str)>,
    count: usize,
}

/// An open list, of a size that can be taken.
pub struct ListFile<'h> {
    file: File,
    host: &'h dyn Host,
    /// A short file gets a short buffer.
    buffer_len: usize,
    /// Where the last count of lines ended. Entries are read only so far, since a table is sized
    /// by that count.
    counted_len: u64,
}

/// Calls `visit` with each entry of the list at `path`. The error is its cause, in words.
pub fn read_entries(path: &Path, mut visit: impl FnMut(Entry)) -> Result<LineReport, String> {
    let (mut list, mut report) = (ListFile::open(path, &DefaultHost)?, LineReport::default());
    list.read_from(Cursor::default(), &mut report, |entry| {
        visit(entry);
        Ok(())
    })?;
    Ok(report)
}

impl<'h> ListFile<'h> {
    pub fn open(path: &Path, host: &'h dyn Host) -> Result<Self, String> {
        // Opening a named pipe would wait for its writer.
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

    /// The id of the file, if a command created it.
    pub fn creation_id(&mut self) -> Result<Option<CreationId>, String> {
        let mut start = Vec::new();
        self.for_each_chunk(0, MAX_MARKER_LEN, |chunk| {
            start.extend(chunk);
            Ok(())
        })?;
        Ok(CreationId::parse(&start))
    }

    /// Returns a cursor at `progress`, if the file has only grown since, and by whole lines.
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

    /// About how many lines follow `cursor`. It takes far less time than reading them.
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

    /// Gives `visit` each entry that follows `cursor`, and returns how far it has read.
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
        // The start of a line that the next piece goes on with.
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

    /// Gives `visit` up to `most` bytes from `start` on.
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
    /// True when no line was faulty.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// A warning for each of the first few, with its line's number.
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

/// Each line is taken by itself, since `>>` adds UTF-16 to a file in UTF-8, or the other way round.
fn parse_line(line: &[u8]) -> Result<Option<(Entry, Option<Warning>)>, &'static str> {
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
    text::cause(&error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::testing::{TempFile, lines};

    const TEXT: &str = "viewer ann 1900000000\n# caf\u{E9}\n\nnonsense\nviewer b%C3%B6";

    /// The entries, and the numbers of the faulty lines.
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
