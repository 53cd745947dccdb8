//! Revocation lists: the file format, the hash table in which requests look up links and viewers,
//! and the code that keeps that table up to date with the file.

mod entry;
mod file;
mod follow;
mod host;
mod lookup;
mod marker;
mod shared;
mod table;
#[cfg(test)]
pub(crate) mod testing;
mod update;
mod writer;

pub use self::entry::{Entry, Target};
pub use self::file::{LineReport, MAX_BYTES, MAX_LINE_LEN, MAX_LINES, parse_line, read_entries};
pub use self::follow::Follower;
pub use self::host::{Event, Host};
pub use self::lookup::{Lookup, Query, Revocations};
pub use self::marker::{CREATED_MARKER, CreationId, MAX_MARKER_LEN};
pub use self::shared::{CONTROL_WORDS, MAX_REGIONS, SharedMemory, SharedTable};
pub use self::table::{MAX_LIST_WORDS, MAX_TABLE_WORDS};
pub use crate::document::stamp::FileStamp;
pub use crate::token::link::LinkId as TargetKey;
