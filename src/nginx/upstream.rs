//! Reads the state of the request that nginx makes to an upstream server.

use nginx_sys::*;
use signed_urls_engine::bucket::messages::ResponseHead;

use super::{HttpRequest, bits, bytes};

/// Identifies one request to an upstream server, with its retries, among all those that a client's
/// request and its subrequests make.
#[derive(Clone, Copy, PartialEq)]
pub struct UpstreamId(usize);

impl<'r> HttpRequest<'r> {
    /// Returns true once a module such as the proxy has begun to handle the request.
    pub fn has_upstream(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        !unsafe { (*self.raw()).upstream }.is_null()
    }

    /// Returns true if the latest upstream server has responded with a status below 400, or was sent
    /// the whole request and has not responded.
    pub fn upstream_may_have_acted(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::upstream_may_have_acted(self.raw()) != 0 }
    }

    /// Returns true if the client has declared a body, or nginx has read one.
    pub fn has_body(self) -> bool {
        // SAFETY: `HttpRequest::new` requires a valid request.
        let headers_in = unsafe { &(*self.raw()).headers_in };
        headers_in.content_length_n > 0 || !headers_in.transfer_encoding.is_null()
    }

    /// Drops a body that an HTTP/2 or HTTP/3 client may still send without having declared it.
    pub fn drop_undeclared_body(self) {
        // SAFETY: `HttpRequest::new` requires a valid request.
        unsafe { bits::drop_undeclared_body(self.raw()) };
    }

    /// Returns the identity and the method of the upstream request, while nginx is building it. The
    /// method is GET for a HEAD whose response is to be cached.
    pub fn pending_upstream_request(self) -> Option<(UpstreamId, &'r [u8])> {
        // SAFETY: the request is valid, and the C function returns 0 if `upstream` is null. nginx
        // allocates each upstream structure in the request's pool, and never reuses one.
        unsafe {
            if bits::is_creating_upstream_request(self.raw()) == 0 {
                return None;
            }
            let upstream = (*self.raw()).upstream;
            let method = match bytes((*upstream).method) {
                b"" => self.method(),
                converted => converted,
            };
            Some((UpstreamId(upstream.addr()), method))
        }
    }

    /// Returns the upstream server's response, while it is being passed on. Its status may differ
    /// from the client's in an error page. Only a header filter may call this.
    pub fn upstream_response(self) -> Option<ResponseHead<'r>> {
        // SAFETY: the request is valid. nginx clears `cleanup` when it has finished with the
        // upstream server, which it does before it sends a response of its own.
        let upstream = unsafe { (*self.raw()).upstream.as_ref() }?;
        let headers = &upstream.headers_in;
        (!upstream.cleanup.is_null()).then(|| ResponseHead {
            status: headers.status_n,
            has_etag: !headers.etag.is_null(),
            // SAFETY: the field is null, or points to a header in the request's pool.
            content_type: unsafe {
                headers.content_type.as_ref().map(|header| bytes(header.value))
            },
        })
    }

    /// Calls `read` with the part of the upstream's body that arrived with the headers.
    pub fn read_upstream_body_start<T>(self, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        // SAFETY: the request is valid, and the bytes from `pos` to `last` of a buffer are
        // initialized. The slice does not outlive this call.
        unsafe {
            let buffer = &(*self.raw()).upstream.as_ref()?.buffer;
            let len = buffer.last.addr().saturating_sub(buffer.pos.addr());
            Some(read(bytes(ngx_str_t { len, data: buffer.pos })))
        }
    }

    /// Removes the response headers whose names match.
    pub fn remove_headers_if(self, is_removed: impl Fn(&[u8]) -> bool) {
        // SAFETY: each part of the list has `nelts` headers. nginx skips a header whose hash is zero.
        unsafe {
            let first = (*self.raw()).headers_out.headers.part;
            for part in std::iter::successors(Some(first), |part| part.next.as_ref().copied()) {
                for index in 0..part.nelts {
                    let header = part.elts.cast::<ngx_table_elt_t>().add(index);
                    if (*header).hash != 0 && is_removed(bytes((*header).key)) {
                        (*header).hash = 0;
                    }
                }
            }
        }
    }
}
