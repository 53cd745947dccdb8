//! Receives the body of a playlist's response.
//!
//! While the bytes that arrive are those of a cached playlist, or of another response's body, they
//! are only compared with it. A response needs a copy of its own only from the first difference on.

use super::GrantIssuer;
use super::arriving::ArrivingBody;
use super::cache::{CacheKey, PinnedPlaylist, PlaylistCache};
use super::memory::OutOfMemory;
use super::parsed::{IsUnderRule, ParsedPlaylist};
use crate::wire::bytes::split_at;

/// A parsed playlist usually takes less than this many times the size of its text.
const PARSED_SIZE_FACTOR: usize = 3;

/// A response's body that is being received.
pub struct IncomingPlaylist {
    key: CacheKey,
    /// The `Content-Length` of the response.
    expected_len: Option<usize>,
    /// The number of bytes received so far. They are the start of `storage`.
    len: usize,
    storage: Storage,
}

enum Storage {
    Cached(PinnedPlaylist),
    Arriving(ArrivingBody),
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
        let cached = cache.find(&key, issuer.host, now, has_len);
        let storage = if let Some(playlist) = cached.and_then(|entry| entry.pin(issuer.link).ok()) {
            Storage::Cached(playlist)
        } else if let Some(body) = ArrivingBody::join(cache, (&key, expected_len), issuer, b"") {
            Storage::Arriving(body)
        } else {
            cache
                .make_room_for_link(issuer.link, expected_len.unwrap_or(0) * PARSED_SIZE_FACTOR)?;
            Storage::Arriving(ArrivingBody::new(cache, (&key, expected_len), issuer)?)
        };
        Ok(Self { key, expected_len, len: 0, storage })
    }

    /// Returns the number of bytes received so far.
    pub fn received_len(&self) -> usize {
        self.len
    }

    /// Takes the next part of the body.
    pub fn push(
        &mut self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        part: &[u8],
        now: u64,
    ) -> Result<(), OutOfMemory> {
        let is_stored = match &self.storage {
            Storage::Cached(playlist) => split_at(&playlist.source, self.len).1.starts_with(part),
            Storage::Arriving(body) => body.write(cache, issuer, self.len, part)?,
        };
        if !is_stored {
            self.storage = match &self.storage {
                Storage::Cached(playlist) => self.other_storage(
                    cache,
                    issuer,
                    [split_at(&playlist.source, self.len).0, part],
                    now,
                )?,
                Storage::Arriving(body) => {
                    let earlier = body.start(self.len).to_vec();
                    self.other_storage(cache, issuer, [&earlier, part], now)?
                }
            };
        }
        self.len += part.len();
        Ok(())
    }

    /// Ends the body, and returns its parsed form.
    pub fn finish(
        self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        is_under_rule: IsUnderRule,
        now: u64,
    ) -> Result<(PinnedPlaylist, PlaylistSource), OutOfMemory> {
        // The storage is released here, and the parsed form is charged in its place.
        let body = match self.storage {
            Storage::Cached(playlist) if self.len == playlist.source.len() => {
                return Ok((playlist, PlaylistSource::Cached));
            }
            Storage::Cached(playlist) => split_at(&playlist.source, self.len).0.into(),
            Storage::Arriving(body) => body.into_start(self.len),
        };
        // Another response may have finished the same body first.
        if let Some(entry) = cache.find(&self.key, issuer.host, now, |source| source == body) {
            return Ok((entry.pin(issuer.link)?, PlaylistSource::Cached));
        }
        let parsed = ParsedPlaylist::parse(body.into(), issuer, is_under_rule);
        Ok((cache.insert(self.key, parsed, now)?.pin(issuer.link)?, PlaylistSource::Parsed))
    }

    /// Finds or makes storage that starts with the `earlier` bytes and then has `part`.
    #[cold]
    fn other_storage(
        &self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        [earlier, part]: [&[u8]; 2],
        now: u64,
    ) -> Result<Storage, OutOfMemory> {
        let is_match = |source: &[u8]| {
            self.expected_len.is_none_or(|len| len == source.len())
                && split_at(source, earlier.len()).1.starts_with(part)
                && source.starts_with(earlier)
        };
        let cached = cache.find(&self.key, issuer.host, now, is_match);
        if let Some(playlist) = cached.and_then(|entry| entry.pin(issuer.link).ok()) {
            return Ok(Storage::Cached(playlist));
        }
        let response = (&self.key, self.expected_len);
        if let Some(body) = ArrivingBody::join(cache, response, issuer, earlier)
            && body.write(cache, issuer, earlier.len(), part)?
        {
            return Ok(Storage::Arriving(body));
        }
        let body = ArrivingBody::new(cache, response, issuer)?;
        body.write(cache, issuer, 0, earlier)?;
        body.write(cache, issuer, earlier.len(), part)?;
        Ok(Storage::Arriving(body))
    }
}
