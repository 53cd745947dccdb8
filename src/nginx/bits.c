/*
 * Accessors for the bit fields of nginx's structures. The C compiler chooses the layout of bit
 * fields, and bindgen only approximates it. A wrong bit would fail silently, so these accessors are
 * written in C. Fields that depend on nginx's version or build options are also accessed here.
 */

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>
#include <nginx.h>


typedef struct {
    ngx_uint_t   ncaptures;
    int         *captures;
    u_char      *captures_data;
    ngx_uint_t   realloc_captures;
} ngx_http_signed_urls_captures_t;


/*
 * Saves the request's numbered captures. A regex match overwrites r->captures in place, so the
 * request uses a copy until the captures are restored. Setting realloc_captures instead would not
 * work, because nginx's new array starts empty, and a map may read $1.
 */

ngx_int_t
ngx_http_signed_urls_save_captures(ngx_http_request_t *r, ngx_http_signed_urls_captures_t *saved)
{
#if (NGX_PCRE)
    int                        *copy;
    ngx_http_core_main_conf_t  *cmcf;

    saved->ncaptures = r->ncaptures;
    saved->captures = r->captures;
    saved->captures_data = r->captures_data;
    saved->realloc_captures = r->realloc_captures;

    if (r->captures) {
        cmcf = ngx_http_get_module_main_conf(r, ngx_http_core_module);

        copy = ngx_palloc(r->pool, cmcf->ncaptures * sizeof(int));
        if (copy == NULL) {
            return NGX_ERROR;
        }

        ngx_memcpy(copy, r->captures, r->ncaptures * sizeof(int));
        r->captures = copy;
        r->realloc_captures = 0;
    }
#endif

    return NGX_OK;
}


void
ngx_http_signed_urls_restore_captures(ngx_http_request_t *r,
    const ngx_http_signed_urls_captures_t *saved)
{
#if (NGX_PCRE)
    r->ncaptures = saved->ncaptures;
    r->captures = saved->captures;
    r->captures_data = saved->captures_data;
    r->realloc_captures = saved->realloc_captures;
#endif
}


int
ngx_http_signed_urls_is_internal(ngx_http_request_t *r)
{
    return r->internal;
}


int
ngx_http_signed_urls_is_post_action(ngx_http_request_t *r)
{
    return r->post_action;
}


int
ngx_http_signed_urls_has_sent_headers(ngx_http_request_t *r)
{
    return r->header_sent;
}


/*
 * The state's header_time is -1 until the upstream server has responded. Without a response, its
 * status is nginx's own 502 or 504.
 *
 * nginx has not sent all of an unbuffered HTTP/2 or HTTP/3 body until the client ends its stream,
 * which may be long after the last declared byte. Only those protocols count the bytes received.
 */

int
ngx_http_signed_urls_upstream_may_have_acted(ngx_http_request_t *r)
{
    ngx_http_upstream_t  *u;

    u = r->upstream;

    if (u == NULL || u->state == NULL) {
        return 0;
    }

    if (u->state->header_time != (ngx_msec_t) -1) {
        return u->state->status < NGX_HTTP_BAD_REQUEST;
    }

    return u->request_body_sent
           || (u->request_sent
               && r->reading_body
               && !r->headers_in.chunked
               && r->request_body != NULL
               && r->request_body->received >= r->headers_in.content_length_n);
}


/* nginx sets chunked for an HTTP/2 or HTTP/3 body of unknown length too. */

int
ngx_http_signed_urls_may_have_body(ngx_http_request_t *r)
{
    return r->headers_in.content_length_n > 0 || r->headers_in.chunked;
}


/* Setting expect_tested keeps nginx from sending "100 Continue" for the body. */

void
ngx_http_signed_urls_discard_request_body(ngx_http_request_t *r)
{
    r->expect_tested = 1;
    (void) ngx_http_discard_request_body(r);
}


/* A cancelable timer does not delay the graceful shutdown of a worker. */

void
ngx_http_signed_urls_set_cancelable(ngx_event_t *timer)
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


/*
 * Sets headers_in.accept_encoding and returns its previous value. The field exists only in some
 * builds. nginx caches whether the client accepts gzip, so that result is reset too.
 */

ngx_table_elt_t *
ngx_http_signed_urls_swap_accept_encoding(ngx_http_request_t *r, ngx_table_elt_t *header)
{
    ngx_table_elt_t  *previous = NULL;

#if (NGX_HTTP_GZIP || NGX_HTTP_HEADERS)
    previous = r->headers_in.accept_encoding;
    r->headers_in.accept_encoding = header;
#endif

#if (NGX_HTTP_GZIP)
    r->gzip_tested = 0;
    r->gzip_ok = 0;
#endif

    return previous;
}


void
ngx_http_signed_urls_need_whole_body(ngx_http_request_t *r)
{
    r->main_filter_need_in_memory = 1;
    r->allow_ranges = 0;
}


/*
 * Discards a response whose header has not been sent, so that an error page can replace it.
 * If "cacheable" stayed set, nginx would cache the error instead of the upstream's response.
 */

void
ngx_http_signed_urls_discard_response(ngx_http_request_t *r)
{
    ngx_http_clean_header(r);
    ngx_memzero(r->ctx, sizeof(void *) * ngx_http_max_module);

    if (r->upstream) {
        r->upstream->cacheable = 0;
    }
}


/*
 * Returns 1 while the request to the upstream server may be about to be built. u->conf is set after
 * proxy_pass has been evaluated, header_start after the cache key has been, and u->writer.pool after
 * create_request has run. In between, nginx may wait for the client's body or for a cache lock, and
 * the request may end there with a status. A response from the cache needs no request.
 */

