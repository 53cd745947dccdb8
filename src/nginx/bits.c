/*
 * The bit fields that the module uses. Their layout is the C compiler's choice, which bindgen only
 * imitates. A wrong bit here would fail silently, so the compiler itself is asked.
 */

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>


int
ngx_http_signed_urls_is_internal(ngx_http_request_t *r)
{
    return r->internal;
}


void
ngx_http_signed_urls_let_worker_exit(ngx_event_t *timer)
{
    timer->cancelable = 1;
}


int
ngx_http_signed_urls_is_named(ngx_http_core_loc_conf_t *clcf)
{
    return clcf->named;
}


void
ngx_http_signed_urls_set_quoted_uri(ngx_http_request_t *r, int quoted)
{
    r->quoted_uri = quoted;
}


int
ngx_http_signed_urls_has_error_page(ngx_http_request_t *r)
{
    return r->error_page;
}


int
ngx_http_signed_urls_is_header_only(ngx_http_request_t *r)
{
    return r->header_only;
}


int
ngx_http_signed_urls_is_limit_rate_set(ngx_http_request_t *r)
{
    return r->limit_rate_set;
}


void
ngx_http_signed_urls_mark_limit_rate_set(ngx_http_request_t *r)
{
    r->limit_rate_set = 1;
}


/* Returns the header that was there. nginx has the field only with gzip, and remembers what it said. */

ngx_table_elt_t *
ngx_http_signed_urls_swap_accept_encoding(ngx_http_request_t *r, ngx_table_elt_t *header)
{
    ngx_table_elt_t  *before = NULL;

#if (NGX_HTTP_GZIP || NGX_HTTP_HEADERS)
    before = r->headers_in.accept_encoding;
    r->headers_in.accept_encoding = header;
#endif

#if (NGX_HTTP_GZIP)
    r->gzip_tested = 0;
    r->gzip_ok = 0;
#endif

    return before;
}


void
ngx_http_signed_urls_need_whole_body(ngx_http_request_t *r)
{
    r->main_filter_need_in_memory = 1;
    r->allow_ranges = 0;
}


void
ngx_http_signed_urls_end_keepalive(ngx_http_request_t *r)
{
    r->keepalive = 0;
}


void
ngx_http_signed_urls_forget_content(ngx_http_request_t *r)
{
    ngx_http_clear_content_length(r);
    ngx_http_clear_accept_ranges(r);
    ngx_http_clear_last_modified(r);
    ngx_http_clear_etag(r);
}


int
ngx_http_signed_urls_is_in_memory(ngx_buf_t *b)
{
    return ngx_buf_in_memory(b);
}


off_t
ngx_http_signed_urls_buffer_size(ngx_buf_t *b)
{
    return ngx_buf_size(b);
}


int
ngx_http_signed_urls_is_last_buffer(ngx_buf_t *b)
{
    return b->last_buf;
}


void
ngx_http_signed_urls_mark_last_buffer(ngx_buf_t *b)
{
    b->memory = b->last != b->pos;
    b->last_buf = 1;
    b->last_in_chain = 1;
}
