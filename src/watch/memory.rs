//! The shared memory in which a list's tables, or a watched policy's snapshots, live.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use signed_urls_engine::revocation::{
    CONTROL_WORDS, MAX_LIST_WORDS, MAX_REGIONS, MAX_TABLE_WORDS, SharedMemory,
};

use crate::nginx::{Mapping, MemoryFile, process};

/// The largest page size, 64 KiB, in 64-bit words. Each region must start on a page boundary.
const PAGE_WORDS: usize = 8192;
const FILE_REGION_WORDS: usize = MAX_TABLE_WORDS.next_multiple_of(PAGE_WORDS);
const ANONYMOUS_REGION_WORDS: usize = MAX_LIST_WORDS.next_multiple_of(PAGE_WORDS);
/// The number of regions in anonymous memory: one for the live table, one for its replacement, and
/// one that a stopped worker may still own.
const ANONYMOUS_REGIONS: usize = 3;

/// The shared memory of one list or watched policy: its control words, and its regions.
pub struct FileMemory {
    control: Mapping,
    regions: Regions,
}

enum Regions {
    /// The regions are a part of the memory file that all lists and policies share, starting at `offset`.
    File { file: Arc<MemoryFile>, offset: u64 },
    /// The regions are one anonymous mapping, because no memory file is available. The master
    /// process then has to reserve enough address space for the longest possible list.
    Anonymous(Arc<Mapping>),
}

/// The words of one table: a mapping of the memory file, or a range of the anonymous mapping.
pub enum TableMapping {
    File(Mapping),
    Anonymous(Arc<Mapping>, Range<usize>),
}

impl FileMemory {
    /// Reserves the regions in `file`, or in anonymous memory if there is no file or it cannot
    /// be extended.
    pub fn new(file: Option<&Arc<MemoryFile>>) -> io::Result<Self> {
        let in_file = file.and_then(|file| {
            let offset = file.extend(MAX_REGIONS as u64 * FILE_REGION_WORDS as u64).ok()?;
            Some(Regions::File { file: Arc::clone(file), offset })
        });
        let regions = match in_file {
            Some(regions) => regions,
            None => {
                let words = ANONYMOUS_REGIONS * ANONYMOUS_REGION_WORDS;
                Regions::Anonymous(Mapping::anonymous(words)?.into())
            }
        };
        Ok(Self { control: Mapping::anonymous(CONTROL_WORDS)?, regions })
    }
}

impl SharedMemory for FileMemory {
    type Mapping = TableMapping;

    fn control(&self) -> &[AtomicU64; CONTROL_WORDS] {
        self.control.as_ref().first_chunk().unwrap_or_else(|| unreachable!("it has this size"))
    }

    fn region_count(&self) -> usize {
        match self.regions {
            Regions::File { .. } => MAX_REGIONS,
            Regions::Anonymous(_) => ANONYMOUS_REGIONS,
        }
    }

    fn map(&self, region: usize, words: usize) -> io::Result<TableMapping> {
        match &self.regions {
            Regions::File { file, offset } if words <= FILE_REGION_WORDS => file
                .map(offset + (region * FILE_REGION_WORDS) as u64, words)
                .map(TableMapping::File),
            Regions::Anonymous(mapping) if words <= ANONYMOUS_REGION_WORDS => {
                let start = region * ANONYMOUS_REGION_WORDS;
                Ok(TableMapping::Anonymous(Arc::clone(mapping), start..start + words))
            }
            _ => Err(io::ErrorKind::OutOfMemory.into()),
        }
    }

    fn discard(&self, region: usize) {
        match &self.regions {
            Regions::File { file, offset } => {
                file.discard(offset + (region * FILE_REGION_WORDS) as u64, FILE_REGION_WORDS);
            }
            Regions::Anonymous(mapping) => {
                mapping.discard(
                    region * ANONYMOUS_REGION_WORDS..(region + 1) * ANONYMOUS_REGION_WORDS,
                );
            }
        }
    }

    fn has_exited(&self, process_id: u32) -> bool {
        process::has_exited(process_id)
    }
}

impl AsRef<[AtomicU64]> for TableMapping {
    fn as_ref(&self) -> &[AtomicU64] {
        match self {
            Self::File(mapping) => mapping.as_ref(),
            Self::Anonymous(mapping, range) => {
                (**mapping).as_ref().get(range.clone()).unwrap_or_default()
            }
        }
    }
}
