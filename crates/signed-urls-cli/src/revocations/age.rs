//! Tells how old a line of the list is at least, so that an `unrevoke` which `sync` reads late does
//! not lift a revocation that was made on this machine after it.
//!
//! A line has no time of its own. But revocations are appended, so all lines of a prefix of the file
//! are at least as old as the modification time that the file had when it ended there. Lines that
//! `sync` itself writes do not count as changes, because the stream already says where they belong.

use std::fs::Metadata;
use std::time::SystemTime;

use xxhash_rust::xxh3::xxh3_64;

use super::platform::file_id;

/// A prefix of one file, and when another program last added to it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Prefix {
    pub len: u64,
    /// A digest of the prefix's bytes and of the file's identity. Without the identity, a line that
    /// was taken back and then revoked again would pass for the old line.
    pub fingerprint: u64,
    /// In Unix milliseconds.
    pub changed_at: u64,
}

/// What is known about the age of the list's lines.
#[derive(Default)]
pub struct LineAges {
    /// The whole file, as it was last read or written.
    pub current: Prefix,
    /// The file as it was when `sync` last had nothing left to apply. It may no longer be a prefix
    /// of the file, so its fingerprint is checked before each use.
    pub checkpoint: Prefix,
}

impl LineAges {
    /// Notes that another program may have changed the file, whose content now has `checksum`.
    pub fn note_outside_change(&mut self, metadata: &Metadata, len: u64, checksum: u64) {
        let (fingerprint, now) = (fingerprint(metadata, checksum), SystemTime::now());
        if self.current.fingerprint == fingerprint {
            return;
        }
        self.current = if self.checkpoint.fingerprint == fingerprint {
            self.checkpoint
        } else {
            let modified = unix_milliseconds(metadata.modified().unwrap_or(now).min(now));
            Prefix { len, fingerprint, changed_at: modified.max(self.current.changed_at) }
        };
    }

    /// Notes that `sync` has changed the file, whose content now has `checksum`.
    pub fn note_own_change(&mut self, metadata: &Metadata, len: u64, checksum: u64) {
        let was_at_checkpoint = self.checkpoint == self.current;
        self.current = Prefix { len, fingerprint: fingerprint(metadata, checksum), ..self.current };
        if was_at_checkpoint {
            self.checkpoint = self.current;
        }
    }

    /// Returns a function from the offset at which a line of `file` ends to the latest time at which
    /// another program can have written that line.
    pub fn latest_write_times(
        &self,
        metadata: &Metadata,
        file: &[u8],
    ) -> impl Fn(u64) -> u64 + use<> {
        let Self { current, checkpoint } = *self;
        let is_intact = file
            .get(..checkpoint.len as usize)
            .is_some_and(|prefix| fingerprint(metadata, xxh3_64(prefix)) == checkpoint.fingerprint);
        move |end| match end {
            _ if is_intact && end <= checkpoint.len => checkpoint.changed_at,
            _ if end <= current.len => current.changed_at,
            _ => u64::MAX,
        }
    }
}

pub fn unix_milliseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// The device number is left out because it can change at a reboot. The time of creation is put in
/// because inode numbers are reused.
fn fingerprint(metadata: &Metadata, checksum: u64) -> u64 {
    let (_, inode) = file_id(metadata);
    let created_at = metadata.created().map_or(0, unix_milliseconds);
    xxh3_64([inode, created_at, checksum].map(u64::to_le_bytes).as_flattened())
}
