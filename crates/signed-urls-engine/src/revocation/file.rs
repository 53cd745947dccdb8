//! Reads the list's file, a piece at a time, however people have saved it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::entry::{Entry, Warning};
use super::host::{Host, Standalone, check_interrupt};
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
const PIECE: usize = 32 << 10;
const MAX_FAULTS: usize = 20;

/// How much of a file has been read, and what that was.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    len: u64,
    checksum: u64,
    /// How many line feeds it had, and how many carriage returns.
    ends: [usize; 2],
    /// Its last line had no end, so it may have been only the start of one.
    is_open: bool,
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
        [self.len, self.checksum, self.ends[0] as u64, self.ends[1] as u64, self.is_open.into()]
    }

    pub fn from_words([len, checksum, feeds, returns, is_open]: [u64; Self::WORDS]) -> Self {
        Self { len, checksum, ends: [feeds as usize, returns as usize], is_open: is_open != 0 }
    }

    /// How many lines have ended, whether with LF, CRLF or CR.
    fn lines(&self) -> usize {
        self.ends[0].max(self.ends[1])
    }
}

/// The faulty lines that a reading has met.
#[derive(Default)]
pub struct Report {
    /// Each line's number, what becomes of the line, and why.
    first: Vec<(usize, &'static str, &'static str)>,
    count: usize,
}

/// An open list, of a size that can be taken.
pub struct List<'h> {
    file: File,
    host: &'h dyn Host,
    /// A short file gets a short buffer.
    buffer_len: usize,
    /// Where the last count of lines ended. Entries are read only so far, since a table is sized
    /// by that count.
    counted_len: u64,
}

/// Calls `visit` with each entry of the list at `path`. The error is its cause, in words.
pub fn read_entries(path: &Path, mut visit: impl FnMut(Entry)) -> Result<Report, String> {
    let (mut list, mut report) = (List::open(path, &Standalone)?, Report::default());
    list.read_from(Cursor::default(), &mut report, |entry| {
        visit(entry);
        Ok(())
    })?;
    Ok(report)
}

impl<'h> List<'h> {
    pub fn open(path: &Path, host: &'h dyn Host) -> Result<Self, String> {
        // Opening a named pipe would wait for its writer.
        let about = path.metadata().map_err(cannot_read)?;
        if !about.is_file() {
            Err("it is not a file".into())
        } else if about.len() > MAX_BYTES {
            Err(TOO_LARGE.into())
        } else {
            let file = host.open(path).map_err(cannot_read)?;
            let buffer_len = (about.len() as usize).clamp(MAX_LINE_LEN, PIECE);
            Ok(Self { file, host, buffer_len, counted_len: MAX_BYTES })
        }
    }

    /// The id of the file, if a command created it.
    pub fn creation(&mut self) -> Result<Option<CreationId>, String> {
        let mut start = Vec::new();
        self.pieces(0, MAX_MARKER_LEN, |piece| {
            start.extend(piece);
            Ok(())
        })?;
        Ok(CreationId::parse(&start))
    }

    /// Returns a cursor at `progress`, if the file has only grown since, and by whole lines.
    pub fn resume(&mut self, progress: Progress) -> Result<Option<Cursor>, String> {
        let (mut hasher, mut len) = (Xxh3::new(), 0);
        self.pieces(0, progress.len, |piece| {
            hasher.update(piece);
            len += piece.len() as u64;
            Ok(())
        })?;
        let mut ends_line = true;
        if progress.is_open {
            self.pieces(len, 2, |piece| {
                ends_line = matches!(piece, [b'\r' | b'\n', ..] | [0, b'\r' | b'\n']);
                Ok(())
            })?;
        }
        let is_same = len == progress.len && (len == 0 || hasher.digest() == progress.checksum);
        Ok((ends_line && is_same).then_some(Cursor { progress, hasher }))
    }

    /// About how many lines follow `cursor`. It takes far less time than reading them.
    pub fn count_lines(&mut self, cursor: &Cursor) -> Result<usize, String> {
        let (before, mut after) = (cursor.progress, cursor.progress);
        self.pieces(before.len, MAX_BYTES, |piece| {
            after.len += piece.len() as u64;
            after.ends[0] += memchr::memchr_iter(b'\n', piece).count();
            after.ends[1] += memchr::memchr_iter(b'\r', piece).count();
            if after.lines() > MAX_LINES { Err(TOO_LARGE.into()) } else { Ok(()) }
        })?;
        self.counted_len = after.len;
        let (feeds, returns) = (after.ends[0] - before.ends[0], after.ends[1] - before.ends[1]);
        Ok(feeds.max(returns) + 1)
    }

