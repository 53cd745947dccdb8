//! The pieces that tokens are made of. Everything here works on bytes and allocates nothing but
//! the request's scratch memory, except where it builds text for a signer.

pub mod arena;
pub mod base64;
pub mod bytes;
pub mod cookies;
pub mod damaged;
pub mod directory_redirect;
pub mod encoding;
pub mod extension;
pub mod glob;
pub mod headers;
pub mod network;
pub mod origin;
pub mod query;
pub mod reason;
pub mod redact;
pub mod request;
pub mod spelling;
pub mod status;
#[cfg(test)]
pub mod testing;
pub mod time;
pub mod url;
