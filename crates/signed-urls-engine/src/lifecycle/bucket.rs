//! The events that decide whether a request to a private bucket is signed.

use std::{fmt, ptr};

use super::{ActivePolicy, Lifecycle, Location, Mode, Server, State};
use crate::bucket::{Bucket, Credentials, SignedHeaders, names_object};
use crate::wire::status::Status;

/// A request that is about to get its content in a location that names a bucket.
#[derive(Clone, Copy)]
pub struct BucketRequest<'a> {
    /// The name of the location's bucket.
    pub name: &'a str,
    /// True for the client's own request. The server makes other requests by itself, such as
    /// subrequests, and no access phase checks those.
    pub is_from_client: bool,
    /// True if the request declares a body.
    pub has_body: bool,
}

/// The reason why a request reaches neither a bucket nor the cache in front of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketRefusal {
    /// The request is a subrequest or a `post_action`.
    NotFromClient,
    /// No policy applies in the location.
    NoPolicy,
    /// The policy that applies has no bucket of that name.
    UnknownBucket,
    /// The policy has not checked the request, or the request was refused before it got here.
    NotAdmitted,
    /// Only `monitor` has admitted the request, and its method is not GET or HEAD.
    WriteUnderMonitor,
    /// The bucket's `methods` lack the request's.
    Method,
    /// The method is not the one that the policy has checked, as in the error page of an upload.
    ChangedMethod,
    /// The request is a GET or a HEAD with a body.
    UnexpectedBody,
    /// The path could list a directory, leave the prefix, or create or delete a bucket.
    NotAnObject,
}

/// The permission to fetch or store one object. A request's permits form a linked list, because a
/// background update may start after the request has moved on to an error page.
pub struct Permit<'a, L> {
    bucket: &'a Bucket,
    location: &'a L,
    method: &'a [u8],
    path: &'a [u8],
    next: Option<&'a Permit<'a, L>>,
}

// A derived implementation would require `L: Copy`.
impl<L> Copy for Permit<'_, L> {}

impl<L> Clone for Permit<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Handles a request whose final location names a bucket. The server calls this after
    /// `on_admitted` and before it looks in its cache. Only this event creates a [`Permit`].
    pub fn on_bucket_request(
        &mut self,
        server: &impl Server<'a, Location = L>,
        request: BucketRequest,
    ) -> Result<&'a Permit<'a, L>, BucketRefusal> {
        if !request.is_from_client {
            return Err(BucketRefusal::NotFromClient);
        }
        let active_policy = self.active_policy(server).ok_or(BucketRefusal::NoPolicy)?;
        let bucket =
            active_policy.policy.buckets().get(request.name).ok_or(BucketRefusal::UnknownBucket)?;
        let (method, path) = (server.method(), server.path());
        let is_only_monitored = self.admitting_mode(server, &active_policy)? == Mode::Monitor;
        let refusal = if !(bucket.allows_method)(method) {
            Some(BucketRefusal::Method)
        } else if is_only_monitored && !is_read(method) {
            Some(BucketRefusal::WriteUnderMonitor)
        } else if method != self.method && !(is_read(method) && is_read(self.method)) {
            // An error page changes the method to GET, and must not turn a link for an upload into
            // one for a download.
            Some(BucketRefusal::ChangedMethod)
        } else {
            None
        };
        if let Some(refusal) = refusal {
            self.state = State::Rejected;
            return Err(refusal);
        }
        if request.has_body && is_read(self.method) {
            return Err(BucketRefusal::UnexpectedBody);
        }
        if !names_object(path) || !is_read(method) && bucket.address.seems_to_name_bucket(path) {
            return Err(BucketRefusal::NotAnObject);
        }
        let (location, next) = (server.location(), self.permits);
        let permit = server.alloc(|| Permit { bucket, location, method, path, next });
        self.permits = Some(permit);
        Ok(permit)
    }

    /// Returns the permit for a request in `location` whose path is `path`. Both are compared by
    /// address. They then match only in the admitted request itself and in the server's clones of
    /// it, which fetch further slices or update the cache.
    pub fn permit(&self, location: &L, path: &[u8]) -> Option<&'a Permit<'a, L>> {
        std::iter::successors(self.permits, |permit| permit.next)
            .find(|permit| ptr::eq(permit.location, location) && ptr::eq(permit.path, path))
    }

    /// Returns the bucket of this name in the policy that applies now. Its address is no secret, so
    /// the request need not have been admitted.
    pub fn find_bucket(
        &mut self,
        server: &impl Server<'a, Location = L>,
        name: &str,
    ) -> Option<&'a Bucket> {
        self.active_policy(server)?.policy.buckets().get(name)
    }

    /// Returns `Mode::On` if the request would have been admitted with the policy enforced, and
    /// `Mode::Monitor` if it is only here because the policy is not.
    fn admitting_mode(
        &self,
        server: &impl Server<'a, Location = L>,
        active_policy: &ActivePolicy<'a, L>,
    ) -> Result<Mode, BucketRefusal> {
        let check = self.check.filter(|check| check.policy == active_policy.id);
        // The state is `Routing` after a refusal by the policy that was not enforced.
        let check = check.filter(|_| matches!(self.state, State::Admitted | State::Routing));
        let check = check.ok_or(BucketRefusal::NotAdmitted)?;
        let passes = match check.verdict.status() {
            // `try_files` may have changed a public path to a protected one since the access phase.
            Status::Open => {
                let request = server.request(Some(active_policy.location), self.method);
                self.judge(server, request, active_policy, Some(check.verdict)).status().passes()
            }
            status => status.passes(),
        };
        // Under `satisfy any`, a refused request only gets here if another module has allowed it.
        let is_overruled = server.satisfies_any() && !check.verdict.status().passes();
        match check.mode {
            _ if passes => Ok(Mode::On),
            Mode::Monitor => Ok(Mode::Monitor),
            _ if is_overruled => Ok(Mode::On),
            _ => Err(BucketRefusal::NotAdmitted),
        }
    }
}

