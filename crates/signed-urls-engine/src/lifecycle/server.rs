//! What the state machine needs to know from the server that it runs in.

use crate::counts::CountStore;
use crate::policy::Policy;
use crate::session::playlist::PlaylistCache;
use crate::wire::request::Request;

/// Identifies a policy among those of a server. It stays the same when a new version is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PolicyId(pub usize);

/// What a location does with a policy's verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A refusal is enforced.
    On,
    /// A refusal is logged, and the request is served.
    Monitor,
    /// Nothing is checked, not even by the policy of an earlier location.
    Off,
}

/// The server's configuration for a location, or for a virtual server before a location is chosen.
pub trait Location {
    /// Returns the policy that the location names or inherits.
    fn policy(&self) -> Option<PolicyId>;

    /// Returns what the location does with a verdict.
    fn mode(&self) -> Mode;
}

/// One request in the server, as it is at the time of an event. The request lives for `'a`.
pub trait Server<'a> {
    /// The server's configuration for a location.
    type Location: Location + 'a;

    /// Returns the location that the request is in.
    fn location(&self) -> &'a Self::Location;

    /// Returns the newest version of a policy, which the server must keep until the request ends.
    /// The engine calls this at most once for each request and policy.
    fn current_policy(&self, id: PolicyId) -> &'a Policy;

    /// Returns the request as the client sent it, but with `method`. Settings that the current
    /// location lacks, such as the base URL, come from `policy_location`.
    fn request(
        &self,
        policy_location: Option<&'a Self::Location>,
        method: &'a [u8],
    ) -> &'a dyn Request;

    /// Returns the current method, which an error page may have changed to GET.
    fn method(&self) -> &'a [u8];

    /// Returns the current path, decoded, after any rewrite. In nginx this is `$uri`.
    fn path(&self) -> &'a [u8];

    /// Returns the current query, after any rewrite. In nginx this is `$args`.
    fn query(&self) -> &'a [u8];

    /// Returns the path and query that an upstream would get. In nginx this is `$request_uri`.
    fn target(&self) -> &'a [u8];

    /// Returns true after an internal redirect or a rewrite.
    fn is_internal(&self) -> bool;

    /// Returns true in a named location, which is not chosen by its path.
    fn is_in_named_location(&self) -> bool;

    /// Returns true if any one access module may admit the request, as under nginx's `satisfy any`.
    fn satisfies_any(&self) -> bool;

    /// Returns true if an error page of this location may lead to another error page.
    fn has_recursive_error_pages(&self) -> bool;

    /// Returns true once the server has followed an error page, unless the location had
    /// `recursive_error_pages`.
    fn has_followed_error_page(&self) -> bool;

    /// Returns true while the server serves an error page that keeps its error status.
    fn has_error_status(&self) -> bool;

    /// Returns true if the response so far is the server's own 302 to `url`.
    fn is_redirecting_to(&self, url: &[u8]) -> bool;

    /// Returns true if the latest upstream server has responded with a status below 400, or was sent
    /// the whole request and has not responded.
    fn upstream_may_have_acted(&self) -> bool;

    /// Returns false if the client cannot send a body with the request.
    fn may_have_body(&self) -> bool;

    /// Returns the current Unix time.
    fn now(&self) -> u64;

    /// Returns the counts of addresses, streams and uses, which all workers share.
    fn counts(&self) -> &dyn CountStore;

    /// Allocates the result of `make` in the request's memory.
    fn alloc<T: Copy + 'a>(&self, make: impl FnOnce() -> T) -> &'a T;

    /// Moves `value` into the request's memory, and drops it when the request ends.
    fn alloc_with_cleanup<T: 'static>(&self, value: T) -> &'a T;

    /// Returns the worker's cache of parsed playlists.
    fn playlist_cache(&self) -> &PlaylistCache;
}
