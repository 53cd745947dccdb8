//! A server for the tests, which applies effects as nginx would and records them.

use std::rc::Rc;

use bumpalo::Bump;

use crate::counts::CountStore;
use crate::counts::testing::TestStore;
use crate::lifecycle::*;
use crate::policy::Policy;
use crate::session::playlist::PlaylistCache;
use crate::wire::request::Request;
use crate::wire::testing::{FakeRequest, text};

pub const NOW: u64 = 1_800_000_000;

/// A location's policy, as an index into [`TestServer::policies`], and its mode.
pub struct TestLocation(pub Option<usize>, pub Mode);

/// The headers of a response.
#[derive(Default)]
pub struct Head {
    pub status: usize,
    pub content_length: Option<usize>,
    pub is_compressed: bool,
    pub permanent_redirect_location: Option<&'static str>,
    pub location: Option<&'static str>,
}

/// The server's state for one request. Tests change its fields between events, as nginx's other
/// modules would.
pub struct TestServer {
    pub policies: Vec<&'static Policy>,
    pub original_request_uri: &'static str,
    pub method: &'static str,
    pub path: &'static str,
    pub query: &'static str,
    pub target: &'static str,
    pub location: &'static TestLocation,
    pub is_internal: bool,
    pub is_in_named_location: bool,
    pub satisfies_any: bool,
    pub has_recursive_error_pages: bool,
    pub has_followed_error_page: bool,
    pub has_error_status: bool,
    pub redirect: Option<&'static [u8]>,
    pub upstream_may_have_acted: bool,
    pub counts: Rc<TestStore>,
    pub now: u64,
    pub base_url: &'static str,
    pub playlist_cache: Rc<PlaylistCache>,
    arena: &'static Bump,
}

/// A request and its state machine. Everything is leaked, so that lifetimes stay out of the tests.
pub struct Exchange {
    pub server: TestServer,
    pub lifecycle: Lifecycle<'static, TestLocation>,
    /// The effects of the last event, as the debug log shows them.
    pub effects: Vec<String>,
    headers: Vec<(&'static str, &'static str)>,
}

pub fn policy(text: &str) -> &'static Policy {
    Box::leak(Box::new(Policy::parse(text.as_bytes(), "policy.yaml").unwrap()))
}

impl Exchange {
    pub fn get(policies: &[&str], target: &str) -> Self {
        Self::new("GET", policies, target)
    }

    pub fn new(method: &'static str, policies: &[&str], target: &str) -> Self {
        let target: &'static str = target.to_owned().leak();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let server = TestServer {
            policies: policies.iter().copied().map(policy).collect(),
            original_request_uri: target,
            method,
            path,
            query,
            target,
            location: &TestLocation(None, Mode::On),
            is_internal: false,
            is_in_named_location: false,
            satisfies_any: false,
            has_recursive_error_pages: false,
            has_followed_error_page: false,
            has_error_status: false,
            redirect: None,
            upstream_may_have_acted: false,
            counts: Rc::new(TestStore::with_size(32 << 10)),
            now: NOW,
            base_url: "https://cdn.example.com",
            playlist_cache: Rc::new(PlaylistCache::new(1 << 20)),
            arena: Box::leak(Box::default()),
        };
        let lifecycle = Lifecycle::new(method.as_bytes());
        Self { server, lifecycle, effects: Vec::new(), headers: Vec::new() }
    }

    /// Reports one event, and applies its effects.
    pub fn event<T>(
        &mut self,
        handle: impl FnOnce(
            &mut Lifecycle<'static, TestLocation>,
            &TestServer,
            &mut Effects<'static, TestLocation>,
        ) -> T,
    ) -> T {
        let mut effects = Effects::default();
        let next = handle(&mut self.lifecycle, &self.server, &mut effects);
        self.effects = effects.as_slice().iter().map(ToString::to_string).collect();
        effects.as_slice().iter().for_each(|effect| self.apply(effect));
        next
    }

    pub fn enter(&mut self, location: &'static TestLocation) -> Routing {
        self.server.location = location;
        self.event(Lifecycle::on_location_entered)
    }

    /// Enters `location`, and starts its access phase.
    pub fn access(&mut self, location: &'static TestLocation) -> Access {
        self.enter(location);
        self.event(Lifecycle::on_access)
    }

    pub fn admit(&mut self) -> Admission {
        self.event(Lifecycle::on_admitted)
    }

    pub fn respond(&mut self, status: usize) -> ResponseAction {
        self.respond_with(&Head { status, ..Head::default() })
    }

    pub fn respond_with(&mut self, head: &Head) -> ResponseAction {
        self.event(|request, server, effects| request.on_response_headers(server, effects, head))
    }

    pub fn redirect_internally(&mut self, path: &'static str) {
        (self.server.path, self.server.query, self.server.is_internal) = (path, "", true);
    }

    /// Follows an error page that keeps its error status.
    pub fn follow_error_page(&mut self, path: &'static str) {
        self.redirect_internally(path);
        self.server.method = "GET";
        self.server.has_error_status = true;
        self.server.has_followed_error_page = !self.server.has_recursive_error_pages;
    }

    pub fn header(&self, name: &str) -> Option<&'static str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| header.1)
    }

    fn apply(&mut self, effect: &Effect<'static, TestLocation>) {
        let (server, headers) = (&mut self.server, &mut self.headers);
        match *effect {
            Effect::SetPath { path, .. } => server.path = text(path),
            Effect::SetQuery(query) => server.query = text(query),
            Effect::SetTarget(target) => server.target = text(target),
            Effect::Redirect(url) => server.redirect = Some(url),
            Effect::AddHeader(name, value) => headers.push((name, text(value))),
            Effect::SetHeader(name, value) => {
                headers.retain(|header| header.0 != name);
                headers.push((name, text(value)));
            }
            Effect::RemoveHeader(name) => headers.retain(|header| header.0 != name),
            Effect::WithdrawHeader(name, value) => {
                headers.retain(|&header| header != (name, text(value)))
            }
            _ => {}
        }
    }
}

