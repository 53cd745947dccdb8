//! The response's status, headers and rate.

use std::iter::successors;

use nginx_sys::*;

use super::pool::expect_allocated;
use super::{Http, bits, bytes, string};

/// The headers that describe the bytes of a body.
const CONTENT_HEADERS: [&str; 8] = [
    "ETag",
    "Last-Modified",
    "Accept-Ranges",
    "Content-Length",
    "Content-MD5",
    "Digest",
    "Content-Digest",
    "Repr-Digest",
];

impl<'r> Http<'r> {
    pub fn status(self) -> usize {
        // SAFETY: see `new`.
        unsafe { (*self.raw()).headers_out.status }
    }

    /// Sets the status that the access log shows, for a request that ends with no response.
    pub fn set_logged_status(self, status: u16) {
        // SAFETY: see `new`.
        unsafe { (*self.raw()).headers_out.status = status.into() };
    }

    pub fn content_length(self) -> Option<usize> {
        // SAFETY: see `new`.
        unsafe { (*self.raw()).headers_out.content_length_n }.try_into().ok()
    }

    /// True when the body is compressed. Only some of nginx's versions and builds have a field for that.
    pub fn is_encoded(self) -> bool {
        // SAFETY: the pointers are to the response's headers, whose strings are the request's.
        let mut values = self
            .response_headers("Content-Encoding")
            .map(|header| unsafe { bytes((*header).value) });
        values.any(|value| !value.is_empty() && !value.eq_ignore_ascii_case(b"identity"))
    }

    /// The body is another than the file or the origin's: it has this length, and no validators.
    pub fn replace_content(self, len: Option<usize>) {
        // SAFETY: see `new`.
        unsafe {
            bits::clear_content_headers(self.raw());
            (*self.raw()).headers_out.content_length_n =
                len.and_then(|len| len.try_into().ok()).unwrap_or(-1);
        }
        // nginx's own fields do not cover `add_header`, or a header that the upstream has repeated.
        CONTENT_HEADERS.into_iter().for_each(|name| self.remove_header(name));
    }

