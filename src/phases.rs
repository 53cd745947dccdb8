//! Turns nginx's phases into the engine's events. A handler is installed only if the configuration
//! needs it.

use signed_urls_engine::lifecycle::{Access, Admission, Routing};

use crate::context::Context;
use crate::nginx::{HandlerAction, HttpRequest};
use crate::{body_limit, buckets, bypass};

/// Runs first in the server rewrite phase, so that a token can be removed from the path before
/// nginx chooses a location.
#[inline]
pub fn enter_server(http: HttpRequest) -> HandlerAction {
    if http.loc_conf().has_path_tokens && http.is_main() && !http.is_internal() {
        let context = http.context();
        context.dispatch("server", |lifecycle, effects| {
            lifecycle.on_server_entered(&context, effects)
        });
    }
    HandlerAction::Decline
}

/// Runs first in the rewrite phase, ahead of `rewrite` and `return`.
#[inline]
pub fn enter_location(http: HttpRequest) -> HandlerAction {
    // Only a request that a proxy has handled can be coming from a bucket's location.
    if http.has_upstream() {
        buckets::restore_headers(http);
    }
    let conf = http.loc_conf();
    if conf.can_skip_handlers {
        return HandlerAction::Decline;
    }
    if !http.is_main() {
        bypass::warn_if_subrequest(http);
    } else if let Some(context) = Context::of(http) {
        let routing = context.dispatch("location", |lifecycle, effects| {
            lifecycle.on_location_entered(&context, effects)
        });
        if routing == Routing::FindLocationAgain {
            return http.find_location_again();
        }
    }
    if conf.is_server { http.skip_server_rewrites() } else { HandlerAction::Decline }
}

/// Runs first in the access phase, which nginx skips for subrequests.
#[inline]
pub fn start_access(http: HttpRequest) -> HandlerAction {
    let Some(context) = Context::of(http) else { return HandlerAction::Decline };
    #[cfg(feature = "probes")]
    crate::nginx::probes::panic_if_requested(context.original_request_uri);

    match context.dispatch("access", |lifecycle, effects| lifecycle.on_access(&context, effects)) {
        Access::Decline => HandlerAction::Decline,
        Access::Allow if body_limit::is_declared_too_large(context) => HandlerAction::Finish(413),
        Access::Allow => HandlerAction::Allow,
        Access::Refuse(status) => HandlerAction::Finish(status),
    }
}

/// Runs in the access phase after all other modules except Lua. Under `satisfy any`, nginx reaches
/// this handler when no module has allowed the request. Their 403 must not replace the policy's
/// `denyCode`.
pub fn finish_access(http: HttpRequest) -> HandlerAction {
    let Some(context) = http.existing_context().filter(|_| http.satisfies_any()) else {
        return HandlerAction::Decline;
    };
    context
        .dispatch("access declined", |lifecycle, effects| {
            lifecycle.on_access_declined(&context, effects)
        })
        .map_or(HandlerAction::Decline, |status| http.set_access_code(status))
}

/// Runs first in the precontent phase, the earliest point at which the access phase is known to
/// have admitted the request. An access handler cannot know that, because another module can end
/// the phase early, or move its handler after all others as Lua does.
pub fn admit(http: HttpRequest) -> HandlerAction {
    let Some(context) = context_before_response(http) else { return HandlerAction::Decline };
    context
        .dispatch("admitted", |lifecycle, effects| lifecycle.on_admitted(&context, effects))
        .into()
}

/// Runs last in the precontent phase, when `try_files` has chosen the location.
pub fn start_content(http: HttpRequest) -> HandlerAction {
    let Some(context) = context_before_response(http) else { return HandlerAction::Decline };
    context.dispatch("content", |lifecycle, effects| lifecycle.on_content(&context, effects)).into()
}

/// Returns the main request's context. Returns None in a `post_action`, when the client already has
/// its response.
fn context_before_response(http: HttpRequest<'_>) -> Option<&Context<'_>> {
    Context::of_main(http).filter(|_| !http.is_post_action())
}

impl From<Admission> for HandlerAction<'_> {
    fn from(admission: Admission) -> Self {
        match admission {
            Admission::Continue => Self::Decline,
            Admission::Refuse(status) => Self::Finish(status),
            Admission::Respond(status) => Self::SendEmpty(status),
        }
    }
}
