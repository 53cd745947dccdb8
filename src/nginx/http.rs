//! A request, while one of the module's handlers runs.

use std::fmt;
use std::marker::PhantomData;
use std::net::IpAddr;

use nginx_sys::*;

use super::{bits, bytes};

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

    /// True once the client has its response, and `post_action` has sent the request on.
    pub fn is_post_action(self) -> bool {
        // SAFETY: see `new`.
        unsafe { bits::is_post_action(self.0) != 0 }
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
        let value = unsafe {
            ngx_http_get_indexed_variable(self.0, self.nginx_refs().scheme_index).as_ref()
        };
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
                return bytes(
                    header.map_or(self.core_srv_conf().server_name, |header| header.value),
                );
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
        self.headers().filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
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

    /// Which handler of the phases is running.
    pub fn phase_handler(self) -> isize {
        // SAFETY: see `new`.
        unsafe { (*self.0).phase_handler }
    }

    /// True when the error log of this connection is at level `debug`.
    #[inline]
    pub fn has_debug_log(self) -> bool {
        // SAFETY: see `new`.
        unsafe { (*(*(*self.0).connection).log).log_level & NGX_LOG_DEBUG_HTTP as usize != 0 }
    }

    pub fn log(self, level: u32, message: fmt::Arguments) {
        // SAFETY: see `new`.
        let log = unsafe { (*(*self.0).connection).log };
        ngx::ngx_log_error!(level, log, "{message}");
    }
}
