//! Implements the engine's traits for nginx, so that the engine can read a request and its
//! response.

use std::cell::OnceCell;
use std::net::IpAddr;

use signed_urls_engine::counts::CountStore;
use signed_urls_engine::lifecycle::{PolicyId, ResponseHead, Server};
use signed_urls_engine::{PlaylistCache, Policy, Request};

use crate::config::LocConf;
use crate::context::Context;
use crate::nginx::{ComplexValue, HttpRequest, now};

/// The request as the client sent it, for one check.
struct ClientRequest<'r> {
    context: &'r Context<'r>,
    policy_location: Option<&'r LocConf>,
    method: &'r [u8],
    cookies: OnceCell<&'r [u8]>,
}

impl<'r> Server<'r> for &'r Context<'r> {
    type Location = LocConf;

    #[inline]
    fn location(&self) -> &'r LocConf {
        self.http.loc_conf()
    }

    #[inline]
    fn current_policy(&self, id: PolicyId) -> &'r Policy {
        self.http.main_conf().policies.get(id).for_request(self.http)
    }

    #[inline]
    fn request(&self, policy_location: Option<&'r LocConf>, method: &'r [u8]) -> &'r dyn Request {
        let cookies = OnceCell::new();
        self.http.alloc(|| ClientRequest { context: self, policy_location, method, cookies })
    }

    fn method(&self) -> &'r [u8] {
        self.http.method()
    }

    fn path(&self) -> &'r [u8] {
        self.http.uri()
    }

    fn query(&self) -> &'r [u8] {
        self.http.args()
    }

    fn target(&self) -> &'r [u8] {
        self.http.request_uri()
    }

    fn is_internal(&self) -> bool {
        self.http.is_internal()
    }

    fn is_in_named_location(&self) -> bool {
        self.http.is_in_named_location()
    }

    fn satisfies_any(&self) -> bool {
        // The handler that refuses a request under `satisfy any` is installed only if this flag is
        // set. Without that handler, nothing would refuse the request later.
        self.http.satisfies_any() && self.http.main_conf().some_location_satisfies_any
    }

    fn has_recursive_error_pages(&self) -> bool {
        self.http.has_recursive_error_pages()
    }

    fn has_followed_error_page(&self) -> bool {
        self.http.has_followed_error_page()
    }

    fn has_error_status(&self) -> bool {
        self.http.has_error_status()
    }

    fn is_redirecting_to(&self, url: &[u8]) -> bool {
        self.http.is_redirecting_to(url)
    }

    fn upstream_may_have_acted(&self) -> bool {
        self.http.upstream_may_have_acted()
    }

    fn may_have_body(&self) -> bool {
        self.http.may_have_body()
    }

    fn now(&self) -> u64 {
        now()
    }

    fn counts(&self) -> &dyn CountStore {
        self.http.main_conf()
    }

    #[inline(always)]
    fn alloc<T: Copy + 'r>(&self, make: impl FnOnce() -> T) -> &'r T {
        self.http.alloc(make)
    }

    fn alloc_with_cleanup<T: 'static>(&self, value: T) -> &'r T {
        self.http.alloc_with_cleanup(value)
    }

    fn playlist_cache(&self) -> &PlaylistCache {
        self.http.main_conf().playlist_cache()
    }
}

impl<'r> ResponseHead<'r> for HttpRequest<'r> {
    fn status(&self) -> usize {
        HttpRequest::status(*self)
    }

    fn content_length(&self) -> Option<usize> {
        HttpRequest::content_length(*self)
    }

    fn can_be_replaced(&self) -> bool {
        !self.may_come_from_script()
    }

    fn is_compressed(&self) -> bool {
        HttpRequest::is_compressed(*self)
    }

    fn permanent_redirect_location(&self) -> Option<&'r [u8]> {
        HttpRequest::permanent_redirect_location(*self)
    }

    fn location(&self) -> Option<&'r [u8]> {
        self.location_header()
    }
}

impl<'r> ClientRequest<'r> {
    /// Returns a directive's value in the current location, or else in the location that names the
    /// policy.
    fn setting(&self, directive: fn(&LocConf) -> Option<ComplexValue>) -> Option<&'r [u8]> {
        let http = self.context.http;
        let value = directive(http.loc_conf()).or_else(|| directive(self.policy_location?))?;
        Some(http.evaluate(value))
    }
}

impl Request for ClientRequest<'_> {
    fn target(&self) -> &[u8] {
        self.context.original_request_uri
    }

    fn base_url(&self) -> &[u8] {
        let http = self.context.http;
        self.setting(|conf| conf.base_url)
            .unwrap_or_else(|| http.concat([http.scheme(), b"://", http.authority()].into_iter()))
    }

    fn cookies(&self) -> &[u8] {
        let http = self.context.http;
        self.cookies.get_or_init(|| {
            let headers = || http.header_values(b"cookie");
            match headers().fold((0, &b""[..]), |(count, _), header| (count + 1, header)) {
                (0 | 1, only) => only,
                _ => http.concat(headers().flat_map(|header| [header, b";"])),
            }
        })
    }

    fn client_ip(&self) -> Option<IpAddr> {
        self.context.http.client_ip()
    }

    fn country(&self) -> &[u8] {
        self.setting(|conf| conf.country).unwrap_or_default()
    }

    fn method(&self) -> &[u8] {
        self.method
    }

    fn for_each_header<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {
        self.context.http.headers().for_each(|(name, value)| visit(name, value));
    }

    fn variable(&self, name: &str) -> Option<&[u8]> {
        self.context.policy_variable(name)
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        self.context.http.alloc_bytes(len)
    }
}
