//! The cryptography that algorithms use: hashes, HMACs, public-key signatures, and the formats of
//! key files.

pub mod der;
pub mod hmac_sha256;
pub mod jwk;
mod pem_blocks;
#[cfg(feature = "tools")]
pub mod private_key;
pub mod public_key;
pub mod signature;
mod signature_cache;
