//! A body that is not in the cache yet, and that all responses with the same bytes share.
//!
//! When a playlist changes, many responses may be waiting for a slow upstream at once. The one that
//! is furthest ahead appends to the body, and the others only compare.

use std::cell::{Ref, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};

use super::GrantIssuer;
use super::cache::{CacheKey, PlaylistCache};
use super::memory::{Allocation, Hold, OutOfMemory};
use crate::wire::bytes::split_at;

/// The newest body that is arriving for each key.
pub(super) type ArrivingBodies = Rc<RefCell<HashMap<CacheKey, Weak<SharedBody>>>>;

pub(super) struct SharedBody {
    key: CacheKey,
    /// The `Content-Length` of the responses.
    expected_len: Option<usize>,
    bytes: RefCell<Vec<u8>>,
    /// The memory for the capacity of `bytes`.
    allocation: Rc<Allocation>,
    index: ArrivingBodies,
}

/// One response's use of a [`SharedBody`].
pub(super) struct ArrivingBody {
    body: Rc<SharedBody>,
    _hold: Hold,
}

impl ArrivingBody {
    /// Joins the body that other responses are receiving, if it starts with `start`.
    pub fn join(
        cache: &PlaylistCache,
        (key, expected_len): (&CacheKey, Option<usize>),
        issuer: &GrantIssuer,
        start: &[u8],
    ) -> Option<Self> {
        let body = cache.arriving.borrow().get(key)?.upgrade()?;
        let is_same = body.expected_len == expected_len && body.bytes.borrow().starts_with(start);
        let hold = is_same.then(|| body.allocation.hold(issuer.link))?.ok()?;
        Some(Self { body, _hold: hold })
    }

    /// Starts a new, empty body, which later responses with the same key can join.
    pub fn new(
        cache: &PlaylistCache,
        (key, expected_len): (&CacheKey, Option<usize>),
        issuer: &GrantIssuer,
    ) -> Result<Self, OutOfMemory> {
        let (allocation, index) = (cache.accounts.allocate(), Rc::clone(&cache.arriving));
        let hold = allocation.hold(issuer.link)?;
        let body = Rc::new(SharedBody {
            key: key.clone(),
            expected_len,
            bytes: RefCell::default(),
            allocation,
            index,
        });
        cache.arriving.borrow_mut().insert(key.clone(), Rc::downgrade(&body));
        let arriving = Self { body, _hold: hold };
        arriving.reserve(cache, issuer, expected_len.unwrap_or(0))?;
        Ok(arriving)
    }

    /// Returns the first `len` bytes.
    pub fn start(&self, len: usize) -> Ref<'_, [u8]> {
        Ref::map(self.body.bytes.borrow(), |bytes| split_at(bytes, len).0)
    }

    /// Makes the body have `part` at `offset`, which is at most its length. Returns false, and
    /// changes nothing, if it has other bytes there.
    pub fn write(
        &self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        offset: usize,
        part: &[u8],
    ) -> Result<bool, OutOfMemory> {
        let (known, new) = split_at(part, self.body.bytes.borrow().len().saturating_sub(offset));
        if !split_at(&self.body.bytes.borrow(), offset).1.starts_with(known) {
            return Ok(false);
        }
        let needed = offset + part.len();
        if needed > self.body.allocation.size() {
            self.reserve(cache, issuer, needed + needed / 2)?;
        }
        self.body.bytes.borrow_mut().extend_from_slice(new);
        Ok(true)
    }

    /// Ends this use, and returns the first `len` bytes. They are copied only if others still use them.
    pub fn into_start(self, len: usize) -> Vec<u8> {
        if Rc::strong_count(&self.body) > 1 {
            return self.start(len).to_vec();
        }
        let mut bytes = self.body.bytes.take();
        bytes.truncate(len);
        bytes
    }

    fn reserve(
        &self,
        cache: &PlaylistCache,
        issuer: &GrantIssuer,
        capacity: usize,
    ) -> Result<(), OutOfMemory> {
        let more = capacity.saturating_sub(self.body.allocation.size());
        cache.make_room_for_link(issuer.link, more)?;
        self.body.allocation.grow(more)?;
        let mut bytes = self.body.bytes.borrow_mut();
        let additional = capacity.saturating_sub(bytes.len());
        bytes.reserve_exact(additional);
        Ok(())
    }
}

impl Drop for SharedBody {
    fn drop(&mut self) {
        let mut index = self.index.borrow_mut();
        // A newer body may have taken this one's place in the index.
        if index.get(&self.key).is_some_and(|body| body.strong_count() == 0) {
            index.remove(&self.key);
        }
    }
}
