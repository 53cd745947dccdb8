//! Hides the request headers that would make a response partial, empty or compressed. "Conditional"
//! here covers `Range` and `Accept-Encoding` as well as `If-*`.

use std::ptr::{self, NonNull};

use nginx_sys::*;

use super::pool::expect_allocated;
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
            self.unlink_conditional_headers();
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

    /// Removes the conditional headers from `headers_in.headers`, because upstream modules forward
    /// every header in that list. Other fields point to the list's elements, so the elements cannot
    /// move. The list is instead rebuilt from new parts, one for each run of remaining headers.
    fn unlink_conditional_headers(self) {
        // SAFETY: each part of the list has `nelts` headers, and the new parts are allocated in the
        // request's pool. nginx's loops tolerate an empty part only if it is the list's only part,
        // and no other empty part is created. `nalloc` is set so that the last part looks full,
        // which makes `ngx_list_push` allocate a new part.
        unsafe {
            let list = &raw mut (*self.raw()).headers_in.headers;
            let first = (*list).part;
            (*list).part = ngx_list_part_t { nelts: 0, next: ptr::null_mut(), ..first };
            (*list).last = &raw mut (*list).part;
            for part in std::iter::successors(Some(first), |part| part.next.as_ref().copied()) {
                let headers = part.elts.cast::<ngx_table_elt_t>();
                let mut start = 0;
                for end in (0..=part.nelts).filter(|&index| {
                    index == part.nelts || is_conditional_header(bytes((*headers.add(index)).key))
                }) {
                    if end > start {
                        if (*(*list).last).nelts > 0 {
                            let next = expect_allocated(ngx_palloc(
                                (*self.raw()).pool,
                                size_of::<ngx_list_part_t>(),
                            ))
                            .cast()
                            .as_ptr();
                            (*(*list).last).next = next;
                            (*list).last = next;
                        }
                        let run = ngx_list_part_t {
                            elts: headers.add(start).cast(),
                            nelts: end - start,
                            next: ptr::null_mut(),
                        };
                        (*list).last.write(run);
                        (*list).nalloc = run.nelts;
                    }
                    start = end + 1;
                }
            }
            if (*list).part.nelts == 0 {
                // Every header was removed. Give the empty list new storage, so that a header added
                // later does not overwrite a hidden one.
                let storage = ngx_palloc((*self.raw()).pool, size_of::<ngx_table_elt_t>());
                ((*list).part.elts, (*list).nalloc) = (expect_allocated(storage).as_ptr(), 1);
            }
        }
    }
}
