//! Sends the responses that the module makes itself.
//!
//! Sending can end the request and free its pool. So a handler only returns a [`Next`] that
//! describes the response, and it is sent here, when none of the handler's references is left.

use nginx_sys::*;

use super::{Http, bits};

/// What a handler tells nginx.
#[derive(Clone, Copy)]
pub enum HandlerAction<'r> {
    Decline,
    Allow,
    /// nginx answers with this status, by way of `error_page`.
    Finish(u16),
    /// From the precontent phase: the response has this status and no body. It does not pass
    /// through `error_page` or `msie_refresh`.
    SendEmpty(u16),
    /// From a content handler: the response is a 200 with this body.
    SendContent(&'r [u8]),
}

impl<'r> HandlerAction<'r> {
    /// Carries this out, and gives the code that the handler returns to nginx.
    ///
    /// # Safety
    ///
    /// The request may be freed, so neither `http` nor anything in its pool may be used afterwards.
    #[inline]
    pub(super) unsafe fn apply(self, http: Http<'r>) -> ngx_int_t {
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

/// Takes the same steps as nginx's own content handlers.
fn send<'r>(http: Http<'r>, status: u16, body: &'r [u8]) -> ngx_int_t {
    const OK: ngx_int_t = NGX_OK as ngx_int_t;
    const ERROR: ngx_int_t = NGX_ERROR as ngx_int_t;
    let r = http.raw();
    // SAFETY: see `Http::new`. None of these calls frees the request.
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
