//! What an algorithm is given.

pub mod attempt;
pub mod keys;
pub mod secrets;
