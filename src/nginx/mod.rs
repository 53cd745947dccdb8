//! The interface to nginx: the callbacks that nginx calls, and safe wrappers around its structures.
//!
//! nginx runs a worker on one thread, and calls one handler at a time. The wrappers never hold a
//! reference to one of nginx's structures across a call into nginx, which may change them.

mod allocator;
mod bits;
mod body;
mod bucket_filter;
mod conditions;
mod conf;
mod directive;
pub mod environment;
mod error_pages;
mod evaluation;
mod filter;
mod handlers;
mod http;
mod mapping;
mod module;
mod output;
mod pool;
#[cfg(feature = "probes")]
pub mod probes;
pub mod process;
mod request_body;
mod request_headers;
mod responder;
mod response;
mod rewrite;
pub mod thread;
mod unloading;
mod upstream;
mod variables;
mod zone;

use nginx_sys::ngx_str_t;

pub use self::body::Chain;
pub use self::bucket_filter::install_bucket_filter;
pub use self::conditions::HiddenHeader;
pub use self::directive::{ComplexValue, Directive};
pub use self::error_pages::VARIABLE as LEAVING_LOCATION;
pub use self::filter::FilterAction;
pub use self::http::HttpRequest;
pub use self::mapping::{Mapping, MemoryFile};
pub use self::output::OutputBuffer;
pub use self::request_body::restore_body_filter;
pub use self::request_headers::SavedHeaders;
pub use self::responder::HandlerAction;
pub use self::unloading::keep_library_loaded;
pub use self::upstream::UpstreamId;
pub use self::variables::{VariableIndex, VariableNames, VariableRegistry};
pub use self::zone::Zone;

/// Returns nginx's cached Unix time, in seconds.
pub fn now() -> u64 {
    nginx_sys::ngx_time().try_into().unwrap_or(u64::MAX)
}

/// Returns nginx's cached Unix time, in milliseconds.
#[inline]
pub fn now_ms() -> u64 {
    let time = nginx_sys::ngx_timeofday();
    u64::try_from(time.sec).unwrap_or(0).saturating_mul(1000) + time.msec as u64
}

/// Returns the bytes of an `ngx_str_t` as a slice.
///
/// # Safety
///
/// The string's bytes must stay valid and unchanged for `'a`.
#[inline]
unsafe fn bytes<'a>(string: ngx_str_t) -> &'a [u8] {
    // nginx may leave an empty string's pointer null, or not set it at all.
    if string.len == 0 {
        return &[];
    }
    // SAFETY: an `ngx_str_t` has `len` bytes at `data`, and the caller guarantees their lifetime.
    unsafe { std::slice::from_raw_parts(string.data, string.len) }
}

/// Wraps `bytes` in an `ngx_str_t` without copying. The type's pointer is mutable, so use the
/// result only where nginx does not write to the string.
#[inline]
const fn string(bytes: &[u8]) -> ngx_str_t {
    ngx_str_t { len: bytes.len(), data: bytes.as_ptr().cast_mut() }
}
