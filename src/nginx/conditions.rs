//! Hiding the request headers that would make an answer partial, empty or compressed.

use std::ptr::{self, NonNull};

use nginx_sys::*;

use super::pool::expect_allocated;
use super::{Http, bits, bytes};

/// The request's `Accept-Encoding`, while it is hidden.
#[derive(Clone, Copy)]
pub struct HiddenHeader(NonNull<ngx_table_elt_t>);

fn is_conditional_header(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"range")
        || name.eq_ignore_ascii_case(b"accept-encoding")
        || name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b"if-"))
}

/// `name` is in lower case, as nginx keeps it.
fn is_conditional_variable(name: &[u8]) -> bool {
    matches!(name, b"http_range" | b"http_accept_encoding") || name.starts_with(b"http_if_")
}

impl Http<'_> {
    /// Hides `Range`, `If-*` and `Accept-Encoding` from nginx's own modules and from upstream.
    pub fn hide_conditional_headers(self) -> Option<HiddenHeader> {
        if self.headers().any(|(name, _)| is_conditional_header(name)) {
            self.unlink_conditional_headers();
            self.reset_conditional_variables();
        }
        // SAFETY: see `Http::new`. Each of these is null when the client has not sent its header.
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

    /// Lets the filters that compress see `Accept-Encoding` again.
    pub fn restore_accept_encoding(self, header: HiddenHeader) {
        // SAFETY: see `Http::new`. The header has stayed where it was, in the request's pool.
        unsafe { bits::swap_accept_encoding(self.raw(), header.0.as_ptr()) };
    }

    /// nginx keeps the value of an `$http_range` that `if` or `set` has read, and
    /// `proxy_set_header Range $http_range` would send it.
    fn reset_conditional_variables(self) {
        // SAFETY: the array holds the indexed variables, and a request has a value for each. All
        // zeroes is one that has not been read.
        unsafe {
            let variables = self.core_main_conf().variables.as_slice::<ngx_http_variable_t>();
            for variable in
                variables.iter().filter(|variable| is_conditional_variable(bytes(variable.name)))
            {
                (*self.raw()).variables.add(variable.index).write_bytes(0, 1);
            }
        }
    }

    /// Upstream modules send all that is in the list. Other fields point to its headers, so none
    /// may move: the list gets new parts, which leave the conditions out.
    fn unlink_conditional_headers(self) {
        // SAFETY: each part of the list holds `nelts` headers, and the new ones are in the request's
        // pool. nginx's loops allow for no empty part but an only one, and there is none. The last
        // part is made to look full, so that a header added later gets a part of its own.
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
                // The next header must not land on one that is hidden.
                let storage = ngx_palloc((*self.raw()).pool, size_of::<ngx_table_elt_t>());
                ((*list).part.elts, (*list).nalloc) = (expect_allocated(storage).as_ptr(), 1);
            }
        }
    }
}
