//! The code that all algorithms share: their interface, their view of a request, their keys and
//! their claims.

pub mod algorithm;
pub mod budget;
pub mod claims;
pub mod exposed_claims;
pub mod key_directory;
pub mod key_ring;
pub mod keys;
pub mod limits;
pub mod link;
pub mod optional_claims;
pub mod params;
pub mod path_token;
pub mod public_keys;
pub mod refusal;
pub mod scope;
pub mod secrets;
#[cfg(feature = "tools")]
pub mod signing;
#[cfg(feature = "tools")]
pub mod signing_request;
pub mod sources;
pub mod template;
pub mod tenant;
#[cfg(test)]
mod tests;
pub mod validity;
pub mod view;
