//! Putting the module's handlers into nginx's phases.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use nginx_sys::*;

use super::module::NginxRefs;
use super::{HandlerAction, Http};
use crate::config::MainConf;
use crate::{metrics, phases};

/// Adds those that the configuration needs. False if nginx has no memory for them.
pub fn add(
    core: &mut ngx_http_core_main_conf_t,
    conf: &MainConf,
    nginx_refs: &mut NginxRefs,
) -> bool {
    let [_, server_rewrite, _, rewrite, _, _, access, _, precontent, _, log] = &mut core.phases;
    let [server_rewrite, rewrite, access, precontent] =
        [server_rewrite, rewrite, access, precontent].map(|phase| &mut phase.handlers);
    // The rewrite module comes before any third party's, and is the one in both of these phases.
    let (location_handler, server_handler) = (
        handlers(rewrite).first().copied().flatten(),
        handlers(server_rewrite).first().copied().flatten(),
    );
    nginx_refs.rewrite_handler = location_handler
        .zip(server_handler)
        .filter(|&(a, b)| ptr::fn_addr_eq(a, b))
        .map(|(handler, _)| handler);
    let (satisfies_any, has_admission_effects) =
        (conf.some_location_satisfies_any, conf.has_admission_effects());

    (!conf.server_has_path_tokens || add_to_run_first(server_rewrite, enter_server))
        && add_to_run_first(rewrite, enter_location)
        && add_to_run_first(access, start_access)
        && (!satisfies_any || add_to_run_last(access, finish_access))
        && (!satisfies_any && !has_admission_effects || add_to_run_first(precontent, admit))
        && (!conf.has_redirects() || add_to_run_last(precontent, start_content))
        && (!conf.has_metrics || add_to_run_first(&mut log.handlers, count_request))
}

fn handlers(phase: &mut ngx_array_t) -> &mut [ngx_http_handler_pt] {
    // SAFETY: this is a phase's array, which holds handlers.
    unsafe { phase.as_slice_mut() }
}

type Handler = unsafe extern "C" fn(*mut ngx_http_request_t) -> ngx_int_t;

fn add_to_run_last(phase: &mut ngx_array_t, handler: Handler) -> bool {
    let added = add_to_run_first(phase, handler);
    handlers(phase).rotate_right(usize::from(added));
    added
}

/// nginx runs a phase's handlers from the last added to the first.
fn add_to_run_first(phase: &mut ngx_array_t, handler: Handler) -> bool {
    // SAFETY: this is a phase's array, so nginx returns room for a handler, or null.
    unsafe {
        ptr::NonNull::new(ngx_array_push(phase))
            .map(|slot| slot.cast().write(Some(handler)))
            .is_some()
    }
}

/// Makes each of these functions a handler at which a panic stops, as a 500.
macro_rules! phase_handlers {
    ($($module:ident::$name:ident),+) => {$(
        pub(super) unsafe extern "C" fn $name(r: *mut ngx_http_request_t) -> ngx_int_t {
            // SAFETY: nginx calls a phase's handler with a live request.
            let http = unsafe { Http::new(r) };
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
    metrics::count_request,
    metrics::serve
);

#[cold]
fn handle_panic(http: Http) -> HandlerAction {
    http.log(
        NGX_LOG_CRIT,
        format_args!("signed_urls: the check panicked, so the request is answered with 500"),
    );
    HandlerAction::Finish(500)
}
