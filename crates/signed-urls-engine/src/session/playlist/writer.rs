//! Writes one viewer's copy of a parsed playlist, one piece at a time.

use arrayvec::ArrayVec;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::GrantIssuer;
use super::edits::Edit;
use super::parsed::ParsedPlaylist;
use super::targets::{Grant, Span, Target, TargetTable};
use crate::session::url_grant::{GrantHeader, Role, TagContext, TagSigner, group_len, write_group};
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

/// Signs and encodes the grants of one role.
struct GrantEncoder<'k> {
    role: Role,
    /// The base64 of the header, up to its last multiple of three bytes.
    encoded_header: String,
    /// The rest of the header. The groups of each grant are appended to it for encoding.
    unencoded: Vec<u8>,
    header_rest_len: usize,
    /// The HMAC's state after the header, the rule and the host.
    signer: TagSigner<'k>,
    /// The directory of the last target, and the HMAC's state after it.
    directory: (Span, TagSigner<'k>),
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
        let mut encoders = ArrayVec::<GrantEncoder, { Role::COUNT }>::new();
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
                    if !encoders.iter().any(|encoder| encoder.role == grant.role) {
                        encoders.try_push(GrantEncoder::new(issuer, grant.role)?).ok()?;
                    }
                    let encoder = encoders.iter_mut().find(|encoder| encoder.role == grant.role)?;
                    append(&mut free, name)?;
                    encoder.write(&self.targets, grant, &mut free)?;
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

impl<'k> GrantEncoder<'k> {
    fn new(issuer: &GrantIssuer<'k>, role: Role) -> Option<Self> {
        let mut header = GrantHeader::with_role(issuer.header, role)?;
        let context = TagContext { header: &header, rule_id: issuer.rule_id, host: issuer.host };
        let signer = context.signer(issuer.key)?;
        let header_rest_len = header.len() % 3;
        let encoded_header = URL_SAFE_NO_PAD.encode(header.drain(..header.len() - header_rest_len));
        Some(Self {
            role,
            encoded_header,
            unencoded: header,
            header_rest_len,
            directory: (Span::default(), signer),
            signer,
        })
    }

    /// Appends the value of `grant` to `free`.
    fn write(&mut self, table: &TargetTable, grant: Grant, free: &mut &mut [u8]) -> Option<()> {
        self.unencoded.truncate(self.header_rest_len);
        for (first, group) in groups(table, grant) {
            let tags = group.iter().map(|target| {
                if self.directory.0 != target.directory {
                    self.directory =
                        (target.directory, self.signer.after(table.text(target.directory)));
                }
                self.directory.1.tag(table.text(target.rest))
            });
            write_group(&mut self.unencoded, table.shape(first), tags);
        }
        append(free, self.encoded_header.as_bytes())?;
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