    /// Gives `visit` each entry that follows `cursor`, and returns how far it has read.
    pub fn read_from(
        &mut self,
        cursor: Cursor,
        report: &mut Report,
        mut visit: impl FnMut(Entry) -> Result<(), String>,
    ) -> Result<Progress, String> {
        let Cursor { progress, mut hasher } = cursor;
        let mut after = progress;
        let mut take = |line: &[u8], number| match parse(line) {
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
        let mut begun = Vec::new();
        let keep = |begun: &mut Vec<u8>, more: &[u8]| {
            begun.extend(more.iter().take((MAX_LINE_LEN + 1).saturating_sub(begun.len())));
        };
        self.pieces(progress.len, self.counted_len.saturating_sub(progress.len), |mut piece| {
            hasher.update(piece);
            after.len += piece.len() as u64;
            while let Some(at) = memchr::memchr2(b'\n', b'\r', piece) {
                let line = piece.split_off(..at).unwrap_or_default();
                if begun.is_empty() {
                    take(line, after.lines() + 1)?;
                } else {
                    keep(&mut begun, line);
                    take(&std::mem::take(&mut begun), after.lines() + 1)?;
                }
                match piece.split_off_first() {
                    Some(b'\n') => after.ends[0] += 1,
                    _ => after.ends[1] += 1,
                }
            }
            keep(&mut begun, piece);
            Ok(())
        })?;
        take(&begun, after.lines() + 1)?;
        if after.len > progress.len {
            after.is_open = begun.iter().any(|&byte| byte != 0);
        }
        Ok(Progress { checksum: hasher.digest(), ..after })
    }

    /// Gives `visit` up to `most` bytes from `start` on.
    fn pieces(
        &mut self,
        start: u64,
        most: u64,
        mut visit: impl FnMut(&[u8]) -> Result<(), String>,
    ) -> Result<(), String> {
        self.file.seek(SeekFrom::Start(start)).map_err(cannot_read)?;
        let (mut rest, mut buffer) = ((&self.file).take(most), vec![0; self.buffer_len]);
        loop {
            check_interrupt(self.host)?;
            match rest.read(&mut buffer) {
                Ok(0) => return Ok(()),
                Ok(len) => visit(buffer.get(..len).unwrap_or_default())?,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(cannot_read(error)),
            }
        }
    }
}

impl Report {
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
        let more = self.count - self.first.len();
        let rest = (more > 0).then(|| format!("{path}: {more} more lines are faulty"));
        self.first.iter().map(warning).chain(rest).collect()
    }

    fn add(&mut self, line: usize, effect: &'static str, cause: &'static str) {
        self.count += 1;
        if self.first.len() < MAX_FAULTS {
            self.first.push((line, effect, cause));
        }
    }
}

/// Each line is taken by itself, since `>>` adds UTF-16 to a file in UTF-8, or the other way round.
fn parse(line: &[u8]) -> Result<Option<(Entry, Option<Warning>)>, &'static str> {
    let marks: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];
    let line = split_at(line, line.iter().take_while(|&&byte| byte == 0).count()).1;
    let line = marks.iter().find_map(|mark| line.strip_prefix(*mark)).unwrap_or(line);
    let narrow: Vec<u8>;
    let (text, is_readable) = if memchr::memchr(0, line).is_some() {
        // In UTF-16, every other byte of an ASCII character is zero.
        narrow = line.iter().copied().filter(|&byte| byte != 0).collect();
        let meant = line.split(|&byte| byte == b'#').next().unwrap_or_default();
        let alternates = meant.windows(2).all(|pair| matches!(pair, [0, 1..=255] | [1..=255, 0]));
        (narrow.as_slice(), meant.is_ascii() && alternates)
    } else {
        (line, true)
    };
    match Entry::parse_with_warning(text) {
        Ok(None) if line.len() <= MAX_LINE_LEN || text.contains(&b'#') => Ok(None),
        _ if line.len() > MAX_LINE_LEN => Err("it is longer than 4096 bytes"),
        _ if !is_readable => {
            Err("in UTF-16, all but ASCII must be percent-encoded; or save the file as UTF-8")
        }
        entry => entry,
    }
}

