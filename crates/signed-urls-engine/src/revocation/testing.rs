//! Helpers for the tests of revocation lists. The tests identify each link by a number.

use std::cell::{Cell, RefCell};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::{env, fs, process};

use super::{
    CONTROL_WORDS, CREATED_MARKER, Entry, Event, Host, Query, SharedMemory, SharedTable, Target,
};
use crate::token::link::{Fingerprint, Link, LinkId};

/// A temporary file, which is deleted when this value is dropped.
pub struct TempFile {
    pub path: PathBuf,
}

impl TempFile {
    pub fn with_content(bytes: &(impl AsRef<[u8]> + ?Sized)) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let path = env::temp_dir().join(format!("signed-urls-list-{}-{number}", process::id()));
        fs::write(&path, bytes).unwrap();
        Self { path }
    }

    pub fn write(&self, text: &str) {
        fs::write(&self.path, text).unwrap();
    }

    pub fn append(&self, bytes: impl AsRef<[u8]>) {
        let mut file = fs::File::options().append(true).open(&self.path).unwrap();
        file.write_all(bytes.as_ref()).unwrap();
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

pub fn id(number: u64) -> LinkId {
    LinkId(*u128::from(number).to_be_bytes().last_chunk().unwrap())
}

pub fn link(number: u64) -> Link<'static> {
    Link { fingerprint: Fingerprint::Session { id: id(number), link_end: None }, ..Link::default() }
}

/// Returns the text of a list that revokes the links with these numbers.
pub fn lines(numbers: impl IntoIterator<Item = u64>) -> String {
    numbers.into_iter().fold(String::new(), |text, number| text + &format!("link {}\n", id(number)))
}

/// Returns the text of a list with the header that `revoke` and `sync` write when they create one.
pub fn marked_list(creation_id: u128, numbers: impl IntoIterator<Item = u64>) -> String {
    format!("{CREATED_MARKER}\n# id: {creation_id:032x}\n{}", lines(numbers))
}

pub fn entry(number: u64) -> Entry {
    Entry { target: Target::Link(id(number)), until: None }
}

pub fn query(number: u64) -> Query {
    Query { keys: [Some(id(number)), None, None, None], now: 0 }
}

/// Returns the numbers in `numbers` whose links are revoked.
pub fn revoked_among(table: &SharedTable<TestMemory>, numbers: Range<u64>) -> Vec<u64> {
    numbers.filter(|&number| table.contains(&query(number)).unwrap()).collect()
}

pub fn zeroes(len: usize) -> Arc<[AtomicU64]> {
    std::iter::repeat_with(AtomicU64::default).take(len).collect()
}

/// A stand-in for shared memory, with four small regions on the heap.
pub struct TestMemory {
    control: [AtomicU64; CONTROL_WORDS],
    regions: [Arc<[AtomicU64]>; 4],
    /// The id of the one process that has exited.
    pub exited_process_id: AtomicU32,
    /// While this is set, nothing can be mapped.
    pub is_exhausted: AtomicBool,
}

/// A region, and the number of its words that are mapped.
pub struct TestMapping(Arc<[AtomicU64]>, usize);

pub fn new_shared_table() -> Arc<SharedTable<TestMemory>> {
    Arc::new(SharedTable::new(TestMemory::default()))
}

impl Default for TestMemory {
    fn default() -> Self {
        Self {
            control: std::array::from_fn(|_| AtomicU64::new(0)),
            regions: std::array::from_fn(|_| zeroes(20_000)),
            exited_process_id: AtomicU32::new(0),
            is_exhausted: AtomicBool::new(false),
        }
    }
}

impl SharedMemory for TestMemory {
    type Mapping = TestMapping;

    fn control(&self) -> &[AtomicU64; CONTROL_WORDS] {
        &self.control
    }

    fn region_count(&self) -> usize {
        self.regions.len()
    }

    fn map(&self, region: usize, words: usize) -> io::Result<TestMapping> {
        if self.is_exhausted.load(Ordering::Relaxed) || words > self.regions[region].len() {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(TestMapping(Arc::clone(&self.regions[region]), words))
    }

    /// Fills the region with garbage, so that a test fails if anything still relies on its content.
    fn discard(&self, region: usize) {
        self.regions[region].iter().for_each(|word| word.store(7, Ordering::Relaxed));
    }

    fn has_exited(&self, process_id: u32) -> bool {
        self.exited_process_id.load(Ordering::Relaxed) == process_id
    }
}

impl AsRef<[AtomicU64]> for TestMapping {
    fn as_ref(&self) -> &[AtomicU64] {
        &self.0[..self.1]
    }
}

/// A host that simulates one process, and records the events that it receives.
pub struct TestHost {
    id: u32,
    on_pause: Cell<Option<Box<dyn FnOnce()>>>,
    pub log: RefCell<Vec<String>>,
}

impl TestHost {
    pub fn new(id: u32) -> Self {
        Self { id, on_pause: Cell::default(), log: RefCell::default() }
    }

    /// Runs `action` once, at the next call of `should_continue`. This simulates a process that is
    /// stopped in the middle of an operation while others keep running.
    pub fn on_pause(self, action: impl FnOnce() + 'static) -> Self {
        self.on_pause.set(Some(Box::new(action)));
        self
    }
}

impl Host for TestHost {
    fn process_id(&self) -> u32 {
        self.id
    }

    fn should_continue(&self) -> bool {
        if let Some(action) = self.on_pause.take() {
            action();
        }
        true
    }

    fn report(&self, event: Event) {
        self.log.borrow_mut().extend(match event {
            Event::LineWarnings(report) => report.warnings(Path::new("list")),
            Event::Failure(cause) => vec![cause],
            Event::Recreated { retained } => vec![format!("{retained} retained")],
            Event::PutBack => vec!["put back".into()],
            Event::RetainedLifted { count } => vec![format!("{count} lifted")],
        });
    }
}