impl<'a, L: Location + 'a> Permit<'a, L> {
    /// Returns the bucket that contains the object.
    pub fn bucket(&self) -> &'a Bucket {
        self.bucket
    }

    /// Returns true if the request writes to the bucket, and so keeps the headers of its body.
    pub fn is_upload(&self) -> bool {
        !is_read(self.method)
    }

    /// Signs the request that the server is about to send with `method`. That must be the permitted
    /// method, or GET for a HEAD, which a cache needs in order to store the body.
    pub fn sign(
        &self,
        server: &impl Server<'a, Location = L>,
        credentials: &Credentials,
        method: &[u8],
    ) -> Option<SignedHeaders<'a>> {
        let is_permitted = method == self.method || method == b"GET" && self.method == b"HEAD";
        let (request, now) = (server.request(None, self.method), server.now());
        is_permitted.then(|| {
            self.bucket.sign(request, credentials, (method, self.path), self.is_upload(), now)
        })
    }
}

impl<L> fmt::Debug for Permit<'_, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Permit")
    }
}

impl BucketRefusal {
    /// Returns the HTTP status of the response.
    pub fn status(self) -> u16 {
        match self {
            Self::UnexpectedBody => 400,
            Self::NotAnObject => 404,
            Self::Method => 405,
            _ => 403,
        }
    }
}

impl fmt::Display for BucketRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotFromClient => "it is a subrequest or a post_action",
            Self::NoPolicy => "no policy applies in this location",
            Self::UnknownBucket => "the policy that applies has no such bucket",
            Self::NotAdmitted => "the access phase has not admitted it",
            Self::WriteUnderMonitor => "under monitor, only GET and HEAD work without a valid link",
            Self::Method => "its method is not among the bucket's methods",
            Self::ChangedMethod => "its method is not the one that the client sent",
            Self::UnexpectedBody => "it is a GET or HEAD with a body",
            Self::NotAnObject => "its path is not that of an object",
        })
    }
}

fn is_read(method: &[u8]) -> bool {
    matches!(method, b"GET" | b"HEAD")
}
