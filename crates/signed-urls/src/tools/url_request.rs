//! A request outside a server.

use std::net::IpAddr;

use crate::wire::request::{Memory, Request};
use crate::wire::spelling::escape_for_wire;
use crate::wire::url::split_origin;

/// A [`Request`] made from a URL, for use outside a server.
#[derive(Default)]
pub struct UrlRequest {
    base_url: Vec<u8>,
    target: Vec<u8>,
    cookies: Vec<u8>,
    client_ip: Option<IpAddr>,
    country: Vec<u8>,
    method: Option<Vec<u8>>,
    headers: Vec<(Vec<u8>, Vec<u8>)>,
    memory: Memory,
}

impl UrlRequest {
    /// The request that a browser makes for `url`: spaces and non-ASCII are percent-encoded, and
    /// the fragment is dropped. A bare path will do for algorithms that do not sign the host.
    pub fn new(url: impl AsRef<[u8]>) -> Self {
        let url = url.as_ref().split(|&b| b == b'#').next().unwrap_or_default();
        let (origin, rest) = split_origin(url).unwrap_or((b"", url));
        let slash = if rest.starts_with(b"/") { "" } else { "/" };
        Self::raw(origin.to_ascii_lowercase(), [slash, &escape_for_wire(rest)].concat())
    }

    /// A request with exactly these bytes.
    pub fn raw(base_url: impl Into<Vec<u8>>, target: impl Into<Vec<u8>>) -> Self {
        Self { base_url: base_url.into(), target: target.into(), ..Self::default() }
    }

    /// `other`, at another URL.
    pub(crate) fn moved(other: &dyn Request, base_url: &[u8], target: &[u8]) -> Self {
        let mut moved = Self::raw(base_url, target)
            .with_cookie(other.cookies())
            .with_client_ip(other.client_ip())
            .with_country(other.country())
            .with_method(other.method());
        other.for_each_header(&mut |name, value| moved.headers.push((name.into(), value.into())));
        moved
    }

    /// Sets the method, which is GET otherwise.
    #[must_use]
    pub fn with_method(self, method: impl AsRef<[u8]>) -> Self {
        Self { method: Some(method.as_ref().into()), ..self }
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        let (name, value) = (name.as_ref(), value.as_ref().trim_ascii());
        self.headers.push((name.into(), value.into()));
        if name.eq_ignore_ascii_case(b"cookie") { self.with_cookie(value) } else { self }
    }

    /// Adds a `Cookie` header.
    #[must_use]
    pub fn with_cookie(mut self, header: impl AsRef<[u8]>) -> Self {
        self.cookies.extend(header.as_ref());
        self.cookies.push(b';');
        self
    }

    /// Sets the client's address.
    #[must_use]
    pub fn with_client_ip(self, client_ip: impl Into<Option<IpAddr>>) -> Self {
        Self { client_ip: client_ip.into(), ..self }
    }

    /// Sets the client's ISO country code.
    #[must_use]
    pub fn with_country(self, country: impl AsRef<[u8]>) -> Self {
        Self { country: country.as_ref().to_vec(), ..self }
    }
}

impl Request for UrlRequest {
    fn target(&self) -> &[u8] {
        &self.target
    }

    fn base_url(&self) -> &[u8] {
        &self.base_url
    }

    fn cookies(&self) -> &[u8] {
        &self.cookies
    }

    fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }

    fn country(&self) -> &[u8] {
        &self.country
    }

    fn method(&self) -> &[u8] {
        self.method.as_deref().unwrap_or(b"GET")
    }

    fn for_each_header<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {
        self.headers.iter().for_each(|(name, value)| visit(name, value));
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        self.memory.scratch(len)
    }
}
