//! Enforces a token's `maxBodySize`.
//!
//! nginx reads `client_max_body_size` from the location, so it cannot be lowered for one request.
//! This limit is therefore separate, and nginx's own still applies. A declared length is checked in
//! the access phase. The bytes themselves are counted in a request body filter, which gets them
//! decoded from every HTTP version, before they are saved or sent to an upstream.

use nginx_sys::NGX_LOG_ERR;

use crate::context::Context;
use crate::nginx::{HttpRequest, restore_body_filter};

/// The limit on a request's body, and how much of it has been used.
#[derive(Clone, Copy)]
pub struct BodyLimit {
    max_size: u64,
    received: u64,
    /// True once the request has been refused for its body.
    is_exceeded: bool,
}

/// Limits the body to `max_size` bytes, unless it has a lower limit already.
pub fn lower(context: &Context, max_size: u64) {
    restore_body_filter();
    let limit =
        context.body_limit.get().unwrap_or(BodyLimit { max_size, received: 0, is_exceeded: false });
    context.body_limit.set(Some(BodyLimit { max_size: limit.max_size.min(max_size), ..limit }));
}

/// Returns true if an access phase must refuse the request for its `Content-Length`.
#[inline]
pub fn is_declared_too_large(context: &Context) -> bool {
    let Some(limit) = context.body_limit.get() else { return false };
    let http = context.http;
    if limit.is_exceeded {
        // This is the error page for 413. A named location keeps the method, and could store the part
        // of the body that has arrived.
        return !matches!(http.method(), b"GET" | b"HEAD");
    }
    let is_too_large = http.request_body_length().is_some_and(|size| exceeds(context, limit, size));
    if is_too_large {
        http.discard_request_body();
    }
    is_too_large
}

/// Counts the next part of the body, and returns true if the request must be refused for it.
pub fn is_received_too_large(http: HttpRequest, part_size: impl FnOnce() -> u64) -> bool {
    let Some(context) = Context::of_main(http) else { return false };
    let Some(mut limit) = context.body_limit.get() else { return false };
    limit.received = limit.received.saturating_add(part_size());
    context.body_limit.set(Some(limit));
    exceeds(context, limit, limit.received)
}

/// Returns true if `size` is over the limit, and then records and logs the refusal.
fn exceeds(context: &Context, limit: BodyLimit, size: u64) -> bool {
    let max_size = limit.max_size;
    if size > max_size {
        context.body_limit.set(Some(BodyLimit { is_exceeded: true, ..limit }));
        let message = format_args!(
            "signed_urls: the request body is larger than the token's maxBodySize of {max_size} bytes"
        );
        context.http.log(NGX_LOG_ERR, message);
    }
    size > max_size
}
