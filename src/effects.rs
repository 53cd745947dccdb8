//! Applies the engine's effects to a request in nginx.

use nginx_sys::{NGX_LOG_ERR, NGX_LOG_INFO, NGX_LOG_WARN};
use signed_urls_engine::lifecycle::{Effect, Location, Mode, PlaylistError, PlaylistSource};
use signed_urls_engine::{Status, Verdict};

use crate::body_limit;
use crate::config::LocConf;
use crate::context::Context;
use crate::metrics::{Event, count_event};
use crate::nginx::HttpRequest;

/// Applies one effect to the main request.
#[inline]
pub fn apply<'r>(context: &Context<'r>, effect: &Effect<'r, LocConf>) {
    let http = context.http;
    match *effect {
        Effect::SetPath { path, was_encoded } => http.set_uri(path, was_encoded),
        Effect::SetQuery(query) => http.set_args(query),
        Effect::SetTarget(target) => http.set_request_uri(target),
        Effect::RequestWholeBody => {
            let hidden = http.hide_conditional_headers();
            context.accept_encoding.set(context.accept_encoding.get().or(hidden));
        }
        Effect::RestoreAcceptEncoding => {
            if let Some(header) = context.accept_encoding.take() {
                http.restore_accept_encoding(header);
            }
        }
        Effect::LimitRequestBody(max_size) => body_limit::lower(context, max_size),
        Effect::Redirect(url) => http.set_location(url),
        Effect::AddHeader(name, value) => http.add_header(name, value),
        Effect::SetHeader("Content-Type", value) => http.set_content_type(value),
        Effect::SetHeader(name, value) => http.set_header(name, value),
        Effect::RemoveHeader(name) => http.remove_header(name),
        Effect::WithdrawHeader(name, value) => http.remove_header_with_value(name, value),
        Effect::ReplaceContent(len) => http.replace_content(len),
        // A `map` in `limit_rate` may depend on the response, so nginx must not cache it yet.
        Effect::AnnounceRate(rate) => http.without_caching_variables(|| http.cap_limit_rate(rate)),
        Effect::LimitRate(rate) => {
            http.cap_limit_rate(rate);
            http.mark_limit_rate_set();
        }
        Effect::ReportEnd => http.report_end(),
        Effect::LogUnrecordedResponse(reason) => {
            let note = format_args!("the outcome of a use is not recorded, since {reason}");
            http.log(NGX_LOG_ERR, format_args!("signed_urls: {note}"));
        }
        Effect::LogRefusal { location, verdict } => log_refusal(http, location, verdict),
        Effect::LogPlaylistError(error) => {
            http.log(
                NGX_LOG_ERR,
                format_args!("signed_urls: playlist: it is not sent, since {error}"),
            );
            if matches!(error, PlaylistError::OutOfMemory(_)) {
                count_event(http.main_conf(), Event::PlaylistOutOfMemory);
            }
        }
        Effect::LogNotAPlaylist(mismatch) => {
            let note = format_args!("the answer is {mismatch}, and goes out as it is");
            http.log(NGX_LOG_INFO, format_args!("signed_urls: playlist: {note}"));
        }
        Effect::LogSkippedUrls(note) => {
            http.log(NGX_LOG_WARN, format_args!("signed_urls: playlist: {note}"))
        }
        Effect::CountPlaylist(PlaylistSource::Cached) => {
            count_event(http.main_conf(), Event::PlaylistCached)
        }
        Effect::CountPlaylist(PlaylistSource::Parsed) => {
            count_event(http.main_conf(), Event::PlaylistParsed)
        }
    }
}

#[cold]
fn log_refusal(http: HttpRequest, location: &LocConf, verdict: &Verdict) {
    // A request that cannot be counted is the server's fault, which a quiet level must not hide.
    let is_fault = verdict.status() == Status::Unavailable;
    http.log(
        if is_fault { location.log_level().min(NGX_LOG_ERR) } else { location.log_level() },
        format_args!(
            "signed_urls: {} {} ({}), algorithm: {}, rule: \"{}\"",
            if location.mode() == Mode::Monitor { "would refuse:" } else { "refused:" },
            verdict.status(),
            verdict.reason(),
            verdict.algorithm().unwrap_or("none"),
            verdict.rule(),
        ),
    );
}
