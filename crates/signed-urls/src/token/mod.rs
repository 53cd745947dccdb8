//! What an algorithm is, and what it is given.

pub mod algorithm;
pub mod attempt;
pub mod keys;
pub mod order;
pub mod secrets;
pub mod signing;
