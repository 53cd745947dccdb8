//! Where a loader gets the files that a policy names.

use std::path::Path;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::key_files::KeyFiles;
use super::text;
use crate::wire::tenant::TenantName;

/// The bytes of a file, which are wiped when the last reference is dropped.
pub type Content = Arc<Zeroizing<Vec<u8>>>;

/// A source of files: the file system, or a copy of them in memory. An error is the cause in words,
/// without the path.
pub trait FileSource {
    /// Returns the content of a file, but at most one byte more than [`text::MAX_FILE_SIZE`].
    fn read(&self, path: &Path) -> Result<Content, String>;

    /// Returns the files in a key directory. With `tenant`, the files of other tenants may be left
    /// out.
    fn read_key_directory(
        &self,
        path: &Path,
        tenant: Option<TenantName>,
    ) -> Result<KeyFiles, String>;
}

/// Reads each file from the file system, at the time that it is asked for.
pub struct FileSystem;

impl FileSource for FileSystem {
    fn read(&self, path: &Path) -> Result<Content, String> {
        text::read(path).map(Arc::new).map_err(|error| text::io_error_message(&error))
    }

    fn read_key_directory(
        &self,
        path: &Path,
        tenant: Option<TenantName>,
    ) -> Result<KeyFiles, String> {
        KeyFiles::read(path, tenant)
    }
}
