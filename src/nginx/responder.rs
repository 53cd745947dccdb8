//! Sends the responses that the module generates itself.
//!
//! Sending can end the request and free its pool. So a handler only returns a [`HandlerAction`]
//! that describes the response, and it is sent here, after all of the handler's references are
//! gone.

use nginx_sys::*;

use super::{HttpRequest, bits};

/// The action that a phase handler asks nginx to take.
#[derive(Clone, Copy)]
pub enum HandlerAction<'r> {
    /// Continue with the next handler (`NGX_DECLINED`).
    Decline,
    /// Allow access (`NGX_OK`).
    Allow,
    /// Finalize the request with this status, to which `error_page` applies.
    Finish(u16),
    /// Send a response with this status and no body, bypassing `error_page` and `msie_refresh`.
    /// Only a precontent handler may return this.
    SendEmpty(u16),
    /// Send a 200 response with this body. Only a content handler may return this.
    SendContent(&'r [u8]),
}

impl<'r> HandlerAction<'r> {
    /// Performs the action, and returns the code that the handler must return to nginx.
    ///
    /// # Safety
    ///
    /// The request may be freed, so neither `http` nor anything in its pool may be used afterwards.
    #[inline]
    pub(super) unsafe fn apply(self, http: HttpRequest<'r>) -> ngx_int_t {
        match self {
            Self::Decline => NGX_DECLINED as ngx_int_t,
            Self::Allow => NGX_OK as ngx_int_t,
            Self::Finish(status) => status as ngx_int_t,
            // SAFETY: the caller has promised not to use the request again.
            Self::SendEmpty(status) => unsafe {
                (*http.raw()).err_status = 0;
                ngx_http_finalize_request(http.raw(), send(http, status, b""));
                NGX_DONE as ngx_int_t
            },
            Self::SendContent(body) => send(http, NGX_HTTP_OK as u16, body),
        }
    }
}

/// Sends a complete response, with the same steps as nginx's own content handlers.
fn send<'r>(http: HttpRequest<'r>, status: u16, body: &'r [u8]) -> ngx_int_t {
    const OK: ngx_int_t = NGX_OK as ngx_int_t;
    const ERROR: ngx_int_t = NGX_ERROR as ngx_int_t;
    let r = http.raw();
    // SAFETY: the request is valid, and none of these calls frees it.
    unsafe {
        let code = ngx_http_discard_request_body(r);
        if code != OK {
            return code;
        }
        let Some(mut last) = http.last_buffer_chain(body) else { return ERROR };
        (*r).headers_out.status = status.into();
        (*r).headers_out.status_line = ngx_str_t::empty();
        (*r).headers_out.content_length_n = body.len() as off_t;
        match ngx_http_send_header(r) {
            code if code == ERROR || code > OK || bits::is_header_only(r) != 0 => code,
            _ => ngx_http_output_filter(r, &raw mut last),
        }
    }
}
