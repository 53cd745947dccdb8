//! Receives the body of a playlist's response.
//!
//! While the bytes that arrive are those of a cached playlist, they are only compared with it. A
//! response needs a copy of its own only from the first difference on.

use super::GrantIssuer;
use super::cache::{CacheKey, PinnedPlaylist, PlaylistCache, Reservation};
use super::memory::OutOfMemory;
use super::parsed::{IsUnderRule, ParsedPlaylist};
use crate::wire::bytes::split_at;

/// A parsed playlist usually takes less than this many times the size of its text.
const PARSED_SIZE_FACTOR: usize = 3;

/// A body that is arriving.
pub struct IncomingPlaylist {
    key: CacheKey,
    /// The `Content-Length` of the response.
    expected_len: Option<usize>,
    received: Received,
}

enum Received {
    /// The first `len` bytes of a cached playlist.
    Cached { playlist: PinnedPlaylist, len: usize },
    /// Bytes that the cache does not have. The reservation covers their capacity.
    New { bytes: Vec<u8>, reservation: Option<Reservation> },
}

/// Where the parsed form of a body has come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlaylistSource {
    /// It was in the cache.
    Cached,
    /// The body was parsed for this response.
    Parsed,
}

impl IncomingPlaylist {
    /// Prepares to receive a body of `expected_len` bytes.
    ///
    /// It fails now if that body is unlikely to fit, because the client can still be sent an error
    /// page now, and cannot later.
    pub fn new(
        cache: &PlaylistCache,
        policy_version: u64,
        issuer: &GrantIssuer,
        expected_len: Option<usize>,
        now: u64,
    ) -> Result<Self, OutOfMemory> {
        let key = CacheKey::new(policy_version, issuer);
        let has_len = |source: &[u8]| expected_len.is_none_or(|len| len == source.len());
        let candidate = cache.find(&key, issuer.host, now, has_len);
        let received = match candidate.and_then(|entry| cache.pin(entry, issuer.link).ok()) {
            Some(playlist) => Received::Cached { playlist, len: 0 },
            None => {
                drop(cache.reserve(issuer.link, expected_len.unwrap_or(0) * PARSED_SIZE_FACTOR)?);
                Received::New { bytes: Vec::new(), reservation: None }
            }
        };
        Ok(Self { key, expected_len, received })
    }

    /// Returns the number of bytes received so far.
    pub fn received_len(&self) -> usize {
        self.received.bytes().len()
    }

    /// Takes the next part of the body.
    pub fn push(
        &mut self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        part: &[u8],
        now: u64,
    ) -> Result<(), OutOfMemory> {
        if let Received::Cached { playlist, len } = &mut self.received {
            let (earlier, rest) = split_at(&playlist.source, *len);
            if !rest.starts_with(part) {
                let continues = |source: &[u8]| {
                    self.expected_len.is_none_or(|len| len == source.len())
                        && split_at(source, *len).1.starts_with(part)
                        && source.starts_with(earlier)
                };
                let other = cache.find(&self.key, issuer.host, now, continues);
                match other.and_then(|entry| cache.pin(entry, issuer.link).ok()) {
                    Some(other) => *playlist = other,
                    None => return self.append_to_copy(cache, issuer, part),
                }
            }
            *len += part.len();
            return Ok(());
        }
        self.append_to_copy(cache, issuer, part)
    }

    /// Ends the body, and returns its parsed form.
    pub fn finish(
        self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        is_under_rule: IsUnderRule,
        now: u64,
    ) -> Result<(PinnedPlaylist, PlaylistSource), OutOfMemory> {
        let body = match self.received {
            Received::Cached { playlist, len } if len == playlist.source.len() => {
                return Ok((playlist, PlaylistSource::Cached));
            }
            Received::Cached { playlist, len } => split_at(&playlist.source, len).0.into(),
            // The reservation ends here, and the parsed form is charged in its place.
            Received::New { bytes, reservation } => {
                drop(reservation);
                bytes
            }
        };
        // Another response may have brought the same body while this one was arriving.
        if let Some(entry) = cache.find(&self.key, issuer.host, now, |source| source == body) {
            return Ok((cache.pin(entry, issuer.link)?, PlaylistSource::Cached));
        }
        let parsed = ParsedPlaylist::parse(body.into(), issuer, is_under_rule);
        let entry = cache.insert(self.key, parsed, now)?;
        Ok((cache.pin(entry, issuer.link)?, PlaylistSource::Parsed))
    }

    /// Appends `part` to the response's own copy of the body, which is made or enlarged if need be.
    fn append_to_copy(
        &mut self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        part: &[u8],
    ) -> Result<(), OutOfMemory> {
        let needed = self.received_len() + part.len();
        let mut bytes = match &mut self.received {
            Received::New { bytes, .. } if needed <= bytes.capacity() => {
                bytes.extend_from_slice(part);
                return Ok(());
            }
            Received::New { bytes, .. } => std::mem::take(bytes),
            Received::Cached { .. } => self.received.bytes().into(),
        };
        // Release what the response holds, so that it is not charged twice.
        self.received = Received::New { bytes: Vec::new(), reservation: None };
        let capacity =
            self.expected_len.filter(|&len| len >= needed).unwrap_or(needed + needed / 2);
        let reservation = Some(cache.reserve(issuer.link, capacity)?);
        bytes.reserve_exact(capacity - bytes.len());
        bytes.extend_from_slice(part);
        self.received = Received::New { bytes, reservation };
        Ok(())
    }
}

impl Received {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Cached { playlist, len } => split_at(&playlist.source, *len).0,
            Self::New { bytes, .. } => bytes,
        }
    }
}
