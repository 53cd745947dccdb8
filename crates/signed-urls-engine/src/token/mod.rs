//! What an algorithm is, what it is given, and what it gives back.

pub mod algorithm;
pub mod budget;
pub mod claims;
pub mod keys;
pub mod link;
pub mod params;
pub mod public_keys;
pub mod secrets;
pub mod signing;
pub mod signing_request;
pub mod sources;
pub mod template;
#[cfg(test)]
mod tests;
pub mod validity;
pub mod view;
