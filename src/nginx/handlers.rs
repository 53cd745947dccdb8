//! Registers the module's handlers in nginx's request phases.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use nginx_sys::*;

use super::module::NginxRefs;
use super::{HandlerAction, HttpRequest};
use crate::config::MainConf;
use crate::{buckets, metrics, phases};

/// Adds the phase handlers that the configuration needs. Returns false if an allocation fails.
pub fn add(
    core: &mut ngx_http_core_main_conf_t,
    conf: &MainConf,
    nginx_refs: &mut NginxRefs,
) -> bool {
    let [_, server_rewrite, _, rewrite, _, _, access, _, precontent, _, log] = &mut core.phases;
    let [server_rewrite, rewrite, access, precontent] =
        [server_rewrite, rewrite, access, precontent].map(|phase| &mut phase.handlers);
    // Find the rewrite module's handler. That module registers before any third-party module, and
    // uses the same handler in both rewrite phases.
    let (location_handler, server_handler) = (
        handlers(rewrite).first().copied().flatten(),
        handlers(server_rewrite).first().copied().flatten(),
    );
    nginx_refs.rewrite_handler = location_handler
        .zip(server_handler)
        .filter(|&(a, b)| ptr::fn_addr_eq(a, b))
        .map(|(handler, _)| handler);
    let (satisfies_any, has_admission_effects) =
        (conf.some_location_satisfies_any, conf.has_admission_effects() || conf.has_buckets());

    (!conf.server_has_path_tokens || add_to_run_first(server_rewrite, enter_server))
        && add_to_run_first(rewrite, enter_location)
        && add_to_run_first(access, start_access)
        && (!satisfies_any || add_to_run_last(access, finish_access))
        && (!satisfies_any && !has_admission_effects || add_to_run_first(precontent, admit))
        && (!conf.has_redirects() || add_to_run_last(precontent, start_content))
        && (!conf.has_buckets() || add_to_run_last(precontent, check_request))
        && (!conf.has_metrics || add_to_run_first(&mut log.handlers, count_request))
}

fn handlers(phase: &mut ngx_array_t) -> &mut [ngx_http_handler_pt] {
    // SAFETY: a phase's array has elements of type `ngx_http_handler_pt`.
    unsafe { phase.as_slice_mut() }
}

type Handler = unsafe extern "C" fn(*mut ngx_http_request_t) -> ngx_int_t;

/// Adds a handler that runs after those already in the phase. Returns false if the allocation
/// fails.
fn add_to_run_last(phase: &mut ngx_array_t, handler: Handler) -> bool {
    let added = add_to_run_first(phase, handler);
    handlers(phase).rotate_right(usize::from(added));
    added
}

/// Adds a handler that runs before those already in the phase, because nginx runs them in reverse
/// order of addition. Returns false if the allocation fails.
fn add_to_run_first(phase: &mut ngx_array_t, handler: Handler) -> bool {
    // SAFETY: `phase` is an array of handlers, so `ngx_array_push` returns space for one handler,
    // or null.
    unsafe {
        ptr::NonNull::new(ngx_array_push(phase))
            .map(|slot| slot.cast().write(Some(handler)))
            .is_some()
    }
}

/// Wraps each function in a C handler of the same name, which turns a panic into a 500 response.
macro_rules! phase_handlers {
    ($($module:ident::$name:ident),+) => {$(
        pub(super) unsafe extern "C" fn $name(r: *mut ngx_http_request_t) -> ngx_int_t {
            // SAFETY: nginx calls a phase handler with a valid request.
            let http = unsafe { HttpRequest::new(r) };
            let next = catch_unwind(AssertUnwindSafe(|| $module::$name(http))).unwrap_or_else(|_| handle_panic(http));
            // SAFETY: the handler has returned, and nothing here uses the request again.
            unsafe { next.apply(http) }
        }
    )+};
}

phase_handlers!(
    phases::enter_server,
    phases::enter_location,
    phases::start_access,
    phases::finish_access,
    phases::admit,
    phases::start_content,
    buckets::check_request,
    metrics::count_request,
    metrics::serve
);

#[cold]
fn handle_panic(http: HttpRequest) -> HandlerAction {
    http.log(
        NGX_LOG_CRIT,
        format_args!("signed_urls: the check panicked, so the request is answered with 500"),
    );
    HandlerAction::Finish(500)
}
