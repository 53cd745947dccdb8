//! Where things are in the table's memory. A state file has these words as they are, so any change
//! here needs a new [`VERSION`].
//!
//! | Words | Content |
//! | --- | --- |
//! | 64 | The header. |
//! | 64 for each block | Ten slots, their ten probe lengths in three words, and the block's marker. |
//! | 128, and 2 for every 32 slots | The counters of the quotas. |
//! | 1 for every 64 slots | One bit for each slot that has changed since `sync` last looked. |
//!
//! A block is one disk sector, so a power failure cannot leave half of a slot on the disk.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use xxhash_rust::xxh3::xxh3_64;

use super::slot::SLOT_WORDS;

pub const MAGIC: u64 = u64::from_le_bytes(*b"SUCOUNTS");
pub const VERSION: u64 = 1;

const HEADER_WORDS: usize = 64;
const BLOCK_WORDS: usize = 64;
pub const SLOTS_PER_BLOCK: usize = 10;
/// The position of the probe lengths in a block.
pub const PROBE_LENGTHS: usize = SLOTS_PER_BLOCK * SLOT_WORDS;
const MIN_QUOTA_COUNTERS: usize = 128;

pub type Block = [AtomicU64; BLOCK_WORDS];

/// The first words of the table.
pub struct Header<'m> {
    pub magic: &'m AtomicU64,
    pub version: &'m AtomicU64,
    /// The size of the whole table, in words.
    pub size: &'m AtomicU64,
    pub slot_count: &'m AtomicU64,
    /// A random number in every hash, so that a client cannot choose where its records go.
    pub seed: &'m AtomicU64,
    /// The checksum of the words above.
    pub checksum: &'m AtomicU64,
    /// The random number under which this machine counts its uses.
    pub machine: &'m AtomicU64,
    /// The slot from which expired records are removed next. It is in the second cache line, because
    /// every request reads the first.
    pub sweep_position: &'m AtomicU64,
    /// The Unix time at which `sync` was last up to date with Redis, or zero.
    pub synced_at: &'m AtomicU64,
}

/// The parts of a table's memory.
pub struct Layout<'m> {
    pub header: Header<'m>,
    pub slot_count: usize,
    pub blocks: &'m [Block],
    pub quota_counters: &'m [AtomicU64],
    pub changed: &'m [AtomicU64],
}

/// Prepares zero-filled memory as an empty table, unless it is a table already. It writes only the
/// header, so the other pages take no memory until they are used.
pub fn format(words: &[AtomicU64]) -> Result<(), getrandom::Error> {
    let Some(header) = Header::of(words).filter(|header| header.magic.load(Acquire) != MAGIC)
    else {
        return Ok(());
    };
    let fits = |slots: usize| HEADER_WORDS + part_sizes(slots).iter().sum::<usize>() <= words.len();
    let is_prime = |n: usize| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    // A slot takes 6.4 words of a block and a little more elsewhere. Quadratic probing visits no
    // slot twice only if their number is prime.
    let upper_bound = (words.len() as u64 * 1000 / 6478) as usize;
    let slot_count = (2..=upper_bound).rev().find(|&n| fits(n) && is_prime(n)).unwrap_or(0);
    header.version.store(VERSION, Relaxed);
    header.size.store(words.len() as u64, Relaxed);
    header.slot_count.store(slot_count as u64, Relaxed);
    header.seed.store(getrandom::u64()?, Relaxed);
    header.machine.store(getrandom::u64()?, Relaxed);
    header.checksum.store(header.expected_checksum(), Relaxed);
    header.magic.store(MAGIC, Release);
    Ok(())
}

impl<'m> Header<'m> {
    /// Returns `None` if `words` is too short to have a header.
    #[inline]
    pub fn of(words: &'m [AtomicU64]) -> Option<Self> {
        let [magic, version, size, slot_count, seed, checksum, machine, _, rest @ ..] =
            words.first_chunk::<HEADER_WORDS>()?;
        let [sweep_position, synced_at, ..] = rest;
        Some(Self {
            magic,
            version,
            size,
            slot_count,
            seed,
            checksum,
            machine,
            sweep_position,
            synced_at,
        })
    }

    pub fn expected_checksum(&self) -> u64 {
        checksum([self.version, self.size, self.slot_count, self.seed].map(|it| it.load(Relaxed)))
    }
}

impl<'m> Layout<'m> {
    /// Returns `None` unless `words` is a table of this version.
    #[inline]
    pub fn of(words: &'m [AtomicU64]) -> Option<Self> {
        let header = Header::of(words)?;
        let is_known =
            header.magic.load(Acquire) == MAGIC && header.version.load(Relaxed) == VERSION;
        let slot_count = usize::try_from(header.slot_count.load(Relaxed)).ok()?;
        if !is_known || !(2..words.len() / SLOT_WORDS).contains(&slot_count) {
            return None;
        }
        let mut rest = words.get(HEADER_WORDS..)?;
        let [blocks, quota_counters, changed] = part_sizes(slot_count).map(|n| rest.split_off(..n));
        Some(Self {
            header,
            slot_count,
            blocks: blocks?.as_chunks().0,
            quota_counters: quota_counters?,
            changed: changed?,
        })
    }

    /// Returns each block's last word, with the value that it has in a state file. A sector that
    /// was overwritten or zeroed lacks that value.
    pub fn markers(&self) -> impl Iterator<Item = (&'m AtomicU64, u64)> {
        let seed = self.header.seed.load(Relaxed);
        (self.blocks.iter().zip(0..))
            .map(move |([.., marker], n)| (marker, checksum([seed, n, 0, 0])))
    }
}

/// Returns the XXH3 hash of four words in little-endian.
#[inline]
pub fn checksum(words: [u64; 4]) -> u64 {
    xxh3_64(words.map(u64::to_le_bytes).as_flattened())
}

/// Returns the sizes of the blocks, the quota counters and the bits of changed slots, in words.
#[inline]
fn part_sizes(slot_count: usize) -> [usize; 3] {
    [
        slot_count.div_ceil(SLOTS_PER_BLOCK) * BLOCK_WORDS,
        MIN_QUOTA_COUNTERS + slot_count / 32 * 2,
        slot_count.div_ceil(64),
    ]
}
