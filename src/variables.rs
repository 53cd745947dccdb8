//! The `$signed_urls_*` variables.

use std::fmt::Display;
use std::io::{Cursor, Write};

use signed_urls_engine::Verdict;
use signed_urls_engine::lifecycle::Server;

use crate::buckets;
use crate::context::Context;
use crate::nginx::{HttpRequest, LEAVING_LOCATION};

pub type Getter = for<'r> fn(HttpRequest<'r>) -> Option<&'r [u8]>;

/// The name and the getter of each variable. A getter returns None for "not found".
pub const VARIABLES: &[(&str, Getter)] = &[
    ("signed_urls_status", |http| Some(verdict(http)?.status().as_str().as_bytes())),
    ("signed_urls_algorithm", |http| verdict(http)?.algorithm().map(str::as_bytes)),
    ("signed_urls_rule", |http| Some(verdict(http)?.rule().as_bytes())),
    ("signed_urls_key", |http| verdict(http)?.key().map(str::as_bytes)),
    ("signed_urls_expires", |http| format_in_pool(http, verdict(http)?.expires()?)),
    ("signed_urls_link", |http| format_in_pool(http, verdict(http)?.link()?)),
    ("signed_urls_viewer", |http| Some(collect_in_pool(http, verdict(http)?.viewer()?))),
    ("signed_urls_tenant", |http| Context::in_any_location(http.main())?.tenant_for_variable()),
    ("signed_urls_uri", |http| {
        Some(verdict(http)?.uri(Context::of(http)?.request(None, http.method())))
    }),
    ("signed_urls_request_uri", |http| {
        Some(
            http.existing_context()
                .map_or(http.main().request_uri(), |context| context.original_request_uri),
        )
    }),
    (LEAVING_LOCATION, |http| {
        if http.is_main() {
            Context::of(http).inspect(|context| context.remember_location());
        }
        Some(b"")
    }),
    #[cfg(feature = "probes")]
    ("signed_urls_probe_allocations", |http| {
        format_in_pool(http, crate::nginx::probes::allocations())
    }),
];

/// The start of the names in [`BUCKET_VARIABLES`]. They are registered as one prefix variable, like
/// `$http_*`. As separate variables, their long names would make nginx warn about
/// `variables_hash_bucket_size` in configurations that do not even use them.
pub const BUCKET_PREFIX: &str = "signed_urls_bucket_";

/// The rest of the name, and the getter, of each `$signed_urls_bucket_*` variable.
const BUCKET_VARIABLES: &[(&str, Getter)] = &[
    ("host", buckets::host),
    ("path", buckets::object_path),
    ("key", buckets::cache_key),
    ("slice", |http| http.variable(http.main_conf().slice_range?)),
    ("authorization", |http| Some(buckets::signed_headers(http)?.authorization)),
    ("date", |http| Some(buckets::signed_headers(http)?.date)),
    ("content_sha256", |http| Some(buckets::signed_headers(http)?.content_sha256)),
    ("security_token", |http| Some(buckets::signed_headers(http)?.security_token)),
];

/// Returns the getter of the `$signed_urls_bucket_*` variable that has this whole name.
pub fn find_bucket_getter(name: &[u8]) -> Option<Getter> {
    let suffix = name.strip_prefix(BUCKET_PREFIX.as_bytes())?;
    BUCKET_VARIABLES.iter().find(|(known, _)| known.as_bytes() == suffix).map(|&(_, getter)| getter)
}

/// The start of the name of each variable that `exposeClaims` fills.
pub const CLAIM_PREFIX: &str = "signed_urls_claim_";

/// Returns the value of the `$signed_urls_claim_*` variable that has this whole name.
pub fn claim<'r>(http: HttpRequest<'r>, name: &[u8]) -> Option<&'r [u8]> {
    let wanted = name.get(CLAIM_PREFIX.len()..)?;
    let mut claims = verdict(http)?.exposed_claims(Context::of(http)?.request(None, http.method()));
    claims.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

/// Returns the value of the variable at `index` in [`VARIABLES`].
pub fn value(http: HttpRequest<'_>, index: usize) -> Option<&[u8]> {
    VARIABLES.get(index)?.1(http)
}

/// Returns the verdict of the main request, even if `http` is a subrequest.
fn verdict(http: HttpRequest<'_>) -> Option<&Verdict<'_>> {
    Context::of(http.main())?.verdict_for_variables()
}

/// Formats a number or a link id into the request's pool. Returns None if it needs more than 24
/// bytes.
fn format_in_pool(http: HttpRequest<'_>, value: impl Display) -> Option<&[u8]> {
    let mut buffer = Cursor::new(http.alloc_bytes(24));
    write!(buffer, "{value}").ok()?;
    let len = buffer.position() as usize;
    buffer.into_inner().get(..len)
}

fn collect_in_pool(http: HttpRequest<'_>, bytes: impl Iterator<Item = u8> + Clone) -> &[u8] {
    let buffer = http.alloc_bytes(bytes.clone().count());
    buffer.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = byte);
    buffer
}
