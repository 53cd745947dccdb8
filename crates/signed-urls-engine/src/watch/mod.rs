//! Keeps a policy up to date with its files, in a server that has several processes.
//!
//! One process at a time runs the policy's [`Follower`]. It notices changes, waits until the files
//! have settled, and loads the policy from a snapshot of them. If that succeeds, it publishes the
//! snapshot in shared memory. Every process has a [`WatchedPolicy`], which loads each published
//! snapshot in turn. So all processes use the same bytes, a fault is found and reported once, and a
//! process that starts later can get the last good version although the files are faulty.
//!
//! | File | Job |
//! | --- | --- |
//! | `snapshot.rs` | The content of a policy's files, from which the policy is loaded without I/O. |
//! | `scanner.rs`, `directory.rs`, `pending.rs` | Keep a snapshot in step with the file system. |
//! | `follower.rs` | Decides what to publish, and reports faults. |
//! | `store.rs`, `encoding.rs` | The shared memory, and a snapshot's form in it. |
//! | `policy.rs`, `version.rs` | One process's current version, and the older ones that requests still use. |

mod directory;
mod encoding;
mod follower;
mod host;
mod pending;
mod policy;
mod scanner;
mod snapshot;
mod store;
#[cfg(test)]
mod tests;
mod version;

pub use self::follower::Follower;
pub use self::host::{Event, Host, Notification};
pub use self::policy::WatchedPolicy;
pub use self::version::{Fault, Version};