impl Location for TestLocation {
    fn policy(&self) -> Option<PolicyId> {
        self.0.map(PolicyId)
    }

    fn mode(&self) -> Mode {
        self.1
    }
}

impl Server<'static> for TestServer {
    type Location = TestLocation;

    fn location(&self) -> &'static TestLocation {
        self.location
    }

    fn current_policy(&self, id: PolicyId) -> &'static Policy {
        self.policies[id.0]
    }

    fn request(&self, _: Option<&TestLocation>, method: &'static [u8]) -> &'static dyn Request {
        self.arena.alloc(FakeRequest {
            base_url: self.base_url,
            country: "GB",
            client_ip: Some("192.0.2.1"),
            method: Some(text(method)),
            ..FakeRequest::get(self.original_request_uri)
        })
    }

    fn method(&self) -> &'static [u8] {
        self.method.as_bytes()
    }

    fn path(&self) -> &'static [u8] {
        self.path.as_bytes()
    }

    fn query(&self) -> &'static [u8] {
        self.query.as_bytes()
    }

    fn target(&self) -> &'static [u8] {
        self.target.as_bytes()
    }

    fn is_internal(&self) -> bool {
        self.is_internal
    }

    fn is_in_named_location(&self) -> bool {
        self.is_in_named_location
    }

    fn satisfies_any(&self) -> bool {
        self.satisfies_any
    }

    fn has_recursive_error_pages(&self) -> bool {
        self.has_recursive_error_pages
    }

    fn has_followed_error_page(&self) -> bool {
        self.has_followed_error_page
    }

    fn has_error_status(&self) -> bool {
        self.has_error_status
    }

    fn is_redirecting_to(&self, url: &[u8]) -> bool {
        self.redirect == Some(url)
    }

    fn upstream_may_have_acted(&self) -> bool {
        self.upstream_may_have_acted
    }

    fn may_have_body(&self) -> bool {
        self.method == "PUT"
    }

    fn now(&self) -> u64 {
        self.now
    }

    fn counts(&self) -> &dyn CountStore {
        &*self.counts
    }

    fn alloc<T: Copy + 'static>(&self, make: impl FnOnce() -> T) -> &'static T {
        self.arena.alloc_with(make)
    }

    fn alloc_with_cleanup<T: 'static>(&self, value: T) -> &'static T {
        self.arena.alloc(value)
    }

    fn playlist_cache(&self) -> &PlaylistCache {
        &self.playlist_cache
    }
}

impl ResponseHead<'static> for Head {
    fn status(&self) -> usize {
        self.status
    }

    fn content_length(&self) -> Option<usize> {
        self.content_length
    }

    fn can_be_replaced(&self) -> bool {
        true
    }

    fn is_compressed(&self) -> bool {
        self.is_compressed
    }

    fn permanent_redirect_location(&self) -> Option<&'static [u8]> {
        self.permanent_redirect_location.map(str::as_bytes)
    }

    fn location(&self) -> Option<&'static [u8]> {
        self.location.map(str::as_bytes)
    }
}
