//! Parsers and encoders for the parts of a request that tokens use: URLs, queries, cookies, times
//! and base64. They work on bytes and allocate only from the request's arena, except when they
//! build text for a signer or read a policy's values.

pub mod arena;
pub mod base64;
pub mod bytes;
pub mod content_disposition;
pub mod cookies;
pub mod damaged;
pub mod directory_redirect;
pub mod encoding;
pub mod extension;
pub mod glob;
pub mod headers;
pub mod media_type;
pub mod network;
pub mod normalize;
pub mod origin;
pub mod query;
pub mod reason;
pub mod redact;
pub mod request;
pub mod status;
pub mod tenant;
#[cfg(test)]
pub mod testing;
pub mod time;
pub mod url;
