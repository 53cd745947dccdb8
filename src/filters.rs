//! Turns nginx's header and body filters into the engine's events, and buffers a playlist's body.

use std::cell::RefCell;

use nginx_sys::{NGX_LOG_INFO, NGX_LOG_WARN};
use signed_urls_engine::lifecycle::{Body, BodyAction, ResponseAction};

use crate::bypass;
use crate::context::Context;
use crate::nginx::{Chain, FilterAction, HttpRequest};

/// Reports the response headers to the engine, and starts buffering the body if the engine asks for
/// it.
#[inline]
pub fn filter_headers(http: HttpRequest) -> FilterAction {
    let context = Context::of_main(http);
    if context
        .map_or(!http.loc_conf().can_skip_handlers, |context| context.unchecked_mode().is_some())
    {
        bypass::warn_if_returned_early(http);
    }
    let Some(context) = context else { return FilterAction::Pass };
    match context.dispatch("response headers", |lifecycle, effects| {
        lifecycle.on_response_headers(&context, effects, &http)
    }) {
        ResponseAction::Send => FilterAction::Pass,
        ResponseAction::Replace(status) => FilterAction::ReplaceWithError(status),
        ResponseAction::Buffer => {
            let body = Vec::with_capacity(http.content_length().unwrap_or_default());
            context.body.set(Some(http.alloc_with_cleanup(RefCell::new(body))));
            http.need_whole_body();
            FilterAction::Hold
        }
    }
}

/// Returns true if this request's response body is being buffered.
#[inline]
pub fn is_buffering(http: HttpRequest) -> bool {
    Context::of_main(http).is_some_and(|context| context.body.get().is_some())
}

/// Appends `chain` to the buffered body, and returns the body to send once it is complete.
pub fn filter_body(http: HttpRequest<'_>, chain: Chain) -> FilterAction<'_> {
    let Some((context, buffer)) =
        Context::of_main(http).and_then(|context| Some((context, context.body.get()?)))
    else {
        return FilterAction::Pass;
    };
    let mut buffer = buffer.borrow_mut();
    let is_complete = chain.drain_into(&mut buffer);
    let body = Body {
        bytes: is_complete.map(|_| buffer.as_slice()),
        is_complete: is_complete == Some(true),
        content_length: http.content_length(),
    };
    let bytes =
        match context.dispatch("body", |lifecycle, effects| lifecycle.on_body(effects, &body)) {
            BodyAction::Wait => return FilterAction::Hold,
            BodyAction::Abort => {
                // Free the buffer now. An upstream module that is filling a cache keeps calling the
                // filter after an error, and that data must not accumulate here.
                *buffer = Vec::new();
                return FilterAction::Fail;
            }
            BodyAction::SendRewritten(rewritten) => {
                for note in rewritten.notes {
                    http.log(NGX_LOG_WARN, format_args!("signed_urls: playlist: {note}"));
                }
                *buffer = Vec::new();
                rewritten.bytes
            }
            BodyAction::SendUnchanged => {
                let note = "the answer is neither HLS nor well-formed DASH, and goes out as it is";
                http.log(NGX_LOG_INFO, format_args!("signed_urls: playlist: {note}"));
                std::mem::take(&mut *buffer)
            }
        };
    context.body.set(None);
    FilterAction::Send(http.alloc_with_cleanup(bytes))
}

/// Reports the end of a request whose body was buffered. nginx calls this as a request cleanup,
/// before it writes the access log.
pub fn end_request(http: HttpRequest) {
    let Some(context) = Context::of_main(http) else { return };
    let status =
        context.dispatch("done", |lifecycle, effects| lifecycle.on_done(effects, http.status()));
    status.into_iter().for_each(|status| http.set_logged_status(status));
}
