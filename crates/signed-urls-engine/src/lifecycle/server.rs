//! What the state machine needs to know from the server that it runs in.

use crate::policy::Policy;
use crate::policy::admit::ClientStore;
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
    /// The policy that the location names or inherits.
    fn policy(&self) -> Option<PolicyId>;

    /// What the location does with a verdict.
    fn mode(&self) -> Mode;
}

/// One request in the server, as it is at the time of an event. The request lives for `'a`.
pub trait Server<'a> {
    /// The server's configuration for a location.
    type Location: Location + 'a;

    /// The location that the request is in.
    fn location(&self) -> &'a Self::Location;

    /// The newest version of a policy, which the server must keep until the request ends. This is
    /// called at most once for each request and policy.
    fn current_policy(&self, id: PolicyId) -> &'a Policy;

    /// The request as the client sent it, but with `method`. Settings that the current location
    /// lacks, such as the base URL, come from `policy_location`.
    fn request(
        &self,
        policy_location: Option<&'a Self::Location>,
        method: &'a [u8],
    ) -> &'a dyn Request;

    /// The current method.
    fn method(&self) -> &'a [u8];

    /// The current path, decoded, after any rewrite. In nginx this is `$uri`.
    fn path(&self) -> &'a [u8];

    /// The current query, after any rewrite. In nginx this is `$args`.
    fn query(&self) -> &'a [u8];

    /// The path and query that an upstream would get. In nginx this is `$request_uri`.
    fn target(&self) -> &'a [u8];

    /// True after an internal redirect or a rewrite.
    fn is_internal(&self) -> bool;

    /// True in a named location, which is not chosen by its path.
    fn is_in_named_location(&self) -> bool;

    /// True when any one access module may let the request in, as under nginx's `satisfy any`.
    fn satisfies_any(&self) -> bool;

    /// True when an error page of this location may lead to another error page.
    fn has_recursive_error_pages(&self) -> bool;

    /// True once the server has followed an error page, unless error pages were recursive there.
    fn has_followed_error_page(&self) -> bool;

    /// True while the server serves an error page that keeps its error status.
    fn has_error_status(&self) -> bool;

    /// True when the response so far is the server's own 302 to `url`.
    fn is_redirecting_to(&self, url: &[u8]) -> bool;

    /// The Unix time.
    fn now(&self) -> u64;

    /// The client slots of `maxClients`, which all workers share.
    fn clients(&self) -> &dyn ClientStore;

    /// Makes a value in the request's memory.
    fn alloc<T: Copy + 'a>(&self, make: impl FnOnce() -> T) -> &'a T;
}