int
ngx_http_signed_urls_is_creating_upstream_request(ngx_http_request_t *r)
{
    ngx_http_upstream_t  *u = r->upstream;

    if (u == NULL || u->conf == NULL || u->writer.pool != NULL
        || r->header_sent || r->headers_out.status != 0)
    {
        return 0;
    }

    if (r->request_body && r->request_body->rest > 0 && !r->request_body_no_buffering) {
        return 0;
    }

#if (NGX_HTTP_CACHE)
    if ((r->cache && (r->cache->header_start == 0 || r->cache->waiting))
        || u->cache_status == NGX_HTTP_CACHE_HIT
        || u->cache_status == NGX_HTTP_CACHE_STALE
        || u->cache_status == NGX_HTTP_CACHE_UPDATING)
    {
        return 0;
    }
#endif

    return 1;
}


/*
 * nginx sets "chunked" for an HTTP/2 or HTTP/3 request that has no Content-Length and has not ended
 * with its headers. Such a request cannot be refused, because the end of a stream with no body may
 * arrive in a later packet. Discarding makes HTTP/2 skip the DATA frames, and cannot fail for
 * either protocol. With "chunked" cleared, the proxy module reads no body.
 */

void
ngx_http_signed_urls_drop_undeclared_body(ngx_http_request_t *r)
{
    if (r->headers_in.chunked && r->http_version >= NGX_HTTP_VERSION_20 && r->request_body == NULL) {
        (void) ngx_http_discard_request_body(r);
        r->headers_in.chunked = 0;
    }
}


/*
 * Keeps the body of an upstream server's error out of the cache. If proxy_cache_valid covers the
 * error, "status" is cached in its place, as ngx_http_upstream_intercept_errors() does. If
 * "status" is 0, nothing is cached.
 */

void
ngx_http_signed_urls_cache_status_only(ngx_http_request_t *r, ngx_uint_t status)
{
    ngx_http_upstream_t  *u = r->upstream;

#if (NGX_HTTP_CACHE)
    time_t  valid;

    if (r->cache) {
        if (u->cacheable && status) {
            valid = ngx_http_file_cache_valid(u->conf->cache_valid, u->headers_in.status_n);

            if (valid) {
                r->cache->valid_sec = ngx_time() + valid;
                r->cache->error = status;
            }
        }

        ngx_http_file_cache_free(r->cache, u->pipe->temp_file);
    }
#endif

    u->cacheable = 0;
    u->store = 0;
}


/* headers_out.cache_control is an array before nginx 1.23, and a linked list from then on. */

void
ngx_http_signed_urls_clear_cache_control(ngx_http_request_t *r)
{
    ngx_memzero(&r->headers_out.cache_control, sizeof(r->headers_out.cache_control));
}


ngx_int_t
ngx_http_signed_urls_add_cache_control(ngx_http_request_t *r, ngx_table_elt_t *header)
{
    ngx_table_elt_t  **slot;

#if (nginx_version >= 1023000)
    for (slot = &r->headers_out.cache_control; *slot; slot = &(*slot)->next) { /* void */ }

    header->next = NULL;
#else
    ngx_array_t  *headers = &r->headers_out.cache_control;

    if (headers->elts == NULL && ngx_array_init(headers, r->pool, 1, sizeof(*slot)) != NGX_OK) {
        return NGX_ERROR;
    }

    slot = ngx_array_push(headers);
    if (slot == NULL) {
        return NGX_ERROR;
    }
#endif

    *slot = header;

    return NGX_OK;
}


void
ngx_http_signed_urls_clear_content_headers(ngx_http_request_t *r)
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


/*
 * Marks b as the last buffer of this request's output. Only the main request may set last_buf,
 * which ends the whole response. A subrequest sets only last_in_chain.
 */

void
ngx_http_signed_urls_mark_last_buffer(ngx_http_request_t *r, ngx_buf_t *b)
{
    b->memory = b->last != b->pos;
    b->last_buf = r == r->main;
    b->last_in_chain = 1;
    b->sync = !b->last_buf && !b->memory;
}


/*
 * Marks b as one piece of the main request's body. Without "recycled", the write filter may hold a
 * buffer back under postpone_output, and the next piece cannot be made until it has been sent.
 */

void
ngx_http_signed_urls_mark_piece(ngx_buf_t *b, int is_last)
{
    b->temporary = b->last != b->pos;
    b->recycled = !is_last;
    b->last_buf = is_last;
    b->last_in_chain = is_last;
}


/*
 * While a bit of c->buffered is set, nginx keeps the request open and calls the body filters on each
 * write event. A bit of r->buffered would not do: none is free, and the postpone filter passes those
 * calls on only for c->buffered. nginx itself uses the bits up to 0x20.
 */

#define NGX_HTTP_SIGNED_URLS_BUFFERED  0x80

void
ngx_http_signed_urls_set_has_more_output(ngx_http_request_t *r, int has_more)
{
    if (has_more) {
        r->connection->buffered |= NGX_HTTP_SIGNED_URLS_BUFFERED;

    } else {
        r->connection->buffered &= ~NGX_HTTP_SIGNED_URLS_BUFFERED;
    }
}


/*
 * Asks for a write event in the next iteration of the event loop, as the write filter does after
 * sendfile_max_chunk. A write that limit_rate has delayed gets its event from a timer instead.
 */

void
ngx_http_signed_urls_post_write_event(ngx_http_request_t *r)
{
    ngx_event_t  *wev = r->connection->write;

    if (!wev->delayed) {
        ngx_post_event(wev, &ngx_posted_next_events);
    }
}
