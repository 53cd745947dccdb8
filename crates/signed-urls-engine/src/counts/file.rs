//! The content of a state file, which is a table with a marker in every block.

use std::cell::Cell;
use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::table::layout::{self, Header, Layout, MAGIC, VERSION};
use super::table::{Source, Writer};
use super::{CountStore, Counts};

/// Why a state file's content cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The file does not start as a state file does.
    NotAStateFile,
    /// The file has this format version, which is not that of this release.
    OtherVersion(u64),
    /// The file is shorter or longer than its header says.
    WrongSize,
    /// A checksum is wrong.
    Damaged,
}

/// Prepares the zero-filled content of a new file.
pub fn format(words: &[AtomicU64]) -> Result<(), getrandom::Error> {
    layout::format(words)?;
    if let Some(layout) = Layout::of(words) {
        layout.markers().for_each(|(word, marker)| word.store(marker, Relaxed));
    }
    Ok(())
}

/// Checks the header and every block. Other processes may be using the file meanwhile.
pub fn check(store: &dyn CountStore) -> Result<(), Fault> {
    let words = store.words();
    if words.first().is_some_and(|magic| magic.load(Relaxed) != MAGIC) {
        return Err(Fault::NotAStateFile);
    }
    let header = Header::of(words).ok_or(Fault::WrongSize)?;
    match header.version.load(Relaxed) {
        VERSION if header.checksum.load(Relaxed) != header.expected_checksum() => {
            Err(Fault::Damaged)
        }
        VERSION if header.size.load(Relaxed) != words.len() as u64 => Err(Fault::WrongSize),
        VERSION => Counts::open(store).filter(Counts::is_intact).map(drop).ok_or(Fault::Damaged),
        other => Err(Fault::OtherVersion(other)),
    }
}

impl Counts<'_> {
    /// Prepares the counts for a server that starts, as opposed to one that reloads. The machine
    /// gets a new number, so that a copy of the file on another machine counts apart from this one.
    pub fn prepare_for_start(&self) -> Result<(), getrandom::Error> {
        self.table.layout.header.machine.store(getrandom::u64()?, Relaxed);
        self.finish_all_responses();
        Ok(())
    }

    /// Copies every record into the empty table `target`, which no other process has. Returns false
    /// if they do not all fit.
    pub fn copy_to(&self, target: &Counts) -> bool {
        let has_evicted = Cell::new(false);
        let on_eviction = || has_evicted.set(true);
        let writer = Writer::new(&target.table, &on_eviction);
        target.table.layout.header.synced_at.store(self.synced_at().unwrap_or(0), Relaxed);
        self.table.entries_from(0).all(|entry| {
            let source = Source::Copy { is_local: entry.is_local };
            writer.insert(&entry.record, source).is_ok() && !has_evicted.get()
        })
    }

    fn is_intact(&self) -> bool {
        let layout = &self.table.layout;
        let mut slots = (0..layout.slot_count).filter_map(|index| self.table.slot(index));
        layout.markers().all(|(word, marker)| word.load(Relaxed) == marker)
            && slots
                .all(|slot| slot.is_intact() || self.locked(|_| Ok(slot.is_intact())) == Ok(true))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAStateFile => f.write_str("it is damaged, or is not a state file"),
            Self::OtherVersion(version) => write!(
                f,
                "it has format version {version}, so it is damaged or from a newer release; this \
                 one reads version {VERSION}"
            ),
            Self::WrongSize => f.write_str("it is damaged: it has been truncated or extended"),
            Self::Damaged => f.write_str("it is damaged: a checksum is wrong"),
        }
    }
}

impl std::error::Error for Fault {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counts::testing::{TestStore, download};
    use crate::wire::reason::Reason;

    fn with_downloads(count: u32) -> TestStore {
        let store = TestStore::new();
        (0..count).for_each(|link| assert_eq!(store.serve(&download(link, 1, 1)), Ok(())));
        store
    }

    #[test]
    fn each_kind_of_damage_is_named() {
        let after = |damage: fn(&mut Vec<AtomicU64>)| {
            let mut store = with_downloads(1000);
            damage(&mut store.words);
            check(&store)
        };
        assert_eq!(after(|_| ()), Ok(()));
        assert_eq!(after(|words| words[0] = 0.into()), Err(Fault::NotAStateFile));
        assert_eq!(after(|words| words[1] = 2.into()), Err(Fault::OtherVersion(2)));
        assert_eq!(after(|words| words[3] = 7.into()), Err(Fault::Damaged));
        assert_eq!(after(|words| words.truncate(5000)), Err(Fault::WrongSize));
        assert_eq!(after(|words| words.clear()), Err(Fault::WrongSize));
        assert_eq!(
            after(|words| words[640..704].fill_with(AtomicU64::default)),
            Err(Fault::Damaged)
        );
    }

    #[test]
    fn a_changed_key_is_found() {
        let mut store = with_downloads(1);
        let index = store.counts().table.entries_from(0).next().unwrap().index();
        *store.words[64 + index / 10 * 64 + index % 10 * 6].get_mut() ^= 1;
        assert_eq!(check(&store), Err(Fault::Damaged));
    }

    #[test]
    fn a_copy_keeps_every_count_or_says_that_they_do_not_fit() {
        let (store, larger) = (with_downloads(1000), TestStore::with_size(2 << 20));
        assert!(store.counts().copy_to(&larger.counts()));
        assert!((0..1000).all(|link| larger.serve(&download(link, 2, 1)) == Err(Reason::UsedUp)));
        assert!(!store.counts().copy_to(&TestStore::with_size(32 << 10).counts()));
    }

    #[test]
    fn a_response_that_a_restart_cut_off_can_be_resumed_for_one_window() {
        let store = TestStore::new();
        (1..=2).for_each(|link| assert!(store.admit(&download(link, 1, 1)).is_ok()));
        store.counts().prepare_for_start().unwrap();
        store.wait(100);
        assert_eq!(store.serve(&download(1, 1, 1)), Ok(()));
        store.wait(1);
        assert_eq!(store.serve(&download(2, 1, 1)), Err(Reason::UsedUp));
    }
}
