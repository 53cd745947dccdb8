//! A file's content as atomic words.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;

use memmap2::{MmapOptions, MmapRaw};

pub struct Mapping(MmapRaw);

impl Mapping {
    /// Maps the whole file, so that changes reach it and every other process that has mapped it.
    pub fn shared(file: &File) -> io::Result<Self> {
        MmapRaw::map_raw(file).map(Self)
    }

    /// Maps the whole file, so that changes stay in this process.
    pub fn private(file: &File) -> io::Result<Self> {
        // SAFETY: other processes may change the file, so the mapping is at once turned into one
        // that gives out no reference to its bytes.
        unsafe { MmapOptions::new().no_reserve_swap().map_copy(file) }.map(|map| Self(map.into()))
    }

    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        let len = self.0.len() / size_of::<AtomicU64>();
        // SAFETY: the mapping is writable, starts on a page boundary, and lasts as long as `self`.
        // Every bit pattern is a valid word, and all processes access the words atomically.
        unsafe { std::slice::from_raw_parts(self.0.as_mut_ptr().cast(), len) }
    }
}
