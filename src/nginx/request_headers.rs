//! Removes headers from a request, so that no upstream server gets them.

use std::ptr;

use nginx_sys::*;

use super::pool::expect_allocated;
use super::{HttpRequest, bytes};

/// A request's list of headers, as it was before some were withheld.
pub struct SavedHeaders(ngx_list_t);

impl<'r> HttpRequest<'r> {
    /// Keeps the headers whose names match from the upstream server. The `$http_*` variables
    /// that the configuration uses keep their values, for logs and `add_header`. Returns the
    /// previous list if it has changed.
    pub fn withhold_headers(self, is_withheld: impl Fn(&[u8]) -> bool) -> Option<&'r SavedHeaders> {
        if !self.headers().any(|(name, _)| is_withheld(name)) {
            return None;
        }
        // SAFETY: `variables` is the array of indexed variables, which does not change after the
        // configuration is loaded. nginx caches the value of each variable that is read here.
        unsafe {
            for variable in self.core_main_conf().variables.as_slice::<ngx_http_variable_t>() {
                let name = bytes(variable.name);
                // A `map` or `set` may use such a name too, and must not be evaluated early.
                let is_built_in = variable.flags & NGX_HTTP_VAR_CHANGEABLE as usize == 0;
                if is_built_in && name.starts_with(b"http_") {
                    ngx_http_get_indexed_variable(self.raw(), variable.index);
                }
            }
        }
        // SAFETY: `HttpRequest::new` requires a valid request.
        let saved = self.alloc(|| SavedHeaders(unsafe { (*self.raw()).headers_in.headers }));
        self.unlink_headers(is_withheld);
        Some(saved)
    }

    /// Undoes `withhold_headers`, which must have been called on this same request. A subrequest
    /// that has started keeps its own copy of the shorter list.
    pub fn restore_headers(self, saved: &SavedHeaders) {
        // SAFETY: `unlink_headers` changes only the list's head, so the saved parts are intact.
        unsafe { (*self.raw()).headers_in.headers = saved.0 };
    }

    /// Removes the headers whose names match from `headers_in.headers`, because upstream modules
    /// forward every header in that list. Other fields point to the list's elements, so the
    /// elements cannot move. The list is instead rebuilt from new parts, one for each run of
    /// remaining headers.
    pub(super) fn unlink_headers(self, is_removed: impl Fn(&[u8]) -> bool) {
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
                    index == part.nelts || is_removed(bytes((*headers.add(index)).key))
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
