//! Accounts for the memory that one worker holds for playlists, in total and for each link.

use std::cell::{Cell, RefCell};
use std::collections::hash_map::Entry;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::token::link::LinkId;

/// One link may hold this fraction of the memory, so that it cannot starve the others.
const LINK_SHARE_DIVISOR: usize = 4;

/// Which limit a playlist does not fit under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutOfMemory {
    /// The limit for the whole worker.
    Worker,
    /// The share of one link.
    Link,
}

/// The bytes in use, and their limits.
pub struct Accounts {
    limit: usize,
    used: Cell<usize>,
    /// The bytes that each link's responses hold. A link that holds none has no entry.
    used_by_link: RefCell<FxHashMap<LinkId, usize>>,
}

/// Bytes that count towards the worker's limit until this is dropped.
pub struct WorkerCharge {
    accounts: Rc<Accounts>,
    bytes: usize,
}

/// Bytes that count towards a link's share until this is dropped.
pub struct LinkCharge {
    accounts: Rc<Accounts>,
    link: LinkId,
    bytes: usize,
}

impl Accounts {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: Cell::new(0), used_by_link: RefCell::default() }
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    /// Returns true if the worker can hold `bytes` more.
    pub fn has_room(&self, bytes: usize) -> bool {
        self.used.get().saturating_add(bytes) <= self.limit
    }

    /// Returns the most that one link may hold.
    pub fn link_share(&self) -> usize {
        self.limit / LINK_SHARE_DIVISOR
    }

    /// Checks that `link` can hold `bytes` more.
    pub fn check_link(&self, link: LinkId, bytes: usize) -> Result<(), OutOfMemory> {
        let used = self.used_by_link.borrow().get(&link).copied().unwrap_or_default();
        if used.saturating_add(bytes) <= self.link_share() {
            Ok(())
        } else {
            Err(OutOfMemory::Link)
        }
    }

    pub fn charge_worker(self: &Rc<Self>, bytes: usize) -> Result<WorkerCharge, OutOfMemory> {
        if !self.has_room(bytes) {
            return Err(OutOfMemory::Worker);
        }
        self.used.set(self.used.get() + bytes);
        Ok(WorkerCharge { accounts: Rc::clone(self), bytes })
    }

    pub fn charge_link(
        self: &Rc<Self>,
        link: LinkId,
        bytes: usize,
    ) -> Result<LinkCharge, OutOfMemory> {
        self.check_link(link, bytes)?;
        *self.used_by_link.borrow_mut().entry(link).or_default() += bytes;
        Ok(LinkCharge { accounts: Rc::clone(self), link, bytes })
    }
}

impl Drop for WorkerCharge {
    fn drop(&mut self) {
        self.accounts.used.set(self.accounts.used.get() - self.bytes);
    }
}

impl Drop for LinkCharge {
    fn drop(&mut self) {
        let mut used_by_link = self.accounts.used_by_link.borrow_mut();
        if let Entry::Occupied(mut used) = used_by_link.entry(self.link) {
            *used.get_mut() -= self.bytes;
            if *used.get() == 0 {
                used.remove();
            }
        }
    }
}
