//! A store with a clock that tests set, and requests to count in it.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;

use super::{CountStore, CountedRequest, Counts, Reservation, StreamLimit, UseLimit, file};
use crate::token::link::{LinkId, Viewer};
use crate::token::tenant::Tenant;
use crate::wire::reason::CheckResult;

const START: u32 = 1_800_000_000;

pub struct TestStore {
    pub words: Vec<AtomicU64>,
    pub now_ms: Cell<u64>,
    pub is_persistent: bool,
    pub evictions: Cell<usize>,
}

impl TestStore {
    /// For how many seconds from the start the links of these tests are valid.
    pub const LINK_LIFETIME: u32 = 10_000;

    pub fn new() -> Self {
        Self::with_size(1 << 20)
    }

    pub fn with_size(bytes: usize) -> Self {
        let words = Vec::from_iter(std::iter::repeat_with(AtomicU64::default).take(bytes / 8));
        file::format(&words).unwrap();
        let now_ms = Cell::new(u64::from(START) * 1000 + 500);
        Self { words, now_ms, is_persistent: true, evictions: Cell::new(0) }
    }

    pub fn wait(&self, seconds: u32) {
        self.now_ms.set(self.now_ms.get() + u64::from(seconds) * 1000);
    }

    pub fn counts(&self) -> Counts<'_> {
        Counts::open(self).unwrap()
    }

    /// Checks and counts a request, and leaves its response in progress.
    pub fn admit(&self, request: &CountedRequest) -> CheckResult<Option<Reservation>> {
        self.counts().check(request)?;
        self.counts().add(request)
    }

    /// Takes a request from its check to the end of its response.
    pub fn serve(&self, request: &CountedRequest) -> CheckResult {
        self.admit(request)?.map_or(Ok(()), |reservation| self.counts().finish(&reservation))
    }
}

impl CountStore for TestStore {
    fn words(&self) -> &[AtomicU64] {
        &self.words
    }

    fn with_lock(&self, work: &mut dyn FnMut()) {
        work();
    }

    fn is_persistent(&self) -> bool {
        self.is_persistent
    }

    fn now_ms(&self) -> u64 {
        self.now_ms.get()
    }

    fn on_eviction(&self) {
        self.evictions.set(self.evictions.get() + 1);
    }
}

/// Returns a GET request with no limits, for the link that has this number.
pub fn request(link: u32) -> CountedRequest<'static> {
    CountedRequest {
        link: LinkId::of("test ", &link.to_be_bytes()),
        viewer: None,
        tenant: Tenant::default(),
        method: b"GET",
        until: START + TestStore::LINK_LIFETIME,
        clients: None,
        streams: None,
        uses: None,
    }
}

/// Returns a request under `maxStreams`, with an `idleTimeout` of 60. All have the same viewer.
pub fn stream(link: u32, max: u8) -> CountedRequest<'static> {
    let viewer = Viewer::new(b"ann");
    let limit = StreamLimit { max, viewer: viewer.unwrap().key(), idle_timeout: 60 };
    CountedRequest { viewer, streams: Some(limit), ..request(link) }
}

/// Returns a request under `maxUses`, with a `resumeWindow` of 100.
pub fn download(link: u32, client: u64, max: u32) -> CountedRequest<'static> {
    let limit = UseLimit {
        max,
        resume_window: 100,
        client: Some(client),
        path: b"/a.zip",
        is_reserved: false,
    };
    CountedRequest { uses: Some(limit), ..request(link) }
}
