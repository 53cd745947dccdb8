//! What the command does with a policy, and a server never does.

pub mod explain;
mod mistakes;
pub mod schema;
pub mod sign;
