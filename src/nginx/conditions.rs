//! Hides the request headers that would make a response partial, empty or compressed. "Conditional"
//! here covers `Range` and `Accept-Encoding` as well as `If-*`.

use std::ptr::{self, NonNull};

use nginx_sys::*;

use super::{HttpRequest, bits, bytes};

/// The request's `Accept-Encoding`, while it is hidden.
#[derive(Clone, Copy)]
pub struct HiddenHeader(NonNull<ngx_table_elt_t>);

fn is_conditional_header(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"range")
        || name.eq_ignore_ascii_case(b"accept-encoding")
        || name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b"if-"))
}

/// Returns true if `name` is the `$http_*` variable of a conditional header. nginx stores variable
/// names in lower case.
fn is_conditional_variable(name: &[u8]) -> bool {
    matches!(name, b"http_range" | b"http_accept_encoding") || name.starts_with(b"http_if_")
}

impl HttpRequest<'_> {
    /// Hides `Range`, `If-*` and `Accept-Encoding` from nginx's own modules and from the upstream
    /// server. Returns the `Accept-Encoding` header, so that it can be restored.
    pub fn hide_conditional_headers(self) -> Option<HiddenHeader> {
        if self.headers().any(|(name, _)| is_conditional_header(name)) {
            self.unlink_headers(is_conditional_header);
            self.reset_conditional_variables();
        }
        // SAFETY: the request is valid. Null is a valid value for these fields, and means that the
        // client did not send the header.
        unsafe {
            let headers_in = &raw mut (*self.raw()).headers_in;
            ((*headers_in).range, (*headers_in).if_range) = (ptr::null_mut(), ptr::null_mut());
            ((*headers_in).if_match, (*headers_in).if_none_match) =
                (ptr::null_mut(), ptr::null_mut());
            ((*headers_in).if_modified_since, (*headers_in).if_unmodified_since) =
                (ptr::null_mut(), ptr::null_mut());
            NonNull::new(bits::swap_accept_encoding(self.raw(), ptr::null_mut())).map(HiddenHeader)
        }
    }

    /// Makes `Accept-Encoding` visible to the compression filters again.
    pub fn restore_accept_encoding(self, header: HiddenHeader) {
        // SAFETY: the request is valid, and the header is still at the same address in the
        // request's pool.
        unsafe { bits::swap_accept_encoding(self.raw(), header.0.as_ptr()) };
    }

    /// Clears the cached values of the conditional headers' variables. nginx caches `$http_range`
    /// once `if` or `set` has read it, and `proxy_set_header Range $http_range` would send the
    /// cached value.
    fn reset_conditional_variables(self) {
        // SAFETY: `variables` is the array of indexed variables, and the request has a value for
        // each. A zeroed value means that the variable has not been evaluated.
        unsafe {
            let variables = self.core_main_conf().variables.as_slice::<ngx_http_variable_t>();
            for variable in
                variables.iter().filter(|variable| is_conditional_variable(bytes(variable.name)))
            {
                (*self.raw()).variables.add(variable.index).write_bytes(0, 1);
            }
        }
    }
}
