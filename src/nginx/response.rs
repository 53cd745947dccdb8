//! Reads and changes the response's status, headers and rate limit.

use std::iter::successors;

use nginx_sys::*;

use super::pool::expect_allocated;
use super::{HttpRequest, bits, bytes, string};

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

impl<'r> HttpRequest<'r> {
    pub fn status(self) -> usize {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.raw()).headers_out.status }
    }

    /// Sets the status that the access log shows, for a request that ends with no response.
    pub fn set_logged_status(self, status: u16) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.raw()).headers_out.status = status.into() };
    }

    pub fn content_length(self) -> Option<usize> {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { (*self.raw()).headers_out.content_length_n }.try_into().ok()
    }

    /// Returns true if the response has a `Content-Encoding` other than `identity`. This searches
    /// the header list, because only some nginx versions and builds set
    /// `headers_out.content_encoding` for an upstream response.
    pub fn is_compressed(self) -> bool {
        // SAFETY: `response_headers` yields valid pointers, and the headers' strings live as long
        // as the request.
        let mut values = self
            .response_headers("Content-Encoding")
            .map(|header| unsafe { bytes((*header).value) });
        values.any(|value| !value.is_empty() && !value.eq_ignore_ascii_case(b"identity"))
    }

    /// Updates the headers for a body that replaces the file's or the upstream's. Sets the length
    /// to `len`, and removes the validators, digests and `Accept-Ranges`.
    pub fn replace_content(self, len: Option<usize>) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe {
            bits::clear_content_headers(self.raw());
            (*self.raw()).headers_out.content_length_n =
                len.and_then(|len| len.try_into().ok()).unwrap_or(-1);
        }
        // The fields in `headers_out` do not point to headers from `add_header`, or to duplicates
        // from the upstream.
        CONTENT_HEADERS.into_iter().for_each(|name| self.remove_header(name));
    }

    /// Returns the `Location` of a 301 response, before nginx makes it absolute.
    pub fn permanent_redirect_location(self) -> Option<&'r [u8]> {
        // SAFETY: the request is valid, and `headers_out.location` is null or points to a response
        // header.
        unsafe {
            let headers_out = &(*self.raw()).headers_out;
            let is_moved = headers_out.status == NGX_HTTP_MOVED_PERMANENTLY as usize;
            headers_out.location.as_ref().filter(|_| is_moved).map(|header| bytes(header.value))
        }
    }

    /// Returns the response's first `Location`. This searches the header list, because nginx does
    /// not set `headers_out.location` for an upstream's redirect that it must not make absolute.
    pub fn location_header(self) -> Option<&'r [u8]> {
        // SAFETY: `response_headers` yields valid pointers, and the headers' strings live as long
        // as the request.
        self.response_headers("Location").next().map(|header| unsafe { bytes((*header).value) })
    }

    /// Sets the `Location` for a 302 that a handler is about to return.
    pub fn set_location(self, url: &'r [u8]) {
        self.set_header("Location", url);
        let header = self.response_headers("Location").next().unwrap_or_default();
        // SAFETY: the request is valid, and `header` points to a response header. `msie_refresh`
        // reads the URL from this field.
        unsafe { (*self.raw()).headers_out.location = header };
    }

    /// Returns true if nginx is sending its own 302 response to `url`.
    pub fn is_redirecting_to(self, url: &[u8]) -> bool {
        // SAFETY: the request is valid, and `headers_out.location` is null or points to a response
        // header.
        unsafe {
            let location = (*self.raw()).headers_out.location.as_ref();
            (*self.raw()).err_status == NGX_HTTP_MOVED_TEMPORARILY as usize
                && location.is_some_and(|header| bytes(header.value) == url)
        }
    }

    /// Removes the headers called `name` that have this `value`. This undoes a header that the
    /// module set, and leaves it alone if something else has changed its value since.
    pub fn remove_header_with_value(self, name: &'static str, value: &[u8]) {
        // SAFETY: the request is valid, and `response_headers` yields valid pointers. The HTTP/2
        // filter sends `headers_out.location` even if its hash is zero, so that field is cleared
        // too.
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

    /// Sets `Content-Type`, which nginx stores outside the header list. Also clears `charset`,
    /// which nginx would append to the value.
    pub fn set_content_type(self, value: &'r [u8]) {
        self.remove_header("Content-Type");
        let media_type = value.split(|&b| b == b';').next().unwrap_or_default().trim_ascii_end();
        // SAFETY: the request is valid. When `content_type_lowcase` is null, nginx recomputes it
        // from the new type for directives such as `gzip_types`.
        unsafe {
            let headers_out = &mut (*self.raw()).headers_out;
            (headers_out.content_type, headers_out.content_type_len) =
                (string(value), media_type.len());
            (headers_out.content_type_lowcase, headers_out.charset) =
                (std::ptr::null_mut(), ngx_str_t::empty());
        }
    }

    /// Adds a header, unless the response already has one with the same name and value. After an
    /// unsatisfiable `Range`, nginx runs the header filters over the same headers a second time.
    pub fn add_header(self, name: &'static str, value: &'r [u8]) {
        // SAFETY: `response_headers` yields valid pointers, and the headers' strings live as long
        // as the request.
        if self.response_headers(name).any(|header| unsafe { bytes((*header).value) } == value) {
            return;
        }
        let lower_case = self.alloc_bytes(name.len());
        lower_case.copy_from_slice(name.as_bytes());
        lower_case.make_ascii_lowercase();
        // SAFETY: `ngx_list_push` returns space for one header. Zeroing it also clears `next`,
        // which only nginx 1.23 and later have.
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

    /// Sets a header and removes any others of the same name. The first existing header is reused,
    /// because fields in `headers_out` may point to it.
    pub fn set_header(self, name: &'static str, value: &'r [u8]) {
        let mut headers = self.response_headers(name);
        let Some(first) = headers.next() else { return self.add_header(name, value) };
        // SAFETY: the request is valid, `response_headers` yields valid pointers, and `value` lives
        // as long as the request. nginx skips a header whose hash is zero, except for the one that
        // `headers_out.location` points to.
        unsafe {
            (*first).value = string(value);
            let location = &raw mut (*self.raw()).headers_out.location;
            for header in headers {
                (*header).hash = 0;
                if *location == header {
                    *location = first;
                }
            }
        }
        self.update_header_field(name);
    }

    pub fn remove_header(self, name: &'static str) {
        // SAFETY: `response_headers` yields valid pointers. nginx skips a header whose hash is
        // zero.
        let remove = |header: &*mut ngx_table_elt_t| unsafe { (**header).hash = 0 };
        if self.response_headers(name).inspect(remove).count() > 0 {
            self.update_header_field(name);
        }
    }

    /// Sets `$limit_rate` to the lower of `max_rate` and the rate that the location would otherwise
    /// use.
    pub fn cap_limit_rate(self, max_rate: u64) {
        let (r, max_rate) = (self.raw(), usize::try_from(max_rate).unwrap_or(usize::MAX));
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe {
            let configured = match bits::is_limit_rate_set(r) {
                0 => self.configured_limit_rate(),
                _ => (*r).limit_rate,
            };
            (*r).limit_rate = if configured == 0 { max_rate } else { configured.min(max_rate) };
        }
    }

    /// Makes nginx use the current `$limit_rate`, instead of evaluating the `limit_rate` directive
    /// again.
    pub fn mark_limit_rate_set(self) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::mark_limit_rate_set(self.raw()) };
    }

    /// Updates `headers_out.cache_control` or `headers_out.expires` after a header of that name has
    /// changed. `gzip_proxied` and `$sent_http_cache_control` read those fields instead of the
    /// header list.
    fn update_header_field(self, name: &'static str) {
        let r = self.raw();
        // SAFETY: the request is valid, and `response_headers` yields valid pointers.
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

    /// Returns pointers to the response headers called `name`, except for removed ones.
    fn response_headers(self, name: &'static str) -> impl Iterator<Item = *mut ngx_table_elt_t> {
        // SAFETY: each part of the list has `nelts` headers, and an `ngx_list_t` never moves its
        // elements.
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
