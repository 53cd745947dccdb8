//! Private buckets, to which nginx sends requests that it signs itself.
//!
//! This layer knows how to sign a request. Whether a request may be signed is decided by
//! `Lifecycle::on_bucket_request`.

mod address;
mod credentials;
mod follower;
pub mod messages;
mod signer;

use std::collections::BTreeMap;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

pub(crate) use self::address::{Address, names_object};
pub use self::credentials::Credentials;
pub use self::follower::{FileContent, Follower, read_credentials_file};
pub use self::signer::SignedHeaders;
use crate::wire::bytes::concat;
use crate::wire::request::Request;

/// The buckets that a policy defines, by name.
#[derive(Default)]
pub struct Buckets(pub(crate) BTreeMap<Box<str>, Bucket>);

/// A bucket of an S3-compatible store, or the part of one under a prefix.
pub struct Bucket {
    pub(crate) address: Address,
    pub(crate) region: Box<str>,
    pub(crate) credentials: CredentialsSource,
    pub(crate) allows_method: MethodFilter,
}

/// A function that returns true for the methods in a bucket's `methods` option.
pub(crate) type MethodFilter =
    Box<dyn Fn(&[u8]) -> bool + Send + Sync + UnwindSafe + RefUnwindSafe>;

/// Where the credentials that sign a bucket's requests come from.
pub enum CredentialsSource {
    /// The credentials are the first of the policy's `keys`.
    Policy(Credentials),
    /// The server follows this file. Its content is no part of the policy, so that a request which
    /// keeps an old version of the policy still gets the newest credentials.
    File(PathBuf),
}

impl Buckets {
    /// Returns the bucket that has this name in the policy.
    pub fn get(&self, name: &str) -> Option<&Bucket> {
        self.0.get(name)
    }
}

impl Bucket {
    /// Returns the value of the `Host` header for the bucket.
    pub fn host(&self) -> &[u8] {
        &self.address.host
    }

    /// Returns the path at the store of the object that the decoded `path` names.
    pub fn object_path<'a>(&'a self, request: &'a dyn Request, path: &'a [u8]) -> &'a [u8] {
        self.address.object_path(request, path)
    }

    /// Returns the host and the path of an object, which no object of another bucket has.
    pub fn cache_key<'a>(&'a self, request: &'a dyn Request, path: &'a [u8]) -> &'a [u8] {
        concat(request, &[self.host(), self.object_path(request, path)])
    }

    /// Returns where the bucket's credentials come from.
    pub fn credentials(&self) -> &CredentialsSource {
        &self.credentials
    }

    /// Returns the absolute path of the bucket's `credentialsFile`, if it has one.
    pub fn credentials_file(&self) -> Option<&Path> {
        match &self.credentials {
            CredentialsSource::Policy(_) => None,
            CredentialsSource::File(path) => Some(path),
        }
    }
}
