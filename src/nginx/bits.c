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
