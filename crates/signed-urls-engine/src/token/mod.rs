//! What an algorithm is, what it is given, and what it gives back.

pub mod algorithm;
pub mod keys;
pub mod link;
pub mod meter;
pub mod order;
pub mod params;
pub mod places;
pub mod proof;
pub mod public_keys;
pub mod secrets;
pub mod signing;
pub mod template;
#[cfg(test)]
mod tests;
pub mod validity;
pub mod view;
