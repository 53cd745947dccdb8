//! The file operations that depend on the operating system. nginx's module runs only on Unix, so
//! elsewhere a state file can be read but not changed.

pub use self::system::{copy_owner, is_file_at, is_removed, max_file_size, try_lock, unlock};

#[cfg(unix)]
mod system {
    use std::fs::{File, Metadata};
    use std::io;
    use std::os::unix::fs::{MetadataExt, fchown};
    use std::path::Path;

    use rustix::fs::{FlockOperation, fcntl_lock};
    use rustix::process::{Resource, getrlimit};

    pub fn try_lock(file: &File) -> bool {
        fcntl_lock(file, FlockOperation::NonBlockingLockExclusive).is_ok()
    }

    pub fn unlock(file: &File) {
        // Unlocking fails only for an invalid descriptor, which has no lock.
        let _ = fcntl_lock(file, FlockOperation::NonBlockingUnlock);
    }

    /// Returns true if `path` still leads to the open `file`.
    pub fn is_file_at(file: &File, path: &Path) -> bool {
        let id = |metadata: Metadata| (metadata.dev(), metadata.ino());
        matches!((file.metadata().map(id), path.metadata().map(id)), (Ok(a), Ok(b)) if a == b)
    }

    pub fn is_removed(file: &File) -> bool {
        file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    /// Gives the file `to` the owner and group of `from`, so that `sync` can still open it.
    pub fn copy_owner(from: &File, to: &File) -> io::Result<()> {
        let metadata = from.metadata()?;
        fchown(to, Some(metadata.uid()), Some(metadata.gid()))
    }

    /// Returns the size beyond which the kernel kills a process that writes a file.
    pub fn max_file_size() -> u64 {
        getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
    }
}

#[cfg(not(unix))]
mod system {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    pub fn try_lock(_: &File) -> bool {
        false
    }

    pub fn unlock(_: &File) {}

    pub fn is_file_at(_: &File, path: &Path) -> bool {
        path.exists()
    }

    pub fn is_removed(_: &File) -> bool {
        false
    }

    pub fn copy_owner(_: &File, _: &File) -> io::Result<()> {
        Ok(())
    }

    pub fn max_file_size() -> u64 {
        u64::MAX
    }
}
