//! A simulated server with two workers, the first of which follows the files.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, io, process};

use crate::crypto::signature::{Mac, Part, Signer};
use crate::policy::Policy;
use crate::revocation::testing::{TestMapping, TestMemory};
use crate::revocation::{CONTROL_WORDS, SharedMemory};
use crate::watch::{Event, Follower, Host, WatchedPolicy};
use crate::wire::status::Status;
use crate::wire::testing::FakeRequest;

pub const ONE_KEY: &str = "default: { algorithm: cloudflare, secretFile: key }";
pub const TENANTS: &str = "tenant: $arg_t\ndefault: { algorithm: cloudflare, keyDirectory: keys }";

type Worker = Arc<WatchedPolicy<Arc<TestMemory>>>;

pub struct Server {
    pub memory: Arc<TestMemory>,
    directory: PathBuf,
    host: TestHost,
    workers: Vec<Worker>,
    /// A worker that is loaded at the start and not used until later, like one that is forked later.
    spare: Option<Worker>,
    follower: Follower<Arc<TestMemory>>,
}

struct TestHost {
    now: Cell<Instant>,
    log: RefCell<Vec<String>>,
}

impl Server {
    pub fn start(files: &[(&str, &str)]) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let directory =
            env::temp_dir().join(format!("signed-urls-watch-{}-{number}", process::id()));
        files.iter().for_each(|(name, text)| write(directory.join(name), text));
        let host = TestHost { now: Instant::now().into(), log: RefCell::default() };
        let memory = Arc::<TestMemory>::default();
        let mut workers = Vec::from_iter((0..3).map(|_| {
            let (path, memory) = (directory.join("policy.yaml"), Arc::clone(&memory));
            let loaded = WatchedPolicy::load(path, |_| None, memory, Duration::from_secs(2), &host);
            Arc::new(loaded.map_err(|fault| fault.errors).unwrap())
        }));
        let (spare, follower) = (workers.pop(), Follower::new(Arc::clone(&workers[0])));
        workers.iter().for_each(|worker| worker.start_process(false));
        let mut server = Self { memory, directory, host, workers, spare, follower };
        server.run_for(100);
        server
    }

    pub fn write(&self, name: &str, text: &str) {
        write(self.directory.join(name), text);
    }

    pub fn remove(&self, name: &str) {
        let path = self.directory.join(name);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
    }

    pub fn run_for(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 100 {
            self.host.sleep(Duration::from_millis(100));
            self.follower.poll(&self.host);
            self.workers.iter().for_each(|worker| worker.update(&self.host));
        }
    }

    /// Replaces the first worker with one that has the version of the server's start.
    pub fn replace_leader(&mut self, has_gap: bool) {
        self.workers[0] = self.spare.take().unwrap();
        self.workers[0].start_process(has_gap);
        self.follower = Follower::new(Arc::clone(&self.workers[0]));
    }

    pub fn leader(&self) -> &Worker {
        &self.workers[0]
    }

    /// Returns each worker's status for a link of `tenant` that is signed with `secret`.
    pub fn statuses(&self, tenant: &str, secret: &str) -> [Status; 2] {
        [0, 1].map(|index| status(self.workers[index].current().policy(), tenant, secret))
    }

    pub fn take_log(&self) -> Vec<String> {
        self.host.log.take()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.directory));
    }
}

pub fn status(policy: &Policy, tenant: &str, secret: &str) -> Status {
    let mac = Mac::sha256(secret.as_bytes()).unwrap().sign(&[Part::Text(b"/a@1900000000")]);
    let target = format!("/a?t={tenant}&mac={}&expiry=1900000000", mac.base64_url());
    policy.judge(&FakeRequest::get(target.leak()), 1_800_000_000).status()
}

/// Writes a file. Simulated time passes at once, so this waits until the file system's clock has
/// moved on, or else two changes could have the same timestamps.
fn write(path: PathBuf, text: &str) {
    std::thread::sleep(Duration::from_millis(12));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

impl Host for TestHost {
    fn now(&self) -> Instant {
        self.now.get()
    }

    fn sleep(&self, duration: Duration) {
        self.now.set(self.now.get() + duration);
    }

    fn report(&self, event: Event) {
        self.log.borrow_mut().push(match event {
            Event::Published(warnings) => format!("{}published", warnings.concat()),
            Event::Faulty(fault) => {
                format!("{}; lost: {}", fault.errors.concat(), fault.lost_files.len())
            }
            Event::Repaired => "repaired".into(),
            Event::Suspended(_) => "suspended".into(),
            Event::Unsettled(path) => {
                format!("{} is unsettled", path.file_name().unwrap().display())
            }
            Event::Resumed => "resumed".into(),
        });
    }
}

impl SharedMemory for Arc<TestMemory> {
    type Mapping = TestMapping;

    fn control(&self) -> &[AtomicU64; CONTROL_WORDS] {
        (**self).control()
    }

    fn region_count(&self) -> usize {
        (**self).region_count()
    }

    fn map(&self, region: usize, words: usize) -> io::Result<TestMapping> {
        (**self).map(region, words)
    }

    fn discard(&self, region: usize) {
        (**self).discard(region);
    }

    fn has_exited(&self, process_id: u32) -> bool {
        (**self).has_exited(process_id)
    }
}
