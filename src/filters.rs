//! Turns nginx's header and body filters into the engine's events.

use signed_urls_engine::lifecycle::{BodyPart, BufferedBodyAction, Piece, ResponseAction};

use crate::bypass;
use crate::context::Context;
use crate::nginx::{Chain, FilterAction, HttpRequest, OutputBuffer};

/// What the body filter does with a response.
#[derive(Clone, Copy)]
pub enum BodyMode {
    /// It passes the body on unchanged.
    Pass,
    /// It gives the body to the engine, and passes nothing on.
    Receive,
    /// It sends the engine's new body through this buffer, as the client reads.
    Send(OutputBuffer),
}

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
    match context {
        Some(context) if context.may_change_response() => report_headers(http, context),
        _ => FilterAction::Pass,
    }
}

#[inline(never)]
fn report_headers<'r>(http: HttpRequest<'r>, context: &'r Context<'r>) -> FilterAction {
    match context.dispatch("response headers", |lifecycle, effects| {
        lifecycle.on_response_headers(&context, effects, &http)
    }) {
        ResponseAction::Send if context.has_reserved_use() => FilterAction::PassAndReport,
        ResponseAction::Send => FilterAction::Pass,
        ResponseAction::Replace(status) => FilterAction::ReplaceWithError(status),
        ResponseAction::Buffer => {
            context.body.set(BodyMode::Receive);
            http.need_whole_body();
            FilterAction::Hold
        }
    }
}

/// Reports that the filters after this module's have run. The range filter may still have replaced
/// the response with an error, and then no headers have been sent.
pub fn after_headers(http: HttpRequest) {
    if let Some(context) = Context::of_main(http).filter(|_| http.has_sent_headers()) {
        context.dispatch("headers sent", |lifecycle, effects| {
            lifecycle.on_headers_sent(&context, effects)
        });
    }
}

/// Returns what the body filter is to do with this request's output.
#[inline]
pub fn body_mode(http: HttpRequest) -> BodyMode {
    Context::of_main(http).map_or(BodyMode::Pass, |context| context.body.get())
}

/// Gives the buffers of `chain` to the engine, and starts sending once the body is complete.
pub fn receive_body(http: HttpRequest, chain: Chain) -> FilterAction {
    let Some(context) = Context::of_main(http) else { return FilterAction::Pass };
    let mut action = BufferedBodyAction::Wait;
    let mut report = |part: BodyPart| {
        if action == BufferedBodyAction::Wait {
            action = context
                .dispatch("body", |lifecycle, effects| lifecycle.on_body(&context, effects, part));
        }
    };
    if chain.consume(|bytes| report(bytes.map_or(BodyPart::Unreadable, BodyPart::Bytes))) {
        report(BodyPart::End { content_length: http.content_length() });
    }
    match action {
        BufferedBodyAction::Wait => FilterAction::Hold,
        BufferedBodyAction::Abort(status) => FilterAction::Fail(status),
        BufferedBodyAction::Send { buffer_len } => {
            let buffer = http.output_buffer(buffer_len);
            context.body.set(BodyMode::Send(buffer));
            FilterAction::Send(buffer)
        }
    }
}

/// Writes the next piece of the new body into `buffer`.
pub fn write_piece(http: HttpRequest, buffer: &mut [u8]) -> Option<Piece> {
    let context = Context::of_main(http)?;
    let piece = context.write_body(buffer)?;
    if piece.is_last {
        context.body.set(BodyMode::Pass);
    }
    Some(piece)
}

/// Reports the end of a request whose body was buffered, or that reserved a use. nginx calls this as a request cleanup,
/// before it writes the access log.
pub fn end_request(http: HttpRequest) {
    let Some(context) = Context::of_main(http) else { return };
    let status = context.dispatch("done", |lifecycle, effects| {
        lifecycle.on_done(&context, effects, http.status(), http.has_sent_headers())
    });
    status.into_iter().for_each(|status| http.set_logged_status(status));
}
