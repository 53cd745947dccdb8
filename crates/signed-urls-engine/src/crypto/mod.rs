//! Digests, MACs and public keys.

pub mod jwk;
mod pem_blocks;
pub mod private_key;
pub mod public_key;
pub mod signature;
mod signature_cache;
