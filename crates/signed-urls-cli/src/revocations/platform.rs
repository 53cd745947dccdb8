//! The file operations that depend on the operating system: file ids, ownership and permissions,
//! and syncing a directory.

pub use self::system::{copy_access, file_id, set_initial_access, sync_directory};

#[cfg(unix)]
mod system {
    use std::fs::{File, Metadata, Permissions};
    use std::io;
    use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
    use std::path::Path;

    use xattr::FileExt;

    /// The extended attribute that stores a file's ACL. nginx's workers may depend on the ACL to
    /// read the list, so a failure to copy it is an error.
    const ACL_XATTR: &str = "system.posix_acl_access";

    /// Returns the file's device and inode numbers.
    pub fn file_id(metadata: &Metadata) -> (u64, u64) {
        (metadata.dev(), metadata.ino())
    }

    /// Makes a new list readable by nginx's workers whatever the umask, and gives it to the owner
    /// of its directory, who may be the user of `sync`.
    pub fn set_initial_access(file: &File, directory: &Path) -> io::Result<()> {
        file.set_permissions(Permissions::from_mode(0o644))?;
        let metadata = directory.metadata()?;
        // Ignore a failure. Only root can change a file's owner, and the change is needed only when
        // root has created the file.
        let _ = fchown(file, Some(metadata.uid()), Some(metadata.gid()));
        Ok(())
    }

    /// Gives `new` the owner, mode, ACL and other extended attributes of `old`.
    pub fn copy_access(old: &File, new: &File) -> io::Result<()> {
        let metadata = old.metadata()?;
        fchown(new, Some(metadata.uid()), Some(metadata.gid()))?;
        // The new file may have inherited an ACL from its directory.
        let _ = new.remove_xattr(ACL_XATTR);
        for name in old.list_xattr().into_iter().flatten() {
            let copied = old
                .get_xattr(&name)
                .and_then(|value| new.set_xattr(&name, &value.unwrap_or_default()));
            if name == ACL_XATTR {
                copied?;
            }
        }
        new.set_permissions(metadata.permissions())
    }

    /// Flushes a directory to disk, so that a file created or renamed in it survives a power
    /// failure.
    pub fn sync_directory(directory: &Path) -> io::Result<()> {
        File::open(directory)?.sync_all()
    }
}

/// Fallbacks for other systems. The module runs only on Unix, but the command builds anywhere.
#[cfg(not(unix))]
mod system {
    use std::fs::{File, Metadata};
    use std::io;
    use std::path::Path;

    pub fn file_id(_: &Metadata) -> (u64, u64) {
        (0, 0)
    }

    pub fn set_initial_access(_: &File, _: &Path) -> io::Result<()> {
        Ok(())
    }

    pub fn copy_access(old: &File, new: &File) -> io::Result<()> {
        new.set_permissions(old.metadata()?.permissions())
    }

    pub fn sync_directory(_: &Path) -> io::Result<()> {
        Ok(())
    }
}
