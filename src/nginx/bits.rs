//! Declares the functions in `bits.c`. Their pointer arguments must point to valid nginx
//! structures.

use std::ffi::c_int;

use nginx_sys::*;

/// A request's saved numbered captures (`$1` to `$9`). The layout matches
/// `ngx_http_signed_urls_captures_t` in `bits.c`.
#[repr(C)]
pub struct Captures {
    ncaptures: ngx_uint_t,
    captures: *mut c_int,
    captures_data: *mut u_char,
    realloc_captures: ngx_uint_t,
}

unsafe extern "C" {
    #[link_name = "ngx_http_signed_urls_save_captures"]
    pub fn save_captures(r: *mut ngx_http_request_t, saved: *mut Captures) -> ngx_int_t;
    #[link_name = "ngx_http_signed_urls_restore_captures"]
    pub fn restore_captures(r: *mut ngx_http_request_t, saved: *const Captures);
    #[link_name = "ngx_http_signed_urls_is_internal"]
    pub fn is_internal(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_is_post_action"]
    pub fn is_post_action(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_has_sent_headers"]
    pub fn has_sent_headers(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_upstream_may_have_acted"]
    pub fn upstream_may_have_acted(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_discard_request_body"]
    pub fn discard_request_body(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_may_have_body"]
    pub fn may_have_body(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_set_cancelable"]
    pub fn set_cancelable(timer: *mut nginx_sys::ngx_event_t);
    #[link_name = "ngx_http_signed_urls_is_named"]
    pub fn is_named(clcf: *const ngx_http_core_loc_conf_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_set_quoted_uri"]
    pub fn set_quoted_uri(r: *mut ngx_http_request_t, quoted: c_int);
    #[link_name = "ngx_http_signed_urls_has_error_page"]
    pub fn has_error_page(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_is_header_only"]
    pub fn is_header_only(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_is_limit_rate_set"]
    pub fn is_limit_rate_set(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_mark_limit_rate_set"]
    pub fn mark_limit_rate_set(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_swap_accept_encoding"]
    pub fn swap_accept_encoding(
        r: *mut ngx_http_request_t,
        header: *mut ngx_table_elt_t,
    ) -> *mut ngx_table_elt_t;
    #[link_name = "ngx_http_signed_urls_need_whole_body"]
    pub fn need_whole_body(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_discard_response"]
    pub fn discard_response(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_is_creating_upstream_request"]
    pub fn is_creating_upstream_request(r: *mut ngx_http_request_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_cache_status_only"]
    pub fn cache_status_only(r: *mut ngx_http_request_t, status: ngx_uint_t);
    #[link_name = "ngx_http_signed_urls_drop_undeclared_body"]
    pub fn drop_undeclared_body(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_clear_cache_control"]
    pub fn clear_cache_control(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_add_cache_control"]
    pub fn add_cache_control(r: *mut ngx_http_request_t, header: *mut ngx_table_elt_t)
    -> ngx_int_t;
    #[link_name = "ngx_http_signed_urls_clear_content_headers"]
    pub fn clear_content_headers(r: *mut ngx_http_request_t);
    #[link_name = "ngx_http_signed_urls_is_in_memory"]
    pub fn is_in_memory(b: *mut ngx_buf_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_buffer_size"]
    pub fn buffer_size(b: *mut ngx_buf_t) -> off_t;
    #[link_name = "ngx_http_signed_urls_is_last_buffer"]
    pub fn is_last_buffer(b: *mut ngx_buf_t) -> c_int;
    #[link_name = "ngx_http_signed_urls_mark_last_buffer"]
    pub fn mark_last_buffer(r: *mut ngx_http_request_t, b: *mut ngx_buf_t);
    #[link_name = "ngx_http_signed_urls_mark_piece"]
    pub fn mark_piece(b: *mut ngx_buf_t, is_last: c_int);
    #[link_name = "ngx_http_signed_urls_set_has_more_output"]
    pub fn set_has_more_output(r: *mut ngx_http_request_t, has_more: c_int);
    #[link_name = "ngx_http_signed_urls_post_write_event"]
    pub fn post_write_event(r: *mut ngx_http_request_t);
}