fn cannot_read(error: io::Error) -> String {
    text::cause(&error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::testing::{Scratch, lines};

    const TEXT: &str = "viewer ann 1900000000\n# caf\u{E9}\n\nnonsense\nviewer b%C3%B6";

    /// The entries, and the numbers of the faulty lines.
    fn read(bytes: impl AsRef<[u8]>) -> (Vec<String>, Vec<usize>) {
        let (file, mut entries) = (Scratch::with(bytes.as_ref()), Vec::new());
        let report = read_entries(&file.path, |entry| entries.push(entry.to_string())).unwrap();
        (entries, report.first.iter().map(|fault| fault.0).collect())
    }

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn every_encoding_and_line_end_reads_alike() {
        let wanted = (vec!["viewer ann 1900000000".to_owned(), "viewer b%C3%B6".into()], vec![4]);
        for end in ["\n", "\r\n", "\r", " \t\n "] {
            for (mark, last) in [("", ""), ("", end), ("\u{FEFF}", ""), ("\u{FEFF}", end)] {
                let text = format!("{mark}{}{last}", TEXT.replace('\n', end));
                assert_eq!(read(&text), wanted, "{text:?}");
                assert_eq!(read(utf16(&text, u16::to_le_bytes)), wanted, "LE {text:?}");
                assert_eq!(read(utf16(&text, u16::to_be_bytes)), wanted, "BE {text:?}");
            }
        }
    }

    #[test]
    fn one_file_may_mix_encodings() {
        let wide = utf16("\u{FEFF}viewer b\r\n", u16::to_le_bytes);
        let (entries, faults) = read([b"viewer a\n", &wide[..], b"viewer c\n"].concat());
        assert_eq!((entries.join(","), faults), ("viewer a,viewer b,viewer c".into(), vec![]));
    }

    #[test]
    fn a_wide_character_is_not_taken_for_another() {
        for name in ["b\u{F6}", "\u{4E00}", "a\u{100}b", "\u{4E2D}"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(
                    read(utf16(&format!("viewer {name}\n"), order)),
                    (vec![], vec![1]),
                    "{name}"
                );
            }
        }
    }

    #[test]
    fn a_line_may_cross_pieces_and_a_long_one_costs_no_other() {
        let (many, long) = (lines(0..20_000), "x".repeat(3 * PIECE));
        let blank = " ".repeat(3 * PIECE);
        let (entries, faults) = read(format!("viewer {long}\n#{long}\n{blank}viewer a\n{many}"));
        assert_eq!((entries.join("\n") + "\n", faults), (many, vec![1, 3]));
    }

    #[test]
    fn only_the_first_faults_are_told_one_by_one() {
        let file = Scratch::with(&"secret\n".repeat(25));
        let warnings = read_entries(&file.path, drop).unwrap().warnings(Path::new("list"));
        assert_eq!(
            warnings[0],
            "list:1: this line revokes nothing: an entry starts with link or viewer"
        );
        assert_eq!(warnings[20..], ["list: 5 more lines are faulty"]);
    }

    #[test]
    fn a_file_continues_only_by_whole_lines() {
        for (before, after, continues) in [
            ("viewer a\n", "viewer a\nviewer b", true),
            ("viewer a", "viewer a", true),
            ("viewer a", "viewer a\r\nviewer b", true),
            ("viewer a", "viewer ab", false),
            ("viewer a\n", "viewer b\n", false),
            ("viewer a\n", "viewer a", false),
        ] {
            let file = Scratch::with(before);
            let mut list = List::open(&file.path, &Standalone).unwrap();
            let progress = list.read_from(Cursor::default(), &mut Report::default(), |_| Ok(()));
            file.write(after);
            let cursor = list.resume(Progress::from_words(progress.unwrap().to_words())).unwrap();
            assert_eq!(cursor.is_some(), continues, "{before:?} to {after:?}");
        }
    }

    #[test]
    fn a_list_past_a_limit_is_refused() {
        let file = Scratch::with(&"\n".repeat(MAX_LINES));
        let count = || List::open(&file.path, &Standalone)?.count_lines(&Cursor::default());
        assert_eq!(count(), Ok(MAX_LINES + 1));
        file.append("\n");
        assert_eq!(count(), Err(TOO_LARGE.into()));
        file.write("");
        File::options().write(true).open(&file.path).unwrap().set_len(MAX_BYTES + 1).unwrap();
        assert_eq!(count(), Err(TOO_LARGE.into()));
    }
}
