//! Lists for the tests of this floor. A link goes by a number.

use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs, process};

use super::Revocations;
use crate::token::link::{Link, LinkId, Seal};

/// A file that goes when this does.
pub struct Scratch {
    pub path: PathBuf,
}

impl Scratch {
    pub fn with(bytes: &(impl AsRef<[u8]> + ?Sized)) -> Self {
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

impl Drop for Scratch {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

pub fn id(number: u64) -> LinkId {
    LinkId(*u128::from(number).to_be_bytes().last_chunk().unwrap())
}

pub fn link(number: u64) -> Link<'static> {
    Link { seal: Seal::Session { id: id(number), link_end: None }, ..Link::default() }
}

pub fn lines(numbers: impl IntoIterator<Item = u64>) -> String {
    numbers.into_iter().fold(String::new(), |text, it| text + &format!("link {}\n", id(it)))
}

/// Those of `numbers` that are revoked.
pub fn listed(table: &Revocations, numbers: Range<u64>) -> Vec<u64> {
    numbers.filter(|&number| table.holds(&link(number), 0)).collect()
}
