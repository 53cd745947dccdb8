//! Writes one viewer's copy of a parsed playlist, one piece at a time.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::GrantIssuer;
use super::edits::Edit;
use super::parsed::ParsedPlaylist;
use super::tags::Tags;
use super::targets::{Grant, Target, TargetTable};
use crate::session::url_grant::{GrantHeader, Role, Tag, group_len, write_group};
use crate::wire::bytes::split_at;

/// The usual size of a piece, in bytes. It is the default size of nginx's own output buffers.
const PIECE_SIZE: usize = 32 << 10;

/// How far a copy has been written.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    /// The offset of the next byte of the source.
    offset: usize,
    /// The index of the next edit.
    edit: usize,
}

/// The result of writing a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The number of bytes written.
    pub len: usize,
    /// True if the copy is complete.
    pub is_last: bool,
}

/// The totals from which the length of any viewer's copy follows without another pass over it.
///
/// A grant is the base64 of the viewer's header and the URL's groups of tags. Each three bytes of
/// the header give four characters, and up to two bytes are left to be encoded with the groups.
#[derive(Default)]
pub(super) struct OutputSize {
    /// The length of the copy without the values of its grants.
    text_len: usize,
    grant_count: usize,
    /// The total length of the encoded groups, for each number of bytes that a header leaves.
    encoded_groups_len: [usize; 3],
    max_groups_len: usize,
}

/// Encodes one viewer's grants.
struct GrantEncoder<'h> {
    header: &'h [u8],
    /// The role that `encoded_header` has.
    role: Option<Role>,
    /// The base64 of the header, up to its last multiple of three bytes.
    encoded_header: Vec<u8>,
    /// The rest of the header. The groups of each grant are appended to it for encoding.
    unencoded: Vec<u8>,
}

impl ParsedPlaylist {
    /// Returns the length of the copy that `issuer` gets.
    pub fn output_len(&self, issuer: &GrantIssuer) -> usize {
        let (size, header_len) = (&self.output_size, issuer.header.len());
        let groups_len = size.encoded_groups_len.get(header_len % 3).copied().unwrap_or_default();
        size.text_len + size.grant_count * (header_len / 3 * 4) + groups_len
    }

    /// Returns the size of the buffer that [`Self::write`] needs. A grant is never split between two
    /// pieces, so it is larger than usual for a session with a very long header.
    pub fn buffer_len(&self, issuer: &GrantIssuer) -> usize {
        let max_grant_len = base64_len(issuer.header.len() + self.output_size.max_groups_len);
        self.output_len(issuer).min(PIECE_SIZE.max(2 * max_grant_len))
    }

    /// Writes as much of the copy as fits in `buffer`, and advances `cursor`. Returns None if it
    /// cannot go on, which a buffer of [`Self::buffer_len`] bytes rules out.
    pub fn write(
        &self,
        issuer: &GrantIssuer,
        cursor: &mut Cursor,
        buffer: &mut [u8],
    ) -> Option<Piece> {
        let capacity = buffer.len();
        let mut free = buffer;
        let mut encoder = GrantEncoder::new(issuer.header);
        let targets =
            self.edits.get(cursor.edit..)?.iter().filter_map(Edit::grant).flat_map(|grant| {
                self.targets.of(grant).iter().map(move |target| (grant.role, target))
            });
        let mut tags = Tags::new(issuer, &self.targets, targets);
        let is_last = loop {
            let edit = self.edits.get(cursor.edit);
            let text_end = match edit {
                Some(&Edit::AddGrant { at, .. } | &Edit::Remove { start: at, .. }) => at as usize,
                None => self.source.len(),
            };
            let text = split_at(self.source.get(cursor.offset..text_end)?, free.len()).0;
            append(&mut free, text)?;
            cursor.offset += text.len();
            match edit {
                _ if cursor.offset < text_end => break false,
                None => break true,
                Some(&Edit::Remove { end, .. }) => cursor.offset = end as usize,
                Some(&Edit::AddGrant { separator, grant, .. }) => {
                    let (name, groups_len) =
                        (separator.with_parameter(), groups_len(&self.targets, grant));
                    if free.len() < name.len() + base64_len(issuer.header.len() + groups_len) {
                        break false;
                    }
                    append(&mut free, name)?;
                    encoder.write(&self.targets, grant, &mut tags, &mut free)?;
                }
            }
            cursor.edit += 1;
        };
        let len = capacity - free.len();
        (is_last || len > 0).then_some(Piece { len, is_last })
    }
}

impl OutputSize {
    pub fn of(source_len: usize, edits: &[Edit], targets: &TargetTable) -> Self {
        let mut size = Self { text_len: source_len, ..Self::default() };
        for edit in edits {
            match *edit {
                Edit::Remove { start, end } => size.text_len -= (end - start) as usize,
                Edit::AddGrant { separator, grant, .. } => {
                    let groups_len = groups_len(targets, grant);
                    size.text_len += separator.with_parameter().len();
                    size.grant_count += 1;
                    size.max_groups_len = size.max_groups_len.max(groups_len);
                    for (header_rest_len, total) in size.encoded_groups_len.iter_mut().enumerate() {
                        *total += base64_len(header_rest_len + groups_len);
                    }
                }
            }
        }
        size
    }
}

impl<'h> GrantEncoder<'h> {
    fn new(header: &'h [u8]) -> Self {
        let (encoded, rest) = split_at(header, header.len() / 3 * 3);
        let mut unencoded = Vec::with_capacity(64);
        unencoded.extend_from_slice(rest);
        Self {
            header,
            role: None,
            encoded_header: URL_SAFE_NO_PAD.encode(encoded).into(),
            unencoded,
        }
    }

    /// Appends the value of `grant` to `free`. `tags` must continue with those of its targets.
    fn write(
        &mut self,
        table: &TargetTable,
        grant: Grant,
        tags: &mut impl Iterator<Item = Tag>,
        free: &mut &mut [u8],
    ) -> Option<()> {
        if self.role.replace(grant.role) != Some(grant.role) {
            let (start, _) = GrantHeader::with_role(self.header, grant.role)?;
            URL_SAFE_NO_PAD.encode_slice(start, &mut self.encoded_header).ok()?;
        }
        self.unencoded.truncate(self.header.len() % 3);
        for (first, group) in groups(table, grant) {
            write_group(&mut self.unencoded, table.shape(first), group.len(), &mut *tags);
        }
        append(free, &self.encoded_header)?;
        let len = URL_SAFE_NO_PAD.encode_slice(&self.unencoded, free).ok()?;
        free.split_off_mut(..len).map(drop)
    }
}

/// Returns each run of targets that have the same shape, with the first target of the run.
fn groups(table: &TargetTable, grant: Grant) -> impl Iterator<Item = (&Target, &[Target])> {
    let runs = table.of(grant).chunk_by(|target, next| target.shape == next.shape);
    runs.filter_map(|run| Some((run.first()?, run)))
}

/// Returns the number of bytes that the groups of `grant` take before they are encoded.
fn groups_len(table: &TargetTable, grant: Grant) -> usize {
    groups(table, grant).map(|(first, group)| group_len(table.shape(first), group.len())).sum()
}

/// Returns the length of `len` bytes in unpadded base64.
fn base64_len(len: usize) -> usize {
    (len * 4).div_ceil(3)
}

/// Copies `bytes` to the start of `free`, and advances `free` past them.
fn append(free: &mut &mut [u8], bytes: &[u8]) -> Option<()> {
    free.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(())
}
