//! A request, while one of the module's handlers runs.

use std::fmt;
use std::marker::PhantomData;
use std::net::IpAddr;
use std::ptr;

use nginx_sys::*;

use super::module::{Hooks, Main, ngx_http_signed_urls_module};
use super::{ComplexValue, bits, bytes, string};
use crate::config::{LocConf, MainConf};

/// What a handler tells nginx.
#[derive(Clone, Copy)]
pub enum Next {
    Decline,
    Allow,
    /// Answer with this status.
    Finish(u16),
    /// The handler has answered and ended the request, which may be gone.
    Done,
}

/// `'r` is the life of the request's pool, which the configuration outlives. It is invariant, so
/// that nothing shorter-lived can be stored in the request.
#[derive(Clone, Copy)]
pub struct Http<'r>(*mut ngx_http_request_t, PhantomData<fn(&'r ()) -> &'r ()>);

/// Reading the request.
impl<'r> Http<'r> {
    /// # Safety
    ///
    /// `r` must be a request that nginx has called a handler with. The methods lean on that: its
    /// pointers are valid, and its strings stay as they are until its pool is destroyed.
    pub(super) unsafe fn new(r: *mut ngx_http_request_t) -> Self {
        Self(r, PhantomData)
    }

    pub(super) fn raw(self) -> *mut ngx_http_request_t {
        self.0
    }

    pub fn main(self) -> Self {
        // SAFETY: a subrequest shares its main request's pool.
        unsafe { Self::new((*self.0).main) }
    }

    pub fn is_main(self) -> bool {
        self.main().0 == self.0
    }

    pub fn is_internal(self) -> bool {
        // SAFETY: see `new`.
        unsafe { bits::is_internal(self.0) != 0 }
    }

    /// True once an `error_page` has been followed, unless `recursive_error_pages` was on.
    pub fn has_error_page(self) -> bool {
        // SAFETY: see `new`.
        unsafe { bits::has_error_page(self.0) != 0 }
    }

    /// True while an `error_page` is served that keeps a status of failure.
    pub fn has_failed(self) -> bool {
        // SAFETY: see `new`.
        unsafe { (*self.0).err_status >= NGX_HTTP_SPECIAL_RESPONSE as usize }
    }

