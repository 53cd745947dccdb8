//! Helpers for the unit tests of the lower layers, which cannot use `UrlRequest` because it belongs
//! to a higher layer.

use std::net::IpAddr;

use bumpalo::Bump;

use super::request::Request;

/// A fake request. Fields that a test does not set are empty.
#[derive(Default)]
pub struct FakeRequest {
    pub target: &'static str,
    pub base_url: &'static str,
    pub cookies: &'static str,
    pub client_ip: Option<&'static str>,
    pub country: &'static str,
    /// The request method. `None` means GET.
    pub method: Option<&'static str>,
    pub headers: &'static [(&'static str, &'static str)],
    pub arena: Bump,
}

impl FakeRequest {
    pub fn get(target: &'static str) -> Self {
        Self { target, ..Self::default() }
    }
}

impl Request for FakeRequest {
    fn target(&self) -> &[u8] {
        self.target.as_bytes()
    }

    fn base_url(&self) -> &[u8] {
        self.base_url.as_bytes()
    }

    fn cookies(&self) -> &[u8] {
        self.cookies.as_bytes()
    }

    fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip.map(|address| address.parse().unwrap())
    }

    fn country(&self) -> &[u8] {
        self.country.as_bytes()
    }

    fn method(&self) -> &[u8] {
        self.method.unwrap_or("GET").as_bytes()
    }

    fn for_each_header<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {
        self.headers.iter().for_each(|(name, value)| visit(name.as_bytes(), value.as_bytes()));
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        // Fill the buffer with non-zero bytes, because a real server does not zero it either.
        self.arena.alloc_slice_fill_copy(len, b'!')
    }
}

/// Converts `bytes` to a string, so that a failed assertion prints text instead of numbers.
pub fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

pub fn texts<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<&'a str> {
    pieces.into_iter().map(text).collect()
}
