//! A worker's cache of parsed playlists.
//!
//! The cache never stands in for a response: the body comes from the server each time, and is
//! compared with the cached one byte for byte.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::Rc;

use hashlink::LinkedHashMap;

use super::GrantIssuer;
use super::arriving::ArrivingBodies;
use super::memory::{Accounts, Allocation, Hold, OutOfMemory};
use super::parsed::ParsedPlaylist;
use crate::token::link::LinkId;
use crate::wire::tenant::TenantName;

/// How many bodies are kept for one key. A path may have several at once, as it does with HLS delta
/// updates or with two origins.
const MAX_VARIANTS: usize = 4;

/// For how many seconds a playlist that nobody asks for is worth keeping.
const MAX_IDLE_SECONDS: u64 = 60;

/// An estimate of the bytes that the cache and the allocator add to each entry.
const ENTRY_OVERHEAD: usize = size_of::<Entry>() + 512;

/// The playlists that one worker has parsed, within a limit on memory that also covers the bodies
/// that are still arriving.
pub struct PlaylistCache {
    pub(super) accounts: Rc<Accounts>,
    pub(super) arriving: ArrivingBodies,
    /// The least recently used key comes first.
    variants: RefCell<LinkedHashMap<CacheKey, Variants>>,
}

/// Everything that a parsed playlist depends on apart from its bytes and its host, which
/// [`PlaylistCache::find`] compares separately.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct CacheKey(Box<[u8]>);

/// The bodies that one key has had.
#[derive(Default)]
struct Variants {
    /// The most recently used entry comes last.
    entries: Vec<Rc<Entry>>,
    last_used: u64,
}

/// A parsed playlist. Its memory stays accounted for until the cache and all responses have dropped
/// it.
pub(super) struct Entry {
    playlist: ParsedPlaylist,
    allocation: Rc<Allocation>,
}

/// A parsed playlist that one response is using, and that therefore cannot be freed.
pub struct PinnedPlaylist {
    entry: Rc<Entry>,
    _hold: Hold,
}

impl CacheKey {
    /// `policy_version` is different for policies with different rules.
    pub fn new(policy_version: u64, issuer: &GrantIssuer) -> Self {
        // Only the tenant and the path vary in length. The path starts with a slash, which no tenant
        // contains, so different parts never give the same key. Tenants often use the same paths, and
        // would otherwise take each other's variants.
        let parts = [
            &policy_version.to_ne_bytes()[..],
            &[issuer.format as u8],
            issuer.rule_id.as_bytes(),
            issuer.tenant.map_or(b"", TenantName::as_bytes),
            issuer.playlist_path,
        ];
        Self(parts.concat().into())
    }
}

impl PlaylistCache {
    /// Returns an empty cache that holds at most `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self {
            accounts: Rc::new(Accounts::new(limit)),
            arriving: Rc::default(),
            variants: RefCell::default(),
        }
    }

    /// Returns the number of bytes in use.
    pub fn used(&self) -> usize {
        self.accounts.used()
    }

    /// Returns the last used entry under `key` that is valid for `host`, and whose body `is_match` accepts.
    pub(super) fn find(
        &self,
        key: &CacheKey,
        host: &[u8],
        now: u64,
        is_match: impl Fn(&[u8]) -> bool,
    ) -> Option<Rc<Entry>> {
        let mut all = self.variants.borrow_mut();
        let variants = all.to_back(key)?;
        variants.last_used = now;
        let is_wanted = |entry: &Rc<Entry>| {
            entry.playlist.is_valid_for_host(host) && is_match(&entry.playlist.source)
        };
        let index = variants.entries.iter().rposition(is_wanted)?;
        variants.entries.get_mut(index..)?.rotate_left(1);
        variants.entries.last().cloned()
    }

    /// Adds a playlist, and makes room for it if that is needed.
    pub(super) fn insert(
        &self,
        key: CacheKey,
        mut playlist: ParsedPlaylist,
        now: u64,
    ) -> Result<Rc<Entry>, OutOfMemory> {
        let overhead = key.0.len() + ENTRY_OVERHEAD;
        if playlist.heap_size() + overhead > self.accounts.link_share() {
            // No link could ever use it. Only that fact is kept, so that it is not parsed again.
            playlist.discard_edits();
        }
        let (size, allocation) = (playlist.heap_size() + overhead, self.accounts.allocate());
        self.remove_idle(now);
        self.make_room(size)?;
        allocation.grow(size)?;
        let entry = Rc::new(Entry { playlist, allocation });

        let mut all = self.variants.borrow_mut();
        let variants = all.entry(key).or_insert_with(Variants::default);
        if variants.entries.len() == MAX_VARIANTS {
            variants.entries.remove(0);
        }
        variants.entries.push(Rc::clone(&entry));
        variants.last_used = now;
        Ok(entry)
    }

    /// Checks that `link` may hold `bytes` more, and makes room for them.
    pub(super) fn make_room_for_link(&self, link: LinkId, bytes: usize) -> Result<(), OutOfMemory> {
        self.accounts.check_link(link, bytes)?;
        self.make_room(bytes)
    }

    /// Removes entries that no response is using, the least recently used first, until `bytes` fit.
    fn make_room(&self, bytes: usize) -> Result<(), OutOfMemory> {
        let mut all = self.variants.borrow_mut();
        let mut unvisited = all.len();
        while !self.accounts.has_room(bytes) {
            unvisited = unvisited.checked_sub(1).ok_or(OutOfMemory::Worker)?;
            if let Some((key, mut variants)) = all.pop_front() {
                variants.entries.retain(|entry| Rc::strong_count(entry) > 1);
                if !variants.entries.is_empty() {
                    all.insert(key, variants);
                }
            }
        }
        Ok(())
    }

    fn remove_idle(&self, now: u64) {
        let mut all = self.variants.borrow_mut();
        while all
            .front()
            .is_some_and(|(_, oldest)| oldest.last_used.abs_diff(now) > MAX_IDLE_SECONDS)
        {
            all.pop_front();
        }
    }
}

impl Entry {
    /// Marks the entry as in use by a response of `link`.
    pub fn pin(self: Rc<Self>, link: LinkId) -> Result<PinnedPlaylist, OutOfMemory> {
        Ok(PinnedPlaylist { _hold: self.allocation.hold(link)?, entry: self })
    }
}

impl Deref for PinnedPlaylist {
    type Target = ParsedPlaylist;

    fn deref(&self) -> &ParsedPlaylist {
        &self.entry.playlist
    }
}