    /// The `Location` of a 301 that nginx will make absolute.
    pub fn moved_to(self) -> Option<&'r [u8]> {
        // SAFETY: see `new`. `location` is null, or one of the response's headers.
        unsafe {
            let headers_out = &(*self.raw()).headers_out;
            let is_moved = headers_out.status == NGX_HTTP_MOVED_PERMANENTLY as usize;
            headers_out.location.as_ref().filter(|_| is_moved).map(|header| bytes(header.value))
        }
    }

    /// Sets the `Location` for a 302 that a handler is about to return.
    pub fn set_location(self, url: &'r [u8]) {
        self.set_header("Location", url);
        let header = self.response_headers("Location").next().unwrap_or_default();
        // SAFETY: see `new`. It is one of the response's headers, which `msie_refresh` reads here.
        unsafe { (*self.raw()).headers_out.location = header };
    }

    /// True when nginx is answering with its own 302 to `url`.
    pub fn is_redirecting_to(self, url: &[u8]) -> bool {
        // SAFETY: see `new`. `location` is null, or one of the response's headers.
        unsafe {
            let location = (*self.raw()).headers_out.location.as_ref();
            (*self.raw()).err_status == NGX_HTTP_MOVED_TEMPORARILY as usize
                && location.is_some_and(|header| bytes(header.value) == url)
        }
    }

    /// Takes back a header that the module has set, unless another value has replaced it.
    pub fn remove_header_with_value(self, name: &'static str, value: &[u8]) {
        // SAFETY: the pointers are to the response's headers. HTTP/2 sends `location` whatever
        // its hash is.
        unsafe {
            let location = &raw mut (*self.raw()).headers_out.location;
            for header in
                self.response_headers(name).filter(|&header| bytes((*header).value) == value)
            {
                (*header).hash = 0;
                if *location == header {
                    *location = std::ptr::null_mut();
                }
            }
        }
        self.update_header_field(name);
    }

    /// nginx keeps the type apart from the other headers, and would add its `charset` to it.
    pub fn set_content_type(self, value: &'r [u8]) {
        self.remove_header("Content-Type");
        let media_type = value.split(|&b| b == b';').next().unwrap_or_default().trim_ascii_end();
        // SAFETY: see `new`. With no lower-case copy, `gzip_types` makes one of the new type.
        unsafe {
            let headers_out = &mut (*self.raw()).headers_out;
            (headers_out.content_type, headers_out.content_type_len) =
                (string(value), media_type.len());
            (headers_out.content_type_lowcase, headers_out.charset) =
                (std::ptr::null_mut(), ngx_str_t::empty());
        }
    }

    /// Adds a header, unless the response has this very one: after a faulty `Range`, nginx runs
    /// its filters over the same headers again.
    pub fn add_header(self, name: &'static str, value: &'r [u8]) {
        // SAFETY: the pointers are to the response's headers, whose strings are the request's.
        if self.response_headers(name).any(|header| unsafe { bytes((*header).value) } == value) {
            return;
        }
        let lower_case = self.scratch(name.len());
        lower_case.copy_from_slice(name.as_bytes());
        lower_case.make_ascii_lowercase();
        // SAFETY: the list gives room for one header. Zeroing it also clears `next`, which only
        // nginx 1.23 and later have.
        unsafe {
            let mut slot =
                expect_allocated(ngx_list_push(&raw mut (*self.raw()).headers_out.headers))
                    .cast::<ngx_table_elt_t>();
            slot.write_bytes(0, 1);
            let header = slot.as_mut();
            (header.hash, header.key, header.value) = (1, string(name.as_bytes()), string(value));
            header.lowcase_key = lower_case.as_mut_ptr();
        }
        self.update_header_field(name);
    }

    /// Makes this the only header of its name. The first one that is there is reused, since
    /// nginx's own fields point to it.
    pub fn set_header(self, name: &'static str, value: &'r [u8]) {
        let mut headers = self.response_headers(name);
        let Some(first) = headers.next() else { return self.add_header(name, value) };
        // SAFETY: the pointers are to the response's headers, and `value` lives as long as the
        // request. nginx skips a header whose hash is zero.
        unsafe {
            (*first).value = string(value);
            headers.for_each(|header| (*header).hash = 0);
        }
        self.update_header_field(name);
    }

    pub fn remove_header(self, name: &'static str) {
        // SAFETY: the pointers are to the response's headers. nginx skips one whose hash is zero.
        self.response_headers(name).for_each(|header| unsafe { (*header).hash = 0 });
        self.update_header_field(name);
    }

    /// Makes `$limit_rate` the lower of `most` and what this location would have.
    pub fn cap_limit_rate(self, max_rate: u64) {
        let (r, max_rate) = (self.raw(), usize::try_from(max_rate).unwrap_or(usize::MAX));
        // SAFETY: see `new`.
        unsafe {
            let configured = match bits::is_limit_rate_set(r) {
                0 => self.configured_limit_rate(),
                _ => (*r).limit_rate,
            };
            (*r).limit_rate = if configured == 0 { max_rate } else { configured.min(max_rate) };
        }
    }

    /// Has nginx send at `$limit_rate` as it is now, and not read the directive again.
    pub fn mark_limit_rate_set(self) {
        // SAFETY: see `new`.
        unsafe { bits::mark_limit_rate_set(self.raw()) };
    }

    /// nginx keeps fields that point to `Cache-Control` and `Expires`, which `gzip_proxied` and
    /// `$sent_http_cache_control` read in place of the list. This brings them up to date.
    fn update_header_field(self, name: &'static str) {
        let r = self.raw();
        // SAFETY: see `new`. The pointers are to the response's headers.
        unsafe {
            match name {
                "Expires" => {
                    (*r).headers_out.expires =
                        self.response_headers(name).next().unwrap_or_default()
                }
                "Cache-Control" => {
                    bits::clear_cache_control(r);
                    for header in self.response_headers(name) {
                        let code = bits::add_cache_control(r, header);
                        assert!(code == NGX_OK as ngx_int_t, "nginx ran out of memory");
                    }
                }
                _ => {}
            }
        }
    }

    fn response_headers(self, name: &'static str) -> impl Iterator<Item = *mut ngx_table_elt_t> {
        // SAFETY: each part of the list holds `nelts` headers, and they never move.
        unsafe {
            let first = (*self.raw()).headers_out.headers.part;
            successors(Some(first), |part| part.next.as_ref().copied())
                .flat_map(|part| {
                    (0..part.nelts).map(move |index| part.elts.cast::<ngx_table_elt_t>().add(index))
                })
                .filter(move |&header| {
                    (*header).hash != 0
                        && bytes((*header).key).eq_ignore_ascii_case(name.as_bytes())
                })
        }
    }
}
