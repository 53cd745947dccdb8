//! The list of revoked links and viewers: its lines, the table that requests look into, and
//! keeping the one true to the other.

mod entry;
mod file;
mod follow;
mod table;
#[cfg(test)]
mod testing;

pub use self::entry::{Entry, Target};
pub use self::file::{LONGEST_LINE, MOST_BYTES, MOST_LINES, Report, read_entries};
pub use self::follow::Follower;
pub use self::table::{Revocations, Words, zero};
