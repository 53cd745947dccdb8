//! Digests, MACs and public keys.

pub mod jwk;
mod memory;
mod pem_blocks;
pub mod private_key;
pub mod public_key;
pub mod signature;
