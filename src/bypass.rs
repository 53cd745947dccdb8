//! Warns about configurations in which a policy looks enforced but is not. Each worker logs each
//! warning once.

use nginx_sys::NGX_LOG_WARN;
use signed_urls_engine::Status;
use signed_urls_engine::lifecycle::Mode;

use crate::context::Context;
use crate::nginx::HttpRequest;

/// Warns when a subrequest enters a location whose policy does not cover the main request. nginx
/// skips the access phase for subrequests, so `auth_request` to such a location admits everyone.
#[cold]
pub fn warn_if_subrequest(http: HttpRequest) {
    let Some(policy) = http.loc_conf().active_policy().filter(|_| http.loc_conf().has_own_policy)
    else {
        return;
    };
    if !http.existing_context().is_some_and(|context| context.is_covered_by(policy))
        && !http.main_conf().has_warned_about_subrequest.replace(true)
    {
        http.log(
            NGX_LOG_WARN,
            format_args!(
                "signed_urls: subrequests are not checked, so this location's policy does nothing \
                 here; put \"signed_urls_config\" where the client's request goes"
            ),
        );
    }
}

/// Warns when a protected location sends a successful response without an access phase. The header
/// filter calls this. `return` responds in the rewrite phase, so `return 204` in a protected
/// location admits everyone.
pub fn warn_if_returned_early(http: HttpRequest) {
    let warned = &http.main_conf().has_warned_about_return;
    // Responding to a CORS preflight with `return 204` is correct, since a preflight has no cookie.
    let is_success = matches!(http.status(), 200..300) && http.method() != b"OPTIONS";
    if !is_success || !http.is_main() || warned.get() {
        return;
    }
    let Some(context) = Context::of(http) else { return };
    let is_enforced = context.unchecked_mode() == Some(Mode::On);
    // Nothing is bypassed on a path that needs no link, such as that of a health check.
    if is_enforced
        && context.verdict_for_variables().is_some_and(|verdict| verdict.status() != Status::Open)
    {
        warned.set(true);
        http.log(
            NGX_LOG_WARN,
            format_args!(
                "signed_urls: this request was answered with {} and no check, because \"return\" \
                 runs before the access phase; move it to a named location behind \"try_files\", \
                 or add \"signed_urls off\" if the location is public",
                http.status()
            ),
        );
    }
}
