//! nginx's variables: adding the module's own.

use std::panic::{AssertUnwindSafe, catch_unwind};

use nginx_sys::*;

use super::{Http, string};
use crate::variables;

/// No variable in a configuration can have a space in its name.
pub const STATE_VARIABLE: &str = "signed_urls state";

pub unsafe extern "C" fn add(cf: *mut ngx_conf_t) -> ngx_int_t {
    let public = variables::VARIABLES.iter().map(|&(name, _)| (name, NGX_HTTP_VAR_NOCACHEABLE));
    for (index, (name, flags)) in public.chain([(STATE_VARIABLE, NGX_HTTP_VAR_NOHASH)]).enumerate()
    {
        let mut name = string(name.as_bytes());
        // SAFETY: nginx copies the name, and returns a variable or null.
        let added = unsafe { ngx_http_add_variable(cf, &raw mut name, flags as usize).as_mut() };
        let Some(variable) = added else { return NGX_ERROR as ngx_int_t };
        variable.get_handler = Some(get_variable);
        variable.data = index;
    }
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn get_variable(
    r: *mut ngx_http_request_t,
    out: *mut ngx_http_variable_value_t,
    index: usize,
) -> ngx_int_t {
    // SAFETY: nginx calls this with a live request.
    let http = unsafe { Http::new(r) };
    let Ok(value) = catch_unwind(AssertUnwindSafe(|| variables::value(http, index))) else {
        return NGX_ERROR as ngx_int_t;
    };
    // SAFETY: `out` is nginx's place for the value; all zeroes is a valid start.
    let out = unsafe {
        out.write_bytes(0, 1);
        &mut *out
    };
    match value {
        Some(value) => {
            out.data = value.as_ptr().cast_mut();
            out.set_len(value.len() as _);
            out.set_valid(1);
        }
        None => out.set_not_found(1),
    }
    NGX_OK as ngx_int_t
}