    /// `$request_uri`
    pub fn request_uri(self) -> &'r [u8] {
        // SAFETY: see `new`.
        unsafe { bytes((*self.0).unparsed_uri) }
    }

    /// `$uri`
    pub fn uri(self) -> &'r [u8] {
        // SAFETY: see `new`.
        unsafe { bytes((*self.0).uri) }
    }

    /// `$args`
    pub fn args(self) -> &'r [u8] {
        // SAFETY: see `new`.
        unsafe { bytes((*self.0).args) }
    }

    /// `$scheme`
    pub fn scheme(self) -> &'r [u8] {
        // SAFETY: the index is this cycle's, and the value is a constant of nginx's.
        let value = unsafe { ngx_http_get_indexed_variable(self.0, self.hooks().scheme).as_ref() };
        value.map_or(b"", ngx_variable_value_t::as_bytes)
    }

    /// The host and port that the client asked for, or else the server's name.
    pub fn authority(self) -> &'r [u8] {
        // SAFETY: see `new`. `host_start..host_end` is set for an absolute-form target, where it
        // lies in the request line, and by some versions for `:authority`.
        unsafe {
            let (start, end, line) =
                ((*self.0).host_start, (*self.0).host_end, bytes((*self.0).request_line));
            if start.is_null() || end <= start {
                let header = (*self.0).headers_in.host.as_ref();
                return bytes(header.map_or(self.core_server().server_name, |header| header.value));
            }
            match line.get(start.addr().wrapping_sub(line.as_ptr().addr())..) {
                // In a request line, the port stands after `host_end`.
                Some(rest @ [_, ..]) => {
                    rest.split(|b| b"/? ".contains(b)).next().unwrap_or_default()
                }
                _ => bytes(ngx_str_t { len: end.addr() - start.addr(), data: start }),
            }
        }
    }

    /// `$request_method`
    pub fn method(self) -> &'r [u8] {
        // SAFETY: see `new`.
        unsafe { bytes((*self.0).method_name) }
    }

    /// The values of a request header. nginx's own lists of cookies differ between versions.
    pub fn header(self, name: &'static [u8]) -> impl Iterator<Item = &'r [u8]> + Clone {
        self.headers().filter(|(sent, _)| sent.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The names and values of the request's headers.
    pub fn headers(self) -> impl Iterator<Item = (&'r [u8], &'r [u8])> + Clone {
        // SAFETY: each part of the list holds `nelts` headers, and none is added during a verdict.
        unsafe {
            let parts = std::iter::successors(Some((*self.0).headers_in.headers.part), |part| {
                part.next.as_ref().copied()
            });
            let parts = parts.filter(|part| part.nelts > 0);
            parts
                .flat_map(|part| {
                    std::slice::from_raw_parts(part.elts.cast::<ngx_table_elt_t>(), part.nelts)
                })
                .map(|header| (bytes(header.key), bytes(header.value)))
        }
    }

    /// After realip. None on a Unix socket.
    pub fn client_ip(self) -> Option<IpAddr> {
        // SAFETY: a connection has an address, of the structure that its family says.
        unsafe {
            let address = (*(*self.0).connection).sockaddr;
            match u32::from((*address).sa_family) {
                AF_INET => Some(
                    (&raw const (*address.cast::<sockaddr_in>()).sin_addr)
                        .cast::<[u8; 4]>()
                        .read()
                        .into(),
                ),
                AF_INET6 => Some(
                    (&raw const (*address.cast::<sockaddr_in6>()).sin6_addr)
                        .cast::<[u8; 16]>()
                        .read()
                        .into(),
                ),
                _ => None,
            }
        }
    }

    pub fn evaluate(self, value: ComplexValue) -> &'r [u8] {
        let mut result = ngx_str_t::empty();
        // SAFETY: the value was compiled for this configuration, and the result is in a pool.
        unsafe {
            let code = ngx_http_complex_value(self.0, value.0.as_ptr(), &raw mut result);
            assert!(code == NGX_OK as ngx_int_t, "nginx could not evaluate a directive's value");
            bytes(result)
        }
    }

    /// Runs `work`, then forgets the values of the variables that it read.
    pub fn without_caching_variables<T>(self, work: impl FnOnce() -> T) -> T {
        let size = self.core_main().variables.nelts * size_of::<ngx_http_variable_value_t>();
        let saved = self.scratch(size).as_mut_ptr();
        // SAFETY: a request has one value for each indexed variable, in an array that never moves.
        let values = unsafe { (*self.0).variables.cast::<u8>() };
        // SAFETY: both have `size` bytes, and `saved` is fresh.
        unsafe { ptr::copy_nonoverlapping(values, saved, size) };
        let result = work();
        // SAFETY: as above.
        unsafe { ptr::copy_nonoverlapping(saved, values, size) };
        result
    }

    /// Which handler of the phases is running.
    pub fn phase_step(self) -> isize {
        // SAFETY: see `new`.
        unsafe { (*self.0).phase_handler }
    }

    pub fn log(self, level: u32, message: fmt::Arguments) {
        // SAFETY: see `new`.
        let log = unsafe { (*(*self.0).connection).log };
        ngx::ngx_log_error!(level, log, "{message}");
    }
}

/// Reading the configuration, which does not change once nginx serves.
impl<'r> Http<'r> {
    #[inline]
    pub fn conf(self) -> &'r LocConf {
        // SAFETY: the module's slot holds what `create_loc_conf` made.
        unsafe { &*(*(*self.0).loc_conf.add(ngx_http_signed_urls_module.ctx_index)).cast() }
    }

    pub fn main_conf(self) -> &'r MainConf {
        &self.module_main().conf
    }

    pub fn satisfies_any(self) -> bool {
        self.core_location().satisfy == NGX_HTTP_SATISFY_ANY as usize
    }

    pub fn has_recursive_error_pages(self) -> bool {
        self.core_location().recursive_error_pages != 0
    }

    pub fn is_in_named_location(self) -> bool {
        // SAFETY: the pointer comes from a reference.
        unsafe { bits::is_named(self.core_location()) != 0 }
    }

    pub(super) fn hooks(self) -> &'r Hooks {
        &self.module_main().hooks
    }

    fn module_main(self) -> &'r Main {
        // SAFETY: the module's slot holds what `create_main_conf` made.
        unsafe { &*(*(*self.0).main_conf.add(ngx_http_signed_urls_module.ctx_index)).cast() }
    }

    fn core_main(self) -> &'r ngx_http_core_main_conf_t {
        // SAFETY: the core module's slot holds this type.
        unsafe { &*(*(*self.0).main_conf.add(ngx_http_core_module.ctx_index)).cast() }
    }

    fn core_server(self) -> &'r ngx_http_core_srv_conf_t {
        // SAFETY: the core module's slot holds this type.
        unsafe { &*(*(*self.0).srv_conf.add(ngx_http_core_module.ctx_index)).cast() }
    }

    pub(super) fn core_location(self) -> &'r ngx_http_core_loc_conf_t {
        // SAFETY: the core module's slot holds this type.
        unsafe { &*(*(*self.0).loc_conf.add(ngx_http_core_module.ctx_index)).cast() }
    }
}

