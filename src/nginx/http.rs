//! A safe wrapper around `ngx_http_request_t`, and the methods that read the request.

use std::fmt;
use std::marker::PhantomData;
use std::net::IpAddr;

use nginx_sys::*;

use super::{bits, bytes};

/// A request, during a call to one of the module's handlers or filters.
///
/// `'r` is the lifetime of the request's pool, which the configuration outlives. `'r` is invariant,
/// so that no shorter-lived reference can be stored in the request.
#[derive(Clone, Copy)]
pub struct HttpRequest<'r>(*mut ngx_http_request_t, PhantomData<fn(&'r ()) -> &'r ()>);

/// Methods that read the request.
impl<'r> HttpRequest<'r> {
    /// # Safety
    ///
    /// `r` must be a request that nginx has passed to a handler. All methods rely on its pointers
    /// being valid, and on its strings staying unchanged until its pool is destroyed.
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
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::is_internal(self.0) != 0 }
    }

    /// Returns true once nginx has looked for an `error_page` for this request, unless
    /// `recursive_error_pages` was on. nginx then follows no further error page.
    pub fn has_followed_error_page(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::has_error_page(self.0) != 0 }
    }

    /// Returns true while nginx serves an `error_page` whose response keeps a status of 300 or
    /// more.
    pub fn has_error_status(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.0).err_status >= NGX_HTTP_SPECIAL_RESPONSE as usize }
    }

    /// Returns true once the response has been sent and `post_action` has redirected the request.
    pub fn is_post_action(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::is_post_action(self.0) != 0 }
    }

    /// Returns `$request_uri`, the path and query before decoding.
    pub fn request_uri(self) -> &'r [u8] {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bytes((*self.0).unparsed_uri) }
    }

    /// Returns `$uri`, the decoded and normalized path.
    pub fn uri(self) -> &'r [u8] {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bytes((*self.0).uri) }
    }

    /// Returns `$args`, the query string.
    pub fn args(self) -> &'r [u8] {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bytes((*self.0).args) }
    }

    /// Returns `$scheme`, which is `http` or `https`.
    pub fn scheme(self) -> &'r [u8] {
        // SAFETY: the index belongs to the request's configuration, and the value is a static
        // string in nginx.
        let value = unsafe {
            ngx_http_get_indexed_variable(self.0, self.nginx_refs().scheme_index).as_ref()
        };
        value.map_or(b"", ngx_variable_value_t::as_bytes)
    }

    /// Returns the host and port that the client asked for, or else the server's name.
    pub fn authority(self) -> &'r [u8] {
        // SAFETY: the request is valid. `host_start..host_end` points into the request line for an
        // absolute-form target. Newer nginx versions also set it for `:authority`.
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
                // In a request line, the port follows `host_end`.
                Some(rest @ [_, ..]) => {
                    rest.split(|b| b"/? ".contains(b)).next().unwrap_or_default()
                }
                _ => bytes(ngx_str_t { len: end.addr() - start.addr(), data: start }),
            }
        }
    }

    /// Returns the request's current method. An `error_page` redirect can change it to GET.
    pub fn method(self) -> &'r [u8] {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bytes((*self.0).method_name) }
    }

    /// Returns all values of the request header `name`. This searches the header list, because the
    /// type of `headers_in.cookie` differs between nginx versions.
    pub fn header_values(self, name: &'static [u8]) -> impl Iterator<Item = &'r [u8]> + Clone {
        self.headers().filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Returns the names and values of the request's headers.
    pub fn headers(self) -> impl Iterator<Item = (&'r [u8], &'r [u8])> + Clone {
        // SAFETY: each part of the list has `nelts` headers, and no header is added while a verdict
        // is being computed.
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

    /// Returns the client's address, including any change by the realip module. Returns None on a
    /// Unix socket.
    pub fn client_ip(self) -> Option<IpAddr> {
        // SAFETY: a connection always has a `sockaddr`, and `sa_family` gives its actual type.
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

    /// Returns the index of the running handler in nginx's phase engine.
    pub fn phase_handler(self) -> isize {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.0).phase_handler }
    }

    /// Returns true if the error log of this connection is at level `debug`.
    #[inline]
    pub fn has_debug_log(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*(*(*self.0).connection).log).log_level & NGX_LOG_DEBUG_HTTP as usize != 0 }
    }

    pub fn log(self, level: u32, message: fmt::Arguments) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        let log = unsafe { (*(*self.0).connection).log };
        ngx::ngx_log_error!(level, log, "{message}");
    }
}
