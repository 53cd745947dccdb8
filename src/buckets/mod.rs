//! Serves from a private bucket: the phase handler that guards it, the variables that sign the
//! upstream request, and the filter for its response.

mod credentials;

use nginx_sys::NGX_LOG_ERR;
use signed_urls_engine::Request;
use signed_urls_engine::bucket::{Bucket, CredentialsSource, SignedHeaders, messages};
use signed_urls_engine::lifecycle::{BucketRequest, Server};

pub use self::credentials::CredentialsFiles;
use crate::context::Context;
use crate::nginx::{HandlerAction, HttpRequest, UpstreamId, install_bucket_filter};

/// The signed headers of one upstream request. They are computed once, so that all of the variables
/// agree on the time and the credentials.
pub struct Signature<'r> {
    upstream: UpstreamId,
    headers: SignedHeaders<'r>,
}

/// The error page that replaces a bucket's response.
pub struct Replacement {
    pub status: u16,
    /// True if `proxy_cache_valid` may cache the status.
    pub is_cacheable: bool,
}

/// Runs last in the precontent phase, when `try_files` has chosen the location and the cache has
/// not been consulted. The subrequests of `slice` and of background updates start after this phase,
/// and every other subrequest passes through it.
pub fn check_request(http: HttpRequest) -> HandlerAction {
    let Some(name) = http.loc_conf().bucket() else { return HandlerAction::Decline };
    let is_from_client = http.is_main() && !http.is_post_action();
    let request = BucketRequest { name, is_from_client, has_body: http.has_body() };
    let context = http.context();
    match context.dispatch("bucket", |lifecycle, _| lifecycle.on_bucket_request(&context, request))
    {
        Ok(permit) => {
            let saved = http
                .withhold_headers(|name| !messages::is_forwarded_header(name, permit.is_upload()));
            context.saved_headers.set(context.saved_headers.get().or(saved));
            if !permit.is_upload() {
                http.drop_undeclared_body();
            }
            // A status means to the signing variables that the request has ended. In an error page,
            // the previous location may have left one.
            http.set_logged_status(0);
            install_bucket_filter();
            HandlerAction::Decline
        }
        Err(refusal) => {
            http.log(
                http.loc_conf().log_level(),
                format_args!(
                    "signed_urls: the request is not sent to bucket \"{name}\": {refusal}"
                ),
            );
            HandlerAction::Finish(refusal.status())
        }
    }
}

/// Gives a request that has left a bucket's location the client's headers back.
#[cold]
pub fn restore_headers(http: HttpRequest) {
    if let Some(saved) = Context::of_main(http).and_then(|context| context.saved_headers.take()) {
        http.restore_headers(saved);
    }
}

/// Returns `$signed_urls_bucket_host`.
pub fn host(http: HttpRequest<'_>) -> Option<&[u8]> {
    Some(find_bucket(http)?.0.host())
}

/// Returns `$signed_urls_bucket_path`.
pub fn object_path(http: HttpRequest<'_>) -> Option<&[u8]> {
    let (bucket, memory) = find_bucket(http)?;
    // The value follows the host in `proxy_pass`, so a rewritten path with no leading slash would
    // become part of the host.
    http.uri().starts_with(b"/").then(|| bucket.object_path(memory, http.uri()))
}

/// Returns `$signed_urls_bucket_key`.
pub fn cache_key(http: HttpRequest<'_>) -> Option<&[u8]> {
    let Some((bucket, memory)) = find_bucket(http) else {
        // A location with no bucket may inherit the snippet. With an empty key, all of its responses
        // would share one cache entry. No bucket's key starts with a slash.
        let url = [b"/", http.authority(), b" ", http.request_uri(), b" ", http.uri()];
        return http.has_upstream().then(|| http.concat(url.into_iter()));
    };
    Some(bucket.cache_key(memory, http.uri()))
}

/// Returns the headers that authenticate the upstream request. They exist only while nginx builds
/// that request, so no `return`, log, response header or cache key can show them.
pub fn signed_headers(http: HttpRequest<'_>) -> Option<&SignedHeaders<'_>> {
    let ((upstream, method), context) =
        (http.pending_upstream_request()?, http.existing_context()?);
    let permit = context.permit(http)?;
    if let Some(signature) = context.signature.get().filter(|last| last.upstream == upstream) {
        return Some(&signature.headers);
    }
    let headers = match permit.bucket().credentials() {
        CredentialsSource::Policy(credentials) => permit.sign(&context, credentials, method),
        CredentialsSource::File(path) => {
            permit.sign(&context, &*http.main_conf().credentials_files.get(path)?, method)
        }
    }?;
    let signature = http.alloc(|| Signature { upstream, headers });
    context.signature.set(Some(signature));
    Some(&signature.headers)
}

/// Removes the store's own headers from a bucket's response. If the response is an error or a
/// listing, this returns the error page that must replace it.
pub fn filter_response(http: HttpRequest) -> Option<Replacement> {
    let name = http.loc_conf().bucket()?;
    http.remove_headers_if(messages::is_store_header);
    let response = http.upstream_response()?;
    if messages::is_listing(http.method(), http.uri(), &response) {
        http.log(
            http.loc_conf().log_level(),
            format_args!(
                "signed_urls: bucket \"{name}\" responded with a listing, which is not sent"
            ),
        );
        return Some(Replacement { status: 404, is_cacheable: false });
    }
    let status = response.status;
    let replacement = messages::replacement_status(status)?;
    if !messages::is_client_error(status) {
        let code = http.read_upstream_body_start(|body| {
            messages::error_code(body).map(|code| format!(" ({code})"))
        });
        let code = code.flatten().unwrap_or_default();
        http.log(
            NGX_LOG_ERR,
            format_args!("signed_urls: bucket \"{name}\" responded with {status}{code}"),
        );
    }
    Some(Replacement { status: replacement, is_cacheable: !is_later_slice(http) })
}

/// Returns true if the request is for a slice other than the first. A subrequest may look that slice
/// up in the cache, even if a main request with a range has stored it. For a cached status, nginx
/// would then splice the `error_page` into the file.
fn is_later_slice(http: HttpRequest) -> bool {
    let range = http.main_conf().slice_range.and_then(|index| http.variable(index));
    range.is_some_and(|range| !range.is_empty() && !range.starts_with(b"bytes=0-"))
}

/// Returns the bucket of the request's location, and the request as the engine's source of memory.
fn find_bucket(http: HttpRequest<'_>) -> Option<(&Bucket, &dyn Request)> {
    let (name, context) = (http.loc_conf().bucket()?, Context::of(http.main())?);
    let bucket = match context.permit(http) {
        Some(permit) => permit.bucket(),
        None => context.find_bucket(name).filter(|_| http.is_main())?,
    };
    Some((bucket, context.request(None, http.method())))
}