/// Changing the request.
impl<'r> Http<'r> {
    /// `was_encoded` decides whether `proxy_pass` encodes the path again, as it would have for
    /// the clean URL.
    pub fn set_uri(self, uri: &'r [u8], was_encoded: bool) {
        // SAFETY: see `new`; `uri` lives as long as the request.
        unsafe {
            (*self.0).uri = string(uri);
            bits::set_quoted_uri(self.0, was_encoded.into());
            ngx_http_set_exten(self.0);
        }
    }

    pub fn set_args(self, args: &'r [u8]) {
        // Only with a null pointer does nginx log `$args` as `-`, as it does for a URL with none.
        let args = if args.is_empty() { ngx_str_t::empty() } else { string(args) };
        // SAFETY: see `new`; `args` lives as long as the request.
        unsafe { (*self.0).args = args };
    }

    pub fn set_request_uri(self, target: &'r [u8]) {
        // SAFETY: `target` lives as long as the request. The index is this cycle's, and all
        // zeroes is a variable that has not been read.
        unsafe {
            (*self.0).unparsed_uri = string(target);
            // nginx caches `$request_uri` once it is read.
            (*self.0).variables.add(self.hooks().request_uri).write_bytes(0, 1);
        }
    }

    /// Under `satisfy any`, has the phase end with `code` unless a later module agrees. A 401 or
    /// 407 from `auth_basic` stands, so that the client is still asked for a password.
    pub fn refuse_unless_satisfied(self, code: u16) -> Next {
        // SAFETY: see `new`.
        unsafe {
            if !matches!((*self.0).access_code, 401 | 407) {
                (*self.0).access_code = code.into();
            }
        }
        Next::Decline
    }

    /// From the rewrite phase, goes back to the choice of a location, as `rewrite … last` does
    /// but without making the request internal.
    pub fn choose_location_again(self) -> Next {
        // That step is the one before the rewrite phase, and declining moves on by one.
        let before = self.core_main().phase_engine.location_rewrite_index.cast_signed() - 2;
        // SAFETY: see `new`. The search starts from the server's own configuration.
        unsafe {
            ((*self.0).loc_conf, (*self.0).phase_handler) =
                ((*self.core_server().ctx).loc_conf, before)
        };
        Next::Decline
    }

    /// When no location matches, nginx's rewrite handler avoids running the server's rules twice
    /// by seeing that it is first in its phase. Ours now is, so it must step over that one.
    pub fn skip_server_rewrites(self) -> Next {
        let (engine, step) = (&self.core_main().phase_engine, self.phase_step());
        // SAFETY: the list of handlers goes on past the rewrite phase.
        unsafe {
            let next = (*engine.handlers.offset(step + 1)).handler;
            let is_rewrite =
                next.zip(self.hooks().rewrite).is_some_and(|(a, b)| ptr::fn_addr_eq(a, b));
            if is_rewrite && step.cast_unsigned() == engine.location_rewrite_index {
                (*self.0).phase_handler += 1;
            }
        }
        Next::Decline
    }
}
