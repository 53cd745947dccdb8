//! What a verdict needs to know about a request.

use std::net::IpAddr;

/// A request, as a server or a test presents it. Only `target` is always asked for.
pub trait Request {
    /// The path and query, exactly as the client sent them.
    fn target(&self) -> &[u8];

    /// The public `scheme://host[:port]`.
    fn base_url(&self) -> &[u8];

    /// Every `Cookie` header, joined by `;`.
    fn cookies(&self) -> &[u8];

    /// The client's address, if it has one.
    fn client_ip(&self) -> Option<IpAddr>;

    /// The client's ISO country code; empty when unknown.
    fn country(&self) -> &[u8];

    /// The method, as the client sent it.
    fn method(&self) -> &[u8] {
        b"GET"
    }

    /// Calls `visit` with the name and the value of each header, in the order sent.
    fn for_each_header<'a>(&'a self, _visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {}

    /// The value of one of the server's variables, whose name is in lower case. One that is not
    /// set is empty. None, for one that cannot be read, refuses the request.
    fn variable(&self, _name: &str) -> Option<&[u8]> {
        None
    }

    /// `len` fresh bytes that live as long as the request. Verdicts use no other memory.
    #[allow(clippy::mut_from_ref, reason = "an arena: each call returns other bytes")]
    fn scratch(&self, len: usize) -> &mut [u8];
}
