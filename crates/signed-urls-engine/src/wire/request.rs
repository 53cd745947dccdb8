//! The trait through which the engine reads an HTTP request.

use std::net::IpAddr;

/// An HTTP request, as a server or a test presents it. `target` is called for every request, and
/// the other methods only when they are needed.
pub trait Request {
    /// Returns the path and query, exactly as the client sent them.
    fn target(&self) -> &[u8];

    /// Returns the `scheme://host[:port]` under which clients reach the server.
    fn base_url(&self) -> &[u8];

    /// Returns the values of all `Cookie` headers, joined by `;`.
    fn cookies(&self) -> &[u8];

    /// Returns the client's IP address, if it has one.
    fn client_ip(&self) -> Option<IpAddr>;

    /// Returns the client's ISO country code, which is empty if it is unknown.
    fn country(&self) -> &[u8];

    /// Returns the HTTP method, as the client sent it.
    fn method(&self) -> &[u8] {
        b"GET"
    }

    /// Calls `visit` with the name and the value of each header, in the order sent.
    fn for_each_header<'a>(&'a self, _visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {}

    /// Returns the value of a server variable, whose `name` is in lower case. An unset variable is
    /// empty. `None` means that the variable cannot be read, and makes the policy refuse the
    /// request.
    fn variable(&self, _name: &str) -> Option<&[u8]> {
        None
    }

    /// Allocates `len` bytes that live as long as the request. Verdicts use no other memory.
    #[allow(clippy::mut_from_ref, reason = "an arena: each call returns other bytes")]
    fn scratch(&self, len: usize) -> &mut [u8];
}
