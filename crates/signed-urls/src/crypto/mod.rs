//! Digests, MACs and public keys.

pub mod public_key;
pub mod signature;
