//! The tenant of a request, and its keys.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use super::key_directory::{KeyFormat, PreparedKeys};
use super::keys::{Key, KeysId};
use super::link::LinkId;
use crate::document::key_files::KeyFile;
use crate::wire::tenant::TenantName;

/// The tenant for which a request is judged. The default is for a policy without `tenant`.
#[derive(Clone, Copy, Default)]
pub struct Tenant<'a> {
    pub name: Option<TenantName<'a>>,
    /// The tenant's keys in each of the policy's key formats, by the format's index.
    pub keys: &'a [TenantKeys],
}

/// One tenant's keys from one directory, in one [`KeyFormat`].
pub struct TenantKeys {
    /// All of the tenant's files in the directory, including any faulty ones.
    pub files: Box<[Arc<KeyFile>]>,
    /// True if at least one of the files has a key in this format.
    pub has_key: bool,
    pub id: KeysId,
    /// The [`PreparedKeys`] that the format makes of the files. It is made on the tenant's first
    /// request, because a prepared key can be twenty times as large as its file.
    prepared: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl Tenant<'_> {
    /// Returns true if the tenant has a key in the format at `index`.
    pub fn has_key(&self, index: usize) -> bool {
        self.keys.get(index).is_some_and(|keys| keys.has_key)
    }

    /// Returns the id under which this tenant's `link` is counted.
    pub fn scope(&self, link: LinkId) -> LinkId {
        self.name.map_or(link, |name| link.for_tenant(name))
    }
}

impl TenantKeys {
    pub fn new(files: &[Arc<KeyFile>], has_key: bool) -> Self {
        Self { files: files.into(), has_key, id: KeysId::new(), prepared: OnceLock::new() }
    }

    /// Returns the keys, with the one that signs first. `format` must be the one that they are for.
    #[inline]
    pub fn get<M: 'static>(&self, format: &dyn KeyFormat) -> &[Key<M>] {
        let prepared = self.prepared.get_or_init(|| format.prepare(&self.files));
        prepared.downcast_ref::<PreparedKeys<M>>().map_or(&[], |keys| keys)
    }
}
