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

/// Memory that responses can share. It counts once towards the worker's limit until it is dropped,
/// and once towards the share of each link that has a [`Hold`] on it.
pub struct Allocation {
    accounts: Rc<Accounts>,
    size: Cell<usize>,
    /// The number of holds that each link has.
    holds: RefCell<FxHashMap<LinkId, usize>>,
}

/// One response's use of an [`Allocation`], which ends when this is dropped.
pub struct Hold {
    allocation: Rc<Allocation>,
    link: LinkId,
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

    /// Returns an allocation of no bytes.
    pub fn allocate(self: &Rc<Self>) -> Rc<Allocation> {
        Rc::new(Allocation {
            accounts: Rc::clone(self),
            size: Cell::new(0),
            holds: RefCell::default(),
        })
    }

    fn charge_link(&self, link: LinkId, bytes: usize) {
        if bytes > 0 {
            *self.used_by_link.borrow_mut().entry(link).or_default() += bytes;
        }
    }
}

impl Allocation {
    pub fn size(&self) -> usize {
        self.size.get()
    }

    /// Adds `bytes`, for the worker and for every link that has a hold.
    pub fn grow(&self, bytes: usize) -> Result<(), OutOfMemory> {
        if !self.accounts.has_room(bytes) {
            return Err(OutOfMemory::Worker);
        }
        self.size.set(self.size.get() + bytes);
        self.accounts.used.set(self.accounts.used.get() + bytes);
        self.holds.borrow().keys().for_each(|&link| self.accounts.charge_link(link, bytes));
        Ok(())
    }

    /// Starts a use by a response of `link`, if the link's share has room for it.
    pub fn hold(self: &Rc<Self>, link: LinkId) -> Result<Hold, OutOfMemory> {
        match self.holds.borrow_mut().entry(link) {
            Entry::Occupied(mut count) => *count.get_mut() += 1,
            Entry::Vacant(count) => {
                self.accounts.check_link(link, self.size())?;
                self.accounts.charge_link(link, self.size());
                count.insert(1);
            }
        }
        Ok(Hold { allocation: Rc::clone(self), link })
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        self.accounts.used.set(self.accounts.used.get() - self.size());
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let Allocation { accounts, size, holds } = &*self.allocation;
        if subtract(holds, self.link, 1) {
            subtract(&accounts.used_by_link, self.link, size.get());
        }
    }
}

/// Subtracts from the count of `link`. If that leaves zero, removes the count and returns true.
fn subtract(counts: &RefCell<FxHashMap<LinkId, usize>>, link: LinkId, amount: usize) -> bool {
    match counts.borrow_mut().entry(link) {
        Entry::Occupied(mut count) if *count.get() > amount => {
            *count.get_mut() -= amount;
            false
        }
        Entry::Occupied(count) => {
            count.remove();
            true
        }
        Entry::Vacant(_) => true,
    }
}
